//! One fill for the whole cluster, followed by every reader at its own pace.

use std::time::Duration;

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{KIB, MIB};

#[tokio::test]
async fn a_hundred_clients_follow_one_slow_fill_as_it_arrives() -> Result<()> {
    const FILE: Payload = Payload::new(1, MIB + 300 * KIB);
    let gate = Gate::default();
    let slowly = async |seen, gate| Reply::file(&seen, FILE).max_age(60).pause_at(1000, &gate);
    let origin = Origin::with(&gate, slowly).await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    let started = (0..100).map(async |n| {
        let mut transfer = cluster.node(n).get("/file").begin().await?;
        transfer.expect_until(1000, FILE).await.map(|()| transfer)
    });
    let transfers = try_join_all(started).await?;
    gate.open();

    try_join_all(transfers.into_iter().map(|transfer| transfer.expect_rest(FILE))).await?;
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn a_slow_origin_is_not_mistaken_for_a_dead_peer() -> Result<()> {
    const FILE: Payload = Payload::new(2, 100 * KIB);
    // Several times the silence after which a peer is passed over.
    const PAUSE: Duration = Duration::from_secs(3);
    let origin = Origin::start(async |seen| {
        tokio::time::sleep(PAUSE).await;
        let gate = Gate::default();
        let reply = Reply::file(&seen, FILE).max_age(60).pause_at(10, &gate);
        tokio::spawn(async move { (tokio::time::sleep(PAUSE).await, gate.open()) });
        reply
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    try_join_all(cluster.nodes().iter().map(|node| node.get("/file").expect(FILE))).await?;
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn a_stalled_first_client_does_not_hold_up_the_second() -> Result<()> {
    const FILE: Payload = Payload::new(3, 48 * MIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(60)).await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;

    let mut stalled = entry.get("/file").begin().await?;
    stalled.expect_until(10 * KIB, FILE).await?;
    entry.get("/file").expect(FILE).await?;
    drop(stalled);

    assert!(primary.get("/file").expect(FILE).await?.is_hit());
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn a_body_that_the_origin_cuts_short_is_never_passed_off_as_whole() -> Result<()> {
    const FILE: Payload = Payload::new(4, 2 * MIB + 17);
    let origin = Origin::start(async |seen| {
        let reply = Reply::chunked(FILE).max_age(60);
        let reply = if seen.path.contains("sized") {
            reply.header("content-length", FILE.length)
        } else {
            reply
        };
        let cut = seen.path.rsplit('/').next().and_then(|offset| offset.parse().ok());
        match cut.filter(|_| seen.header("x-mended").is_none()) {
            Some(offset) => reply.cut_at(offset),
            None => reply,
        }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for path in ["/sized/1000", "/sized/2097160", "/chunked/1000", "/chunked/2097160"] {
        for node in cluster.nodes() {
            assert!(node.get(path).await.is_err(), "{path} looked whole through {}", node.name);
        }
        let old_client = raw(cluster.node(0).at.http, format!("GET {path} HTTP/1.0\r\n\r\n")).await;
        assert!(old_client.is_err() || path.contains("sized"), "only a reset can tell it");
        assert!(!cluster.node(0).get(path).header("x-mended", 1).expect(FILE).await?.is_hit());
        assert!(cluster.node(1).get(path).expect(FILE).await?.is_hit());
    }
    Ok(())
}

#[tokio::test]
async fn a_fill_that_is_cut_resumes_unnoticed_if_it_has_a_validator() -> Result<()> {
    const FILE: Payload = Payload::new(5, 5 * MIB);
    let origin =
        Origin::start(async |seen| Reply::file(&seen, FILE).max_age(60).cut_at(1500 * KIB)).await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    try_join_all(cluster.nodes().iter().map(|node| node.get("/file").expect(FILE))).await?;

    assert_eq!(origin.last().header("if-range"), Some(&*FILE.etag()));
    assert!(origin.fetches() >= 4 && origin.bytes() < 2 * FILE.length);
    Ok(())
}

#[tokio::test]
async fn a_large_object_passes_through_in_bounded_memory() -> Result<()> {
    passes_in_bounded_memory(400 * MIB).await
}

#[tokio::test]
#[ignore = "writes 4 GiB; run by `make test-long`"]
async fn four_gibibytes_pass_through_in_bounded_memory() -> Result<()> {
    passes_in_bounded_memory(4096 * MIB).await
}

async fn passes_in_bounded_memory(length: u64) -> Result<()> {
    let file = Payload::new(6, length);
    let origin =
        Origin::start(move |seen| async move { Reply::file(&seen, file).max_age(600) }).await?;
    let cluster = Cluster::before(&origin).flag("--memory-size", "16MiB").start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;

    let mut transfer = entry.get("/file").begin().await?;
    for step in 1..=50 {
        transfer.expect_until(length / 50 * step, file).await?;
        for node in [primary, entry] {
            assert!((1..144 * MIB).contains(&node.usage().anonymous), "{:?}", node.usage());
        }
    }
    transfer.expect_rest(file).await?;
    assert_eq!(origin.fetches(), 1);
    Ok(())
}
