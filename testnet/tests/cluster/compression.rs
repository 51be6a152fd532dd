//! Indexes travel compressed and are filtered once. Packages stay as they are.

use std::io::{Read, Write};

use bytes::Bytes;
use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{MIB, Switch};

const ABBREVIATED: &str = "application/vnd.npm.install-v1+json";

fn gzip(text: &[u8]) -> Bytes {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(text).expect("memory takes every write");
    encoder.finish().expect("memory takes every write").into()
}

fn decoded(got: &Got) -> Result<String> {
    let mut text = String::new();
    match got.header("content-encoding") {
        "gzip" => GzDecoder::new(&got.body[..]).read_to_string(&mut text)?,
        "zstd" => zstd::Decoder::new(&got.body[..])?.read_to_string(&mut text)?,
        _ => return Ok(got.text()),
    };
    Ok(text)
}

/// A package document with links to `base`.
fn document(base: &str, versions: usize) -> String {
    let version = |n| format!(r#""1.{n}":{{"dist":{{"tarball":"{base}/a/-/a-1.{n}.tgz"}}}}"#);
    format!("{{{}}}", (0..versions).map(version).collect::<Vec<_>>().join(","))
}

/// Its document has so many versions. All else is a 404, and whatever can be is compressed.
async fn registry(versions: &Switch) -> Result<Origin> {
    Origin::with(versions, async |seen, versions| {
        let etag = format!("\"{}\"", versions.get());
        let (status, text) = match seen.path.as_str() {
            "/a" if seen.header("if-none-match") == Some(&etag) => {
                return Reply::text("").status(304);
            }
            "/a" => (
                200,
                document(
                    &format!("http://{}", seen.header("host").unwrap_or_default()),
                    versions.get(),
                ),
            ),
            "/a.tgz" => (200, "\0tarball".repeat(100)),
            _ => (404, "not found".to_owned()),
        };
        let reply = match seen.header("accept-encoding").is_some_and(|it| it.contains("gzip")) {
            true => Reply::bytes(gzip(text.as_bytes())).header("content-encoding", "gzip"),
            false => Reply::text(text),
        };
        let reply = reply.header("etag", etag).header("vary", "Accept-Encoding");
        reply.status(status).header("content-type", "application/json")
    })
    .await
}

#[tokio::test]
async fn an_index_is_compressed_on_both_legs_and_filtered_once_for_each_coding() -> Result<()> {
    let versions = Switch::default();
    let origin = registry(&versions).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "npm").start(3).await?;
    let get = |n: usize| {
        cluster.node(n).get("/a").header("accept-encoding", ["gzip", "zstd, gzip", "br"][n / 3 % 3])
    };
    for (round, count) in [(1.0, 20_000), (2.0, 20_001)] {
        versions.set(count);
        let before = origin.bytes();
        get(0).await?;
        for (n, got) in
            try_join_all((0..36).map(|n| get(n).into_future())).await?.iter().enumerate()
        {
            let expected = document(&cluster.node(n).url(""), count);
            assert_eq!(got.header("content-encoding"), ["gzip", "zstd", ""][n / 3 % 3]);
            assert!(decoded(got)? == expected, "request {n}");
            assert_eq!(got.header("etag"), format!("W/\"{count}\""));
        }
        assert!(origin.bytes() - before < MIB / 4);
        assert_eq!(cluster.total("shoal_bodies_filtered").await?, 9.0 * round);
    }

    let unchanged = get(0).header("if-none-match", "W/\"20001\"").await?;
    assert_eq!((unchanged.status, unchanged.header("etag")), (304, "W/\"20001\""));
    assert_eq!(get(0).range("0-9").await?.status, 200);
    let elsewhere = get(0).header("host", "mirror.example").await?;
    assert!(decoded(&elsewhere)? == document("http://mirror.example", 20_001));
    let head = cluster.node(0).request("HEAD", "/a").await?;
    assert_eq!((head.header("content-encoding"), head.header("content-length")), ("", ""));
    assert_eq!(cluster.node(0).get("/absent").await?.text(), "not found");
    Ok(())
}

#[tokio::test]
async fn an_index_that_is_too_large_to_keep_is_still_right() -> Result<()> {
    let versions = Switch::default();
    versions.set(5000);
    let origin = registry(&versions).await?;
    let plan = Cluster::before(&origin).flag("--preset", "npm");
    let cluster = plan.set("cache.filtered_size", "4KiB").start(1).await?;
    let node = cluster.node(0);
    for coding in ["gzip", "gzip", "zstd", "zstd", "identity", "identity"] {
        let got = node.get("/a").header("accept-encoding", coding).await?;
        assert!(decoded(&got)? == document(&node.url(""), 5000), "{coding}");
    }
    assert_eq!(node.metric("shoal_bodies_filtered").await?, 6.0);
    Ok(())
}

#[tokio::test]
async fn one_clients_install_serves_all_others_even_offline() -> Result<()> {
    let versions = Switch::default();
    versions.set(100);
    let origin = registry(&versions).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "npm").start(3).await?;
    let clients = [
        (format!("{ABBREVIATED}; q=1.0, application/json; q=0.8"), "gzip, deflate, br"),
        (ABBREVIATED.to_owned(), "gzip"),
        ("application/json".to_owned(), "identity"),
    ];
    for (node, (accept, codings)) in cluster.nodes().iter().zip(clients) {
        let get =
            |path| node.get(path).header("accept", &accept).header("accept-encoding", codings);
        assert!(decoded(&get("/a").await?)? == document(&node.url(""), 100));
        assert_eq!(get("/a.tgz").await?.text(), "\0tarball".repeat(100));
        origin.stop();
    }
    Ok(())
}

#[tokio::test]
async fn a_body_that_inflates_too_far_or_not_at_all_is_refused_with_its_cause() -> Result<()> {
    let large = gzip(document("", 400_000).as_bytes());
    let bomb = Bytes::from(zstd::encode_all(std::io::repeat(b' ').take(16 * MIB), 1)?.repeat(1000));
    let origin = Origin::with(&(large, bomb), async |seen, (large, bomb)| {
        let (coding, body) = match seen.path.as_str() {
            "/large" => ("gzip", large),
            "/bomb" => ("zstd", bomb),
            _ => ("gzip", large.slice(..1000)),
        };
        Reply::bytes(body).header("content-encoding", coding).header("content-type", "text/html")
    })
    .await?;
    let plan = Cluster::before(&origin).flag("--preset", "pypi").site("rules.0.ttl", "1h");
    let cluster = plan.set("limits.inflated_size", "9MiB").start(1).await?;
    for (path, cause) in
        [("/large", "beyond the 9"), ("/bomb", "200 times"), ("/cut", "not valid gzip")]
    {
        for _ in 0..2 {
            let got = cluster.node(0).get(path).await?;
            assert!(got.status == 502 && got.text().contains(cause), "{path}: {got:?}");
        }
    }
    // One that is damaged is dropped, since the origin may send it whole the next time.
    assert_eq!(["/large", "/bomb", "/cut"].map(|path| origin.fetches_of(path)), [1, 1, 2]);
    assert_eq!(cluster.total("shoal_bodies_filtered").await?, 4.0);
    Ok(())
}
