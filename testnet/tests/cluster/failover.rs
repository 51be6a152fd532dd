//! Nodes die, freeze and come back, and clients do not notice.

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{MIB, plain_origin, sweep};

#[tokio::test]
async fn killing_a_node_under_load_loses_no_request_and_no_popular_object() -> Result<()> {
    const OBJECTS: usize = 300;
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).set("cluster.local_cache", false).start(3).await?;
    sweep(OBJECTS, |n| cluster.node(n)).await?;
    sweep(OBJECTS, |n| cluster.node(n + 1)).await?;
    let all_copied = async || Ok(cluster.total("shoal_objects").await? == 2.0 * OBJECTS as f64);
    eventually("every object has two copies", all_copied).await?;

    let survivor = |n| {
        if n == OBJECTS / 4 {
            cluster.node(2).kill();
        }
        cluster.node(n % 2)
    };
    assert_eq!(sweep(OBJECTS, survivor).await?, OBJECTS);
    assert_eq!(sweep(OBJECTS, |n| cluster.node(1 - n % 2)).await?, OBJECTS);

    assert!(cluster.total("shoal_peer_failovers_total").await? > 0.0);
    assert_eq!(origin.fetches(), OBJECTS as u64);
    Ok(())
}

#[tokio::test]
async fn the_whole_cluster_restarts_warm_after_a_stop_and_after_a_crash() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    sweep(100, |n| cluster.node(n)).await?;

    try_join_all(cluster.nodes().iter().map(Node::stop)).await?;
    for round in 1..=2 {
        try_join_all(cluster.nodes().iter().map(Node::start)).await?;
        cluster.agree().await?;
        eventually("all have caught up", async || {
            Ok(cluster.total("shoal_catching_up").await? == 0.0)
        })
        .await?;
        assert_eq!(sweep(100, |n| cluster.node(n + round)).await?, 100);
        cluster.nodes().iter().for_each(Node::kill);
    }
    assert_eq!(origin.fetches(), 100);
    Ok(())
}

#[tokio::test]
async fn a_frozen_owner_is_passed_over_once_and_then_not_asked() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [entry, frozen] = cluster.first();
    let (first, second) =
        (cluster.path_on(frozen, "/a").await?, cluster.path_on(frozen, "/b").await?);

    frozen.freeze()?;
    assert_eq!(entry.get(&first).await?.text(), first);
    let failovers = entry.metric("shoal_peer_failovers_total").await?;
    assert_eq!(entry.get(&second).await?.text(), second);
    assert_eq!(entry.metric("shoal_peer_failovers_total").await?, failovers);

    frozen.thaw()?;
    cluster.agree().await?;
    assert_eq!(frozen.get(&first).await?.text(), first);
    Ok(())
}

#[tokio::test]
async fn a_download_goes_on_when_its_owner_dies() -> Result<()> {
    const FILE: Payload = Payload::new(1, 40 * MIB);
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/with-validator" => Reply::file(&seen, FILE).max_age(60),
        _ => Reply::chunked(FILE).max_age(60),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for path in ["/with-validator", "/without"] {
        let [primary, _, entry] = cluster.roles(path).await?;
        let resumed = entry.metric("shoal_transfers_resumed_total").await?;
        let mut transfer = entry.get(path).begin().await?;
        transfer.expect_until(MIB, FILE).await?;

        primary.kill();
        transfer.expect_rest(FILE).await?;

        assert_eq!(entry.metric("shoal_transfers_resumed_total").await?, resumed + 1.0);
        primary.start().await?;
        cluster.agree().await?;
    }
    Ok(())
}

#[tokio::test]
async fn sigterm_finishes_the_requests_in_flight() -> Result<()> {
    const FILE: Payload = Payload::new(2, 2 * MIB);
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        Reply::file(&seen, FILE).max_age(60).pause_at(99, &gate)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;
    let (direct, relayed) =
        (primary.get("/file").begin().await?, entry.get("/file").begin().await?);

    let finishing = async {
        eventually("it is stopping", async || Ok(!primary.is_ready().await)).await?;
        gate.open();
        tokio::try_join!(direct.expect_rest(FILE), relayed.expect_rest(FILE))
    };
    let (exit, _) = tokio::try_join!(primary.stop(), finishing)?;

    assert!(exit.success());
    assert_eq!(origin.fetches(), 1);
    Ok(())
}
