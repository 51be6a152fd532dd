//! What second copies may cost when the disks are full.

use std::ops::Range;

use futures_util::{TryStreamExt, stream};
use rand::{SeedableRng, rngs::StdRng, seq::SliceRandom};
use shoal_testnet::*;

use crate::KIB;

/// Three nodes hold about 600 of them.
fn file(number: u64) -> Payload {
    Payload::new(number, 60 * KIB)
}

async fn small_cluster() -> Result<(Origin, Cluster)> {
    let origin = Origin::start(async |seen| {
        Reply::file(&seen, file(seen.path[1..].parse().unwrap_or(0))).max_age(3600)
    })
    .await?;
    let plan = Cluster::before(&origin).flag("--disk-size", "15MiB");
    let cluster = plan.set("cluster.local_cache", false).start(3).await?;
    Ok((origin, cluster))
}

/// Each once, in an order and through nodes that depend on `seed`.
async fn read_all(nodes: &[Node], numbers: Range<u64>, seed: u64) -> Result<()> {
    let mut numbers: Vec<_> = numbers.collect();
    numbers.shuffle(&mut StdRng::seed_from_u64(seed));
    let requests = numbers.into_iter().zip(nodes.iter().cycle()).map(Ok);
    let read = async |(number, node): (u64, &Node)| {
        node.get(&format!("/{number}")).expect(file(number)).await.map(drop)
    };
    stream::iter(requests).try_for_each_concurrent(4, read).await
}

#[tokio::test]
async fn a_set_that_fits_once_but_not_twice_stays_in_the_cluster() -> Result<()> {
    let (origin, cluster) = small_cluster().await?;
    for round in 0..4 {
        read_all(cluster.nodes(), 0..450, round).await?;
    }
    let before = origin.fetches();
    for round in 4..8 {
        read_all(cluster.nodes(), 0..450, round).await?;
    }
    let misses = origin.fetches() - before;
    assert!(misses <= 4 * 450 / 20, "{misses} misses");
    assert!(cluster.total("shoal_copies_declined").await? > 0.0, "there was room for all copies");
    assert!(cluster.total("shoal_copy_bytes").await? > 0.0, "copies take the room that is left");
    Ok(())
}

#[tokio::test]
async fn copies_take_the_room_of_objects_that_nobody_wants_any_more() -> Result<()> {
    let (_origin, cluster) = small_cluster().await?;
    read_all(cluster.nodes(), 1000..1900, 0).await?;
    assert!(cluster.total("shoal_evictions").await? > 0.0, "the disks are not full");

    for round in 0..6 {
        read_all(cluster.nodes(), 0..100, round).await?;
    }
    eventually("nine in ten have a second copy", async || {
        Ok(cluster.total("shoal_copy_bytes").await? >= (90 * file(0).length) as f64)
    })
    .await
}

#[tokio::test]
async fn a_full_disk_does_not_keep_trading_one_copy_for_another() -> Result<()> {
    fn large(number: u64) -> Payload {
        Payload::new(number, 400_000)
    }
    let origin = Origin::start(async |seen| {
        Reply::file(&seen, large(seen.path[1..].parse().unwrap_or(0))).max_age(3600)
    })
    .await?;
    let plan = Cluster::before(&origin).flag("--disk-size", "48MiB").flag("--memory-size", "2MiB");
    let cluster = plan.set("cluster.copy_budget", "0%").start(2).await?;
    let read =
        async |number| cluster.node(0).get(&format!("/{number}")).expect(large(number)).await;
    for number in 1000..1300 {
        read(number).await?;
    }
    for number in (0..40).cycle().take(400) {
        read(number).await?;
    }
    let copies = cluster.total("shoal_copies_total").await?;
    assert!(copies < 20.0, "{copies} copies were made");
    assert!(cluster.total("shoal_copies_declined").await? > 0.0);
    Ok(())
}

#[tokio::test]
async fn a_copy_is_owned_while_its_primary_is_away() -> Result<()> {
    let (_origin, cluster) = small_cluster().await?;
    let [primary, secondary, _] = cluster.roles("/1").await?;
    let counts_as_copy = async || anyhow::Ok(secondary.metric("shoal_copy_bytes").await? > 0.0);
    primary.get("/1").await?;
    primary.get("/1").await?;
    eventually("the secondary has a copy", counts_as_copy).await?;

    primary.stop().await?;
    eventually("it has taken over", async || Ok(!counts_as_copy().await?)).await?;
    primary.start().await?;
    eventually("it is a copy again", counts_as_copy).await?;

    secondary.kill();
    secondary.start().await?;
    eventually("it is a copy after a crash", counts_as_copy).await
}

#[tokio::test]
async fn while_the_origin_fails_a_copy_evicts_nothing() -> Result<()> {
    let (origin, cluster) = small_cluster().await?;
    read_all(cluster.nodes(), 0..450, 0).await?;
    origin.stop();
    for node in cluster.nodes() {
        let absent = cluster.path_on(node, "/absent").await?;
        eventually("the node holds requests back", async || {
            Ok(node.get(&absent).await?.text().contains("was not asked"))
        })
        .await?;
    }
    for round in 1..3 {
        read_all(cluster.nodes(), 0..450, round).await?;
    }
    assert!(cluster.total("shoal_copies_declined").await? > 0.0, "there was room for all copies");
    Ok(())
}
