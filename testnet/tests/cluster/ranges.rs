//! Large files, asked for in parts.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{KIB, MIB};

async fn serving(file: Payload) -> Result<Origin> {
    Origin::start(move |seen| async move { Reply::file(&seen, file).max_age(600) }).await
}

fn assert_part(got: &Got, file: Payload, part: std::ops::Range<u64>) {
    let range = format!("bytes {}-{}/{}", part.start, part.end - 1, file.length);
    assert_eq!((got.status, got.header("content-range")), (206, &*range));
    assert!(got.body == file.bytes(part), "wrong bytes for {range}");
}

#[tokio::test]
async fn every_kind_of_range_is_served_cold_and_warm() -> Result<()> {
    for length in [1000, 3 * MIB + 1000] {
        let file = Payload::new(1, length);
        let origin = serving(file).await?;
        let cluster = Cluster::before(&origin).start(3).await?;
        cluster.node(0).get("/warm").expect(file).await?;
        let cases = [
            ("10-19", 10..20),
            ("-300", length - 300..length),
            ("900-", 900..length),
            ("5-99999999", 5..length),
        ];

        for (n, (range, part)) in cases.into_iter().enumerate() {
            assert_part(&cluster.node(n).get("/warm").range(range).await?, file, part.clone());
            assert_part(&cluster.node(n).get(&format!("/cold{n}")).range(range).await?, file, part);
        }
        for path in ["/warm", "/cold"] {
            let node = cluster.node(1);
            let beyond = node.get(path).range("99999999-").await?;
            assert_eq!(
                (beyond.status, beyond.header("content-range")),
                (416, &*format!("bytes */{length}"))
            );

            let parts = node.get(path).range("0-3,-4").await?;
            let boundary =
                parts.header("content-type").replace("multipart/byteranges; boundary=", "--");
            let part = |from: u64| {
                let lines = format!(
                    "\r\n{boundary}\r\nContent-Range: bytes {from}-{}/{length}\r\n\r\n",
                    from + 3
                );
                [lines.into_bytes(), file.bytes(from..from + 4)].concat()
            };
            assert_eq!(
                parts.body,
                [part(0), part(length - 4), format!("\r\n{boundary}--\r\n").into()].concat()
            );

            assert_part(
                &node.get(path).range("1-2").header("if-range", file.etag()).await?,
                file,
                1..3,
            );
            node.get(path).range("1-2").header("if-range", "\"other\"").expect(file).await?;
        }
        assert_eq!(origin.fetches_of("/warm"), 1);
    }
    Ok(())
}

#[tokio::test]
async fn a_few_bytes_of_a_huge_cold_object_cost_at_most_two_chunks() -> Result<()> {
    const FILE: Payload = Payload::new(2, 10_000_000_000);
    let origin = serving(FILE).await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for node in cluster.nodes() {
        assert_part(
            &node.get("/iso").range("9999000000-9999000099").await?,
            FILE,
            9_999_000_000..9_999_000_100,
        );
    }
    assert!(origin.fetches() == 1 && origin.bytes() <= 2 * MIB);
    Ok(())
}

#[tokio::test]
async fn the_bytes_are_right_if_the_origin_ignores_ranges_or_has_no_validator() -> Result<()> {
    const FILE: Payload = Payload::new(3, 9 * MIB);
    let origin = Origin::start(async |seen| {
        let mut reply = match seen.path.as_str() {
            "/ignores" => Reply::chunked(FILE).header("content-length", FILE.length),
            _ => Reply::file(&seen, FILE),
        };
        reply.0.headers_mut().remove("etag");
        reply.max_age(60)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for path in ["/ignores", "/unvalidated"] {
        for node in cluster.nodes() {
            assert_part(
                &node.get(path).range("9000000-9000099").await?,
                FILE,
                9_000_000..9_000_100,
            );
        }
    }
    assert_eq!(origin.fetches_of("/ignores"), 1);
    Ok(())
}

#[tokio::test]
async fn parts_of_two_versions_are_never_mixed() -> Result<()> {
    let version = Arc::new(AtomicU64::new(1));
    let file = |seed| Payload::new(seed, 6 * MIB);
    let current = move |seen: Seen, version: Arc<AtomicU64>| async move {
        Reply::file(&seen, file(version.load(Relaxed))).max_age(600)
    };
    let origin = Origin::with(&version, current).await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;
    assert_part(&primary.get("/file").range("0-99").await?, file(1), 0..100);

    version.store(2, Relaxed);

    entry.get("/file").expect(file(2)).await?;
    assert_part(&primary.get("/file").range("0-99").await?, file(2), 0..100);
    Ok(())
}

#[tokio::test]
async fn gaps_are_filled_once_and_a_sequential_reader_is_read_ahead_of() -> Result<()> {
    const FILE: Payload = Payload::new(4, 20 * MIB + 5);
    let origin = serving(FILE).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    let chunk = async |n: u64| {
        let got = node.get("/video").range(format!("{}-{}", n * MIB, (n + 1) * MIB - 1)).await?;
        assert_part(&got, FILE, n * MIB..(n + 1) * MIB);
        Ok::<_, anyhow::Error>(got)
    };

    chunk(10).await?;
    eventually("it is stored", async || Ok(node.metric("shoal_objects").await? == 1.0)).await?;
    chunk(11).await?;
    eventually("the next chunks come unasked", async || Ok(origin.bytes() == 6 * MIB)).await?;

    try_join_all((0..8).map(|_| node.get("/video").expect(FILE))).await?;
    assert_eq!(origin.bytes(), FILE.length);
    Ok(())
}

#[tokio::test]
async fn a_range_is_served_from_a_body_that_is_still_filling() -> Result<()> {
    const FILE: Payload = Payload::new(5, 30 * MIB);
    let gate = Gate::default();
    let stalling =
        async |seen, gate| Reply::file(&seen, FILE).max_age(60).pause_at(1500 * KIB, &gate);
    let origin = Origin::with(&gate, stalling).await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let whole = cluster.node(0).get("/file").begin().await?;

    assert_part(
        &cluster.node(1).get("/file").range("1200000-1200009").await?,
        FILE,
        1_200_000..1_200_010,
    );
    assert_eq!(origin.fetches(), 1);
    assert_part(
        &cluster.node(2).get("/file").range("-10").await?,
        FILE,
        FILE.length - 10..FILE.length,
    );

    gate.open();
    whole.expect_rest(FILE).await.map(drop)
}

#[tokio::test]
async fn a_fill_that_a_crash_interrupted_goes_on_where_it_was() -> Result<()> {
    const FILE: Payload = Payload::new(6, 8 * MIB);
    let stalling =
        async |seen| Reply::file(&seen, FILE).max_age(60).pause_at(5 * MIB + 9, &Gate::default());
    let origin = Origin::start(stalling).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    node.get("/file").begin().await?.expect_until(5 * MIB + 9, FILE).await?;

    node.start().await?;

    node.get("/file").expect(FILE).await?;
    assert_eq!(origin.last().header("range"), Some("bytes=5242880-8388607"));
    Ok(())
}

#[tokio::test]
async fn an_object_larger_than_the_cache_streams_through_to_fast_and_slow() -> Result<()> {
    const FILE: Payload = Payload::new(7, 60 * MIB);
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/small" => Reply::text("small").max_age(60),
        "/sized" => Reply::file(&seen, FILE).max_age(60),
        _ => Reply::chunked(FILE).max_age(60),
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--disk-size", "16MiB").start(1).await?;
    let node = cluster.node(0);
    node.get("/small").await?;

    for path in ["/sized", "/unsized"] {
        let (slow, fast) = tokio::try_join!(node.get(path).begin(), node.get(path).begin())?;
        fast.expect_rest(FILE).await?;
        slow.expect_rest(FILE).await?;
        assert!(path == "/unsized" || node.get("/small").await?.is_hit(), "it displaced nothing");
    }
    Ok(())
}

#[tokio::test]
async fn one_body_under_many_urls_is_stored_once() -> Result<()> {
    const FILE: Payload = Payload::new(8, 4 * MIB);
    let origin = Origin::start(async |_| Reply::chunked(FILE).max_age(60)).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);

    for n in 0..5 {
        node.get(&format!("/{n}")).expect(FILE).await?;
    }
    let is_shared = async || {
        Ok(node.metric("shoal_objects").await? == 5.0
            && node.metric("shoal_disk_used").await? < 5e6)
    };
    eventually("five objects take the space of one", is_shared).await?;
    assert!(node.get("/3").expect(FILE).await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn a_peers_part_of_an_outdated_version_does_not_fail_the_request() -> Result<()> {
    const OLD: Payload = Payload::new(1, 8 * MIB);
    const NEW: Payload = Payload::new(2, 8 * MIB);
    let origin = Origin::start(async |seen| {
        Reply::file(&seen, if seen.number == 1 { OLD } else { NEW }).max_age(600)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, _] = cluster.roles("/file").await?;
    primary.stop().await?;
    assert_eq!(secondary.get("/file").range("5000000-5000009").await?.status, 206);
    let is_stored = async || Ok(secondary.metric("shoal_objects").await? == 1.0);
    eventually("the part is stored", is_stored).await?;
    primary.start().await?;

    primary.get("/file").expect(NEW).await.map(drop)
}

#[tokio::test]
async fn a_request_that_needs_more_than_the_range_which_is_arriving_is_no_hit() -> Result<()> {
    const FILE: Payload = Payload::new(9, 4 * MIB);
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        Reply::file(&seen, FILE).max_age(60).pause_at(99, &gate)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    let _first = node.get("/file").header("range", "bytes=0-9").begin().await?;

    let within = node.get("/file").header("range", "bytes=10-19").await?;
    let whole = node.get("/file").begin().await?;
    gate.open();

    assert!(within.is_hit(), "{}", within.header("cache-status"));
    let whole = whole.rest().await?;
    assert!(
        whole.header("cache-status").contains("fwd=partial"),
        "{}",
        whole.header("cache-status")
    );
    Ok(())
}
