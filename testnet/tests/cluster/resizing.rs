//! Growing, shrinking and restarting a cluster under load, unnoticed by clients and the origin.

use std::{
    cell::{Cell, RefCell},
    pin::pin,
};

use futures_util::future::try_join_all;
use serde_json::{Value, json};
use shoal_api::{DrainProgress, Member, State};
use shoal_testnet::*;

use crate::{KIB, MIB, plain_origin, sweep};

const OBJECTS: usize = 200;

/// Runs `story` while clients keep sweeping through the nodes in `rotation`. No request may fail.
async fn under_load(
    rotation: &RefCell<Vec<&Node>>,
    sweeps: &Cell<usize>,
    story: impl Future<Output = Result<()>>,
) -> Result<()> {
    let clients = async {
        loop {
            let nodes = rotation.borrow().clone();
            let turn = sweeps.get();
            sweep(OBJECTS, |n| nodes[(n + turn) % nodes.len()]).await?;
            sweeps.set(turn + 1);
        }
    };
    tokio::select! {
        failed = clients => failed,
        told = pin!(story) => told,
    }
}

/// Waits until a sweep that began after this call has ended.
async fn next_sweep(sweeps: &Cell<usize>) -> Result<()> {
    let wanted = sweeps.get() + 2;
    eventually("the clients go on", async || Ok(sweeps.get() >= wanted)).await
}

#[tokio::test]
async fn a_node_is_added_and_another_drained_and_stopped() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).set("cluster.local_cache", false).start(3).await?;
    cluster.prepare().start().await?;
    let [a, b, old, new] = cluster.first();
    // These are asked for once, so each has only one copy.
    let cold: Vec<_> = (0..100).map(|n| format!("/cold/{n}")).collect();
    try_join_all(cold.iter().map(|path| a.get(path).into_future())).await?;
    sweep(OBJECTS, |_| a).await?;
    let rotation = RefCell::new(vec![a, b]);
    let sweeps = Cell::new(0);
    let fetches = origin.fetches();

    under_load(&rotation, &sweeps, async {
        let added: Member = a.ctl(&["add", &new.at.peer.to_string()]).await?;
        assert_eq!((added.name.as_str(), added.state), ("node4", State::Alive));
        cluster.agree().await?;
        rotation.borrow_mut().push(new);
        next_sweep(&sweeps).await?;

        let held = old.metric("shoal_objects").await?;
        let drained: Value = b.ctl(&["drain", "node3"]).await?;
        assert!(drained["objects"].as_f64() >= Some(held) && held > 50.0, "{drained} of {held}");
        assert_eq!((old.is_ready().await, b.sees(old).await?), (false, Some(State::Drained)));
        assert_eq!(old.get("/1").await?.text(), "/1");
        assert!(old.stop().await?.success());
        next_sweep(&sweeps).await
    })
    .await?;
    try_join_all(cold.iter().map(|path| new.get(path).into_future())).await?;
    assert_eq!(origin.fetches(), fetches);

    a.ctl::<Member>(&["remove", "node3"]).await?;
    cluster.nodes().iter().for_each(Node::kill);
    tokio::try_join!(a.start(), b.start(), new.start())?;
    cluster.agree().await?;
    assert_eq!(new.sees(old).await?, None);
    Ok(())
}

#[tokio::test]
async fn several_nodes_that_join_at_once_warm_from_their_peers() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).start(2).await?;
    sweep(OBJECTS, |n| cluster.node(n)).await?;

    cluster.grow(4).await?;

    assert_eq!(sweep(OBJECTS, |n| cluster.node(n)).await?, OBJECTS);
    assert!(cluster.node(5).metric("shoal_objects").await? > 0.0);
    Ok(())
}

#[tokio::test]
async fn every_node_is_restarted_in_turn() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let rotation = RefCell::new(cluster.nodes().iter().collect());
    let sweeps = Cell::new(0);

    under_load(&rotation, &sweeps, async {
        for node in cluster.nodes() {
            rotation.borrow_mut().retain(|other| other.name != node.name);
            next_sweep(&sweeps).await?;
            assert!(node.stop().await?.success());
            node.start().await?;
            rotation.borrow_mut().push(node);
        }
        next_sweep(&sweeps).await
    })
    .await
}

#[tokio::test]
async fn a_node_that_returns_on_a_new_address_keeps_its_identity_and_its_objects() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).start(3).await?;
    sweep(OBJECTS, |n| cluster.node(n)).await?;
    let before: Vec<Member> = cluster.node(0).api("/v1/members").await?;
    let are_on_disk = async || Ok(cluster.total("shoal_objects").await? == OBJECTS as f64);
    eventually("the latest fills are on disk", are_on_disk).await?;

    let mover = &mut cluster.nodes_mut()[2];
    mover.kill();
    mover.at = Addresses::random();
    mover.start().await?;
    cluster.agree().await?;

    let after: Vec<Member> = cluster.node(0).api("/v1/members").await?;
    assert_eq!(
        (after.len(), &after[2].id, after[2].peer),
        (3, &before[2].id, cluster.node(2).at.peer)
    );
    assert_eq!(sweep(OBJECTS, |n| cluster.node(n)).await?, OBJECTS);
    Ok(())
}

#[tokio::test]
async fn a_drain_goes_hottest_first_and_survives_the_cli_and_the_node() -> Result<()> {
    const FILE: Payload = Payload::new(1, 1200 * KIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    let mut cluster = Cluster::before(&origin).start(1).await?;
    let paths: Vec<_> = (0..40).map(|n| format!("/{n}")).collect();
    for path in paths.iter().map(String::as_str).chain(["/33"; 5]) {
        cluster.node(0).get(path).expect(FILE).await?;
    }
    cluster.node(0).get("/part").range("0-9").await?;
    cluster.grow(1).await?;
    let [old, heir] = cluster.first();
    let progress = async || heir.api::<Option<DrainProgress>>("/v1/drain?node=node1").await;

    let cli = heir.shoalctl(&["drain", "node1", "--bandwidth", "1MB/s"])?.spawn()?;
    cluster.copies_reach("/33", 2).await?;
    drop(cli);
    assert!(
        progress().await?.is_some_and(|progress| !progress.done && progress.remaining > 20),
        "the cap holds it back"
    );

    old.spawn()?;
    eventually("it ends by itself", async || {
        Ok(progress().await?.is_some_and(|progress| progress.done))
    })
    .await?;
    let total = json!({"objects": 41, "bytes": 40 * FILE.length + MIB});
    assert_eq!(heir.ctl::<Value>(&["drain", "node1"]).await?, total);

    let refusal = heir.ctl::<Value>(&["drain", "node2"]).await.unwrap_err().to_string();
    assert!(refusal.contains("last node") && refusal.contains("--force"), "{refusal}");
    heir.ctl::<Value>(&["drain", "node2", "--force"]).await?;
    assert_eq!(old.ctl::<Member>(&["undrain", "node2"]).await?.state, State::Alive);

    old.stop().await?;
    try_join_all(paths.iter().map(|path| heir.get(path).expect(FILE))).await?;
    assert!(heir.is_ready().await && heir.get("/part").range("5-9").await?.is_hit());
    assert_eq!(origin.fetches(), 41);
    Ok(())
}

#[tokio::test]
async fn copies_that_a_node_no_longer_owns_are_evicted_first() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::file(&seen, Payload::new(seen.number, 100 * KIB)).max_age(600)
    })
    .await?;
    let mut cluster = Cluster::before(&origin)
        .flag("--disk-size", "8MiB")
        .set("log.level", "debug")
        .start(1)
        .await?;
    let paths: Vec<_> = (0..50).map(|n| format!("/{n}")).collect();
    try_join_all(paths.iter().map(|path| cluster.node(0).get(path).into_future())).await?;
    cluster.grow(3).await?;
    let first = cluster.node(0);
    eventually("it has looked them over", async || {
        Ok(first.log().contains("marked unowned copies"))
    })
    .await?;

    for n in 0.. {
        first.get(&cluster.path_on(first, &format!("/new/{n}/")).await?).await?;
        if first.metric("shoal_evictions_total").await? >= 8.0 {
            break;
        }
    }
    for path in &paths {
        let place = cluster.locate(path).await?;
        let is_owned = place.primary == "node1" || place.secondary.as_deref() == Some("node1");
        assert!(!is_owned || place.holders == ["node1"], "{path} was evicted");
    }
    Ok(())
}

#[tokio::test]
async fn errors_say_what_to_do_next() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(2).await?;
    let nobody = Addresses::random().peer.to_string();

    for (command, advice) in [
        (["add", &nobody], "--peer-listen"),
        (["drain", "node9"], "there are node1, node2"),
        (["remove", "node2"], "drain it and stop it first"),
        (["locate", "file.txt"], "starts with /"),
    ] {
        let error = cluster.node(0).ctl::<Value>(&command).await.unwrap_err().to_string();
        assert!(error.contains(advice), "{error}");
    }
    Ok(())
}
