//! A `HEAD` is cached, fetches no body, and never answers a `GET`.

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{MIB, Switch};

fn file(version: usize) -> Payload {
    Payload::new(version as u64, 3 * MIB + version as u64)
}

async fn files(version: &Switch, directives: &'static str) -> Result<Origin> {
    Origin::with(version, move |seen, version| async move {
        match seen.path.as_str() {
            "/absent" => Reply::text("").status(404),
            _ => Reply::file(&seen, file(version.get())).cache_control(directives),
        }
    })
    .await
}

async fn expect_head(node: &Node, version: usize) -> Result<()> {
    let got = node.request("HEAD", "/file").await?;
    assert_eq!((got.status, got.header("etag")), (200, &*file(version).etag()));
    assert_eq!(got.header("content-length"), file(version).length.to_string());
    assert!(!got.headers.keys().any(|name| name.as_str().starts_with("shoal-")), "{got:?}");
    Ok(())
}

#[tokio::test]
async fn many_heads_cost_one_request_and_a_get_still_brings_the_body() -> Result<()> {
    let origin = files(&Switch::default(), "max-age=3600").await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    for _ in 0..2 {
        try_join_all((0..48).map(|n| expect_head(cluster.node(n), 0))).await?;
    }
    assert_eq!((origin.fetches(), origin.bytes()), (1, 0));

    for node in cluster.nodes() {
        let got = node.get("/file").header("shoal-head", "").expect(file(0)).await?;
        assert!(!got.header("cache-status").contains("vary-miss"));
        expect_head(node, 0).await?;
    }
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_purge_a_write_and_a_newer_body_each_end_what_a_head_said() -> Result<()> {
    let version = Switch::default();
    let origin = files(&version, "max-age=3600").await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    expect_head(node, 0).await?;

    version.set(1);
    node.purge(&["/file"]).await?;
    expect_head(node, 1).await?;
    version.set(2);
    node.request("PUT", "/file").await?;
    expect_head(node, 2).await?;
    version.set(3);
    node.get("/file").expect(file(3)).await?;
    expect_head(node, 3).await
}

#[tokio::test]
async fn a_mirror_answers_a_head_when_its_origin_and_the_primary_are_gone() -> Result<()> {
    let version = Switch::default();
    let origin = files(&version, "no-cache").await?;
    let cluster = Cluster::before(&origin).flag("--preset", "oci").start(3).await?;
    let [primary, secondary, third] = cluster.roles("/file").await?;
    for latest in [0, 1, 1] {
        version.set(latest);
        expect_head(third, latest).await?;
    }
    assert_eq!(third.request("HEAD", "/absent").await?.status, 404);
    cluster.copies_reach("/absent", 2).await?;
    origin.stop();
    assert_eq!(primary.request("HEAD", "/absent").await?.status, 404);
    eventually("the secondary has the latest", async || {
        let here = secondary.request("HEAD", "/file");
        let here = here.header("cache-control", "only-if-cached, max-stale").await?;
        Ok(here.header("etag") == file(1).etag() && !here.header("cache-status").contains("peer"))
    })
    .await?;

    primary.kill();
    secondary.kill();
    secondary.start().await?;
    expect_head(third, 1).await?;
    assert_eq!(third.get("/file").await?.status, 502);
    Ok(())
}

#[tokio::test]
async fn no_origin_can_turn_the_answer_to_a_head_into_an_empty_body() -> Result<()> {
    let origin = Origin::start(async |seen| {
        let directives =
            if seen.number == 1 { "max-age=0" } else { "max-age=600, no-cache=\"shoal-head\"" };
        Reply::file(&seen, file(0)).cache_control(directives).header("shoal-head", 0)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    for _ in 0..3 {
        expect_head(cluster.node(0), 0).await?;
    }
    cluster.node(0).get("/file").expect(file(0)).await.map(drop)
}

#[tokio::test]
async fn once_a_head_has_named_a_new_version_no_node_gives_the_old_body() -> Result<()> {
    let version = Switch::default();
    let origin = files(&version, "no-cache").await?;
    let cluster = Cluster::before(&origin).flag("--preset", "huggingface").start(3).await?;
    for node in cluster.nodes() {
        node.get("/file").expect(file(0)).await?;
    }
    cluster.copies_reach("/file", 2).await?;
    version.set(1);
    expect_head(cluster.node(0), 1).await?;
    origin.stop();
    for node in cluster.nodes() {
        expect_head(node, 1).await?;
        assert_eq!(node.get("/file").await?.status, 502);
    }
    Ok(())
}

#[tokio::test]
async fn a_head_that_meets_a_maintenance_notice_is_not_kept_for_the_package() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.number {
        1 => Reply::text("back soon").header("content-type", "text/plain"),
        _ => Reply::file(&seen, file(0)),
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--preset", "maven").start(1).await?;
    for length in [9, file(0).length, file(0).length] {
        let got = cluster.node(0).request("HEAD", "/a.jar").await?;
        assert_eq!(got.header("content-length"), length.to_string());
    }
    assert_eq!(origin.fetches(), 2);
    Ok(())
}
