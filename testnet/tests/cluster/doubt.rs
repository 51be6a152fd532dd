//! A node's doubt is about what it has stored itself, costs no body, and ends.

use std::fs;

use futures_util::{StreamExt, TryStreamExt, future::try_join_all, stream};
use serde_json::Value;
use shoal_api::{State, Status};
use shoal_testnet::*;

use crate::Switch;

const OBJECTS: u64 = 60;

fn object(number: u64) -> Payload {
    Payload::new(number, [500, 90_000][number as usize % 2])
}

async fn packages() -> Result<Origin> {
    Origin::start(async |seen| match seen.path[1..].parse() {
        Ok(number) => Reply::file(&seen, object(number)).cache_control("max-age=86400, immutable"),
        Err(_) => Reply::text(""),
    })
    .await
}

/// Reads every object through every running node.
async fn read_all(cluster: &Cluster) -> Result<()> {
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        try_join_all((0..OBJECTS).map(|n| node.get(&format!("/{n}")).expect(object(n)))).await?;
    }
    Ok(())
}

async fn fill_with_two_copies(cluster: &Cluster) -> Result<()> {
    read_all(cluster).await?;
    let has_all = async || Ok(cluster.total("shoal_objects").await? == 2.0 * OBJECTS as f64);
    eventually("every object has two copies", has_all).await
}

fn reads_at(origin: &Origin) -> usize {
    origin.seen().iter().filter(|seen| seen.method == "GET").count()
}

async fn marks_have_left_the_logs(cluster: &Cluster, most: f64) -> Result<()> {
    for node in cluster.nodes() {
        let is_trimmed = async || Ok(node.metric("shoal_marks ").await? <= most);
        eventually("the marks have left the log", is_trimmed).await?;
    }
    Ok(())
}

#[tokio::test]
async fn reboots_after_an_old_purge_cost_the_origin_nothing() -> Result<()> {
    let origin = packages().await?;
    let mut cluster = Cluster::before(&origin).start(3).await?;
    cluster.node(0).purge(&["--all"]).await?;
    fill_with_two_copies(&cluster).await?;

    for node in cluster.nodes() {
        node.reboot().await?;
        cluster.agree().await?;
        read_all(&cluster).await?;
        assert_eq!(origin.fetches(), OBJECTS, "after {} was rebooted", node.name);
    }
    // Now no node can tell how long ago the purge or any fill was.
    cluster.grow(1).await?;
    read_all(&cluster).await?;
    cluster.node(3).ctl::<Value>(&["drain", "node1"]).await?;
    cluster.node(0).stop().await?;
    read_all(&cluster).await?;
    assert_eq!(origin.fetches(), OBJECTS);

    cluster.node(1).purge(&["/7"]).await?;
    read_all(&cluster).await?;
    assert_eq!(origin.fetches(), OBJECTS + 1);
    Ok(())
}

#[tokio::test]
async fn a_node_that_joins_after_a_purge_has_left_the_log_costs_the_origin_nothing() -> Result<()> {
    let origin = packages().await?;
    let mut cluster = Cluster::before(&origin).set("invalidation.log_age", "1s").start(3).await?;
    fill_with_two_copies(&cluster).await?;
    cluster.node(0).purge(&["/unrelated"]).await?;
    marks_have_left_the_logs(&cluster, 0.0).await?;

    cluster.grow(1).await?;
    read_all(&cluster).await?;
    assert_eq!(origin.fetches(), OBJECTS);
    Ok(())
}

#[tokio::test]
async fn a_lost_journal_costs_a_conditional_request_for_each_object_of_that_node() -> Result<()> {
    let origin = packages().await?;
    let cluster = Cluster::before(&origin).start(4).await?;
    cluster.node(0).purge(&["--all"]).await?;
    fill_with_two_copies(&cluster).await?;
    let bytes = origin.bytes();

    for (node, witness_too) in [(cluster.node(0), false), (cluster.node(1), true)] {
        let held = node.metric("shoal_objects").await? as u64;
        let before = origin.fetches();
        node.stop().await?;
        fs::remove_dir_all(node.data_dir.join("journal"))?;
        if witness_too {
            fs::remove_file(node.data_dir.join("journal-length"))?;
        }
        node.start().await?;
        cluster.agree().await?;

        read_all(&cluster).await?;
        let asked = origin.fetches() - before;
        assert!((1..=held).contains(&asked), "{asked} requests for {held} objects");
        read_all(&cluster).await?;
        assert_eq!((origin.fetches() - before, origin.bytes()), (asked, bytes));
    }
    Ok(())
}

#[tokio::test]
async fn a_node_that_doubts_its_objects_still_hands_them_over() -> Result<()> {
    let origin = packages().await?;
    let cluster = Cluster::before(&origin).start(2).await?;
    let [leaver, heir] = cluster.first();
    heir.purge(&["/unrelated"]).await?;
    try_join_all((0..OBJECTS).map(|n| heir.get(&format!("/{n}")).expect(object(n)))).await?;
    let bytes = origin.bytes();
    leaver.stop().await?;
    fs::remove_dir_all(leaver.data_dir.join("journal"))?;
    leaver.start().await?;
    cluster.agree().await?;

    heir.ctl::<Value>(&["drain", &leaver.name]).await?;
    leaver.stop().await?;
    read_all(&cluster).await?;
    assert!(origin.fetches() > OBJECTS, "they were not revalidated");
    assert_eq!(origin.bytes(), bytes);
    Ok(())
}

#[tokio::test]
async fn a_flood_of_unrelated_writes_costs_the_origin_nothing() -> Result<()> {
    survives_flood(4000, 100).await
}

#[tokio::test]
#[ignore = "takes minutes; run by `make test-long`"]
async fn a_flood_beyond_the_default_log_costs_the_origin_nothing() -> Result<()> {
    survives_flood(300_000, 200_000).await
}

async fn survives_flood(marks: u64, log: u64) -> Result<()> {
    const TAGS_PER_WRITE: u64 = 50;
    let origin = Origin::start(async |seen| {
        let tags = |name: &str| {
            (0..TAGS_PER_WRITE).map(|n| format!("\"{name}{n}\"")).collect::<Vec<_>>().join(",")
        };
        match seen.path[1..].parse() {
            // With many tags, an object would often share a slot with a folded mark.
            Ok(number) => Reply::file(&seen, object(number))
                .max_age(86_400)
                .header("cache-groups", tags(&seen.path)),
            Err(_) => Reply::text("").header("cache-group-invalidation", tags(&seen.path)),
        }
    })
    .await?;
    let cluster = Cluster::before(&origin).set("invalidation.log_marks", log).start(3).await?;
    fill_with_two_copies(&cluster).await?;

    let write = |n| cluster.node(n as usize).request("PUT", &format!("/other/{n}/")).into_future();
    stream::iter(0..marks / TAGS_PER_WRITE)
        .map(write)
        .buffer_unordered(8)
        .try_collect::<Vec<_>>()
        .await?;
    read_all(&cluster).await?;
    marks_have_left_the_logs(&cluster, log as f64).await?;
    read_all(&cluster).await?;
    assert_eq!(reads_at(&origin), OBJECTS as usize);
    Ok(())
}

#[tokio::test]
async fn a_purge_that_has_left_the_log_still_holds() -> Result<()> {
    let version = Switch::default();
    let gate = Gate::default();
    let origin = Origin::with(&(version.clone(), gate.clone()), async |seen, (version, gate)| {
        let reply = Reply::text(format!("version {}", version.get())).max_age(3600);
        if seen.path == "/slow" { reply.pause_at(3, &gate) } else { reply }
    })
    .await?;
    let cluster = Cluster::before(&origin).set("invalidation.log_age", "1s").start(1).await?;
    let node = cluster.node(0);
    node.get("/hard").await?;
    node.get("/soft").await?;
    let slow = node.get("/slow").begin().await?;
    version.set(1);
    node.purge(&["/hard"]).await?;
    node.purge(&["/soft", "--soft"]).await?;
    node.purge(&["/slow"]).await?;

    // One sweep passes while the fill is still on its way to the store.
    eventually("a sweep", async || Ok(node.metric("shoal_objects").await? == 1.0)).await?;
    gate.open();
    assert_eq!(slow.rest().await?.text(), "version 0");
    marks_have_left_the_logs(&cluster, 0.0).await?;
    node.stop().await?;
    node.start().await?;
    for path in ["/hard", "/soft", "/slow"] {
        assert_eq!(node.get(path).await?.text(), "version 1", "{path}");
    }
    Ok(())
}

#[tokio::test]
async fn a_dead_member_holds_up_a_drain_and_causes_doubt_at_one_restart_only() -> Result<()> {
    let origin = packages().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [first, second, dead] = cluster.first();
    fill_with_two_copies(&cluster).await?;
    dead.kill();
    eventually("it is down", async || Ok(first.sees(dead).await? == Some(State::Down))).await?;
    let restart_together = async || {
        tokio::try_join!(first.stop(), second.stop())?;
        tokio::try_join!(first.start(), second.start())?;
        cluster.agree().await
    };
    let bytes = origin.bytes();

    restart_together().await?;
    let refusal = first.ctl::<Value>(&["drain", &second.name]).await.unwrap_err().to_string();
    assert!(refusal.contains(&dead.name), "{refusal}");
    read_all(&cluster).await?;
    assert!(origin.fetches() > OBJECTS, "they were not revalidated");
    eventually("the doubt ends", async || {
        read_all(&cluster).await?;
        let status: Status = first.api("/v1/status").await?;
        Ok(status
            .nodes
            .iter()
            .flat_map(|node| &node.report)
            .all(|report| !report.invalidation.catching_up))
    })
    .await?;

    let fetches = origin.fetches();
    restart_together().await?;
    read_all(&cluster).await?;
    let drained: Value = first.ctl(&["drain", &second.name]).await?;
    assert_eq!(drained["objects"], OBJECTS);
    assert_eq!((origin.fetches(), origin.bytes()), (fetches, bytes));
    Ok(())
}

#[tokio::test]
async fn a_forgotten_purge_outlasts_a_repair_of_the_index_and_a_start_that_fails_after_it()
-> Result<()> {
    let origin = Origin::start(async |seen| Reply::text(seen.number).max_age(3600)).await?;
    let cluster = Cluster::before(&origin).set("invalidation.log_age", "1s").start(1).await?;
    let node = cluster.node(0);
    let old = node.get("/page").await?.text();
    // A start turns the log into a table, so that the removal is alone in the next log.
    node.stop().await?;
    node.start().await?;
    node.purge(&["/page"]).await?;
    marks_have_left_the_logs(&cluster, 0.0).await?;
    node.stop().await?;

    let files = files_in(&node.data_dir.join("index"));
    let log =
        files.iter().rfind(|path| path.extension().is_some_and(|extension| extension == "log"));
    flip_byte(log.expect("the index has a log"), 10)?;
    // The journal is opened after the index, and cannot be while a folder is in the way of its lock.
    let lock = node.data_dir.join("journal/LOCK");
    fs::remove_file(&lock)?;
    fs::create_dir(&lock)?;
    assert!(node.start().await.is_err());
    fs::remove_dir(&lock)?;

    node.start().await?;
    assert_ne!(node.get("/page").await?.text(), old);
    Ok(())
}
