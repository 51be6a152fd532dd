//! Copies never slow a client, and move only the chunks that are missing.

use serde_json::Value;
use shoal_testnet::*;

use crate::{MIB, Switch};

const FILE: Payload = Payload::new(1, 24 * MIB);

async fn file_server() -> Result<Origin> {
    Origin::start(async |seen| Reply::file(&seen, FILE).max_age(3600)).await
}

/// Reads whole chunks.
async fn read_part(node: &Node, path: &str, chunks: std::ops::Range<u64>) -> Result<()> {
    let part = chunks.start * MIB..chunks.end * MIB;
    let got = node.get(path).range(format!("{}-{}", part.start, part.end - 1)).await?;
    anyhow::ensure!(got.body == FILE.bytes(part), "wrong bytes, with status {}", got.status);
    Ok(())
}

async fn holds_chunks(node: &Node, chunks: u64) -> Result<()> {
    let has_them = async || Ok(node.metric("shoal_disk_used").await? as u64 / MIB == chunks);
    eventually(&format!("{} holds {chunks} chunks", node.name), has_them).await
}

#[tokio::test]
async fn a_client_does_not_wait_for_the_pace_of_a_copy_or_a_drain() -> Result<()> {
    let origin = file_server().await?;
    // At this rate the file would take over an hour.
    let slow = "50kbit";
    let plan = Cluster::before(&origin)
        .set("cluster.copy_bandwidth", slow)
        .set("cluster.drain_bandwidth", slow);

    for is_drain in [false, true] {
        let cluster = plan.clone().start(3).await?;
        let [primary, secondary, _] = cluster.roles("/file").await?;
        primary.get("/file").expect(FILE).await?;
        if is_drain {
            let order = format!(r#"{{"node": "{}"}}"#, primary.name);
            assert_eq!(secondary.admin("POST", "/v1/drain")?.body(order).await?.status, 200);
        } else {
            primary.get("/file").expect(FILE).await?;
        }
        cluster.copies_reach("/file", 2).await?;

        let reading = secondary.get("/file").expect(FILE);
        tokio::time::timeout(std::time::Duration::from_secs(40), reading).await??;
        holds_chunks(secondary, 24).await?;
        let moved = secondary.metric("shoal_peer_bytes").await? as u64;
        assert!(moved < FILE.length + MIB, "{moved} bytes were moved");
    }
    assert_eq!(origin.bytes(), 2 * FILE.length);
    Ok(())
}

#[tokio::test]
async fn a_burst_of_hits_makes_one_copy() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, _] = cluster.roles("/file").await?;
    primary.get("/file").expect(FILE).await?;
    let hits = (0..40).map(|_| primary.request("HEAD", "/file").into_future());
    futures_util::future::try_join_all(hits).await?;

    holds_chunks(secondary, 24).await?;
    assert_eq!(secondary.metric("shoal_copies_total").await?, 1.0);
    Ok(())
}

#[tokio::test]
async fn a_partial_object_that_is_offered_again_or_drained_moves_only_its_new_chunks() -> Result<()>
{
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).set("cluster.copy_interval", "1ms").start(3).await?;
    let [primary, secondary, _] = cluster.roles("/file").await?;
    read_part(primary, "/file", 0..2).await?;
    read_part(primary, "/file", 0..2).await?;
    holds_chunks(secondary, 2).await?;

    read_part(primary, "/file", 10..13).await?;
    eventually("the new chunks are offered", async || {
        read_part(primary, "/file", 0..1).await?;
        Ok(secondary.metric("shoal_disk_used").await? as u64 / MIB == 5)
    })
    .await?;
    read_part(primary, "/file", 18..20).await?;
    secondary.ctl::<Value>(&["drain", &primary.name]).await?;
    primary.stop().await?;

    for chunks in [0..2, 10..13, 18..20] {
        read_part(secondary, "/file", chunks).await?;
    }
    assert_eq!(origin.bytes(), 7 * MIB);
    assert_eq!(secondary.metric("shoal_peer_bytes").await? as u64, 7 * MIB);
    Ok(())
}

#[tokio::test]
async fn a_peer_supplies_the_chunks_that_it_has_and_the_origin_only_the_rest() -> Result<()> {
    let origin = file_server().await?;
    // The primary lacks the object, or has another part of it from a fetch of its own.
    for own_chunks in [0, 2] {
        let cluster = Cluster::before(&origin).start(3).await?;
        let [primary, secondary, third] = cluster.roles("/file").await?;
        let before = origin.bytes();
        if own_chunks > 0 {
            read_part(primary, "/file", 0..own_chunks).await?;
        }
        primary.stop().await?;
        read_part(secondary, "/file", own_chunks..23).await?;
        holds_chunks(secondary, 23 - own_chunks).await?;
        primary.start().await?;
        cluster.agree().await?;

        third.get("/file").expect(FILE).await?;
        assert_eq!(origin.bytes() - before, FILE.length, "with {own_chunks} chunks of its own");
    }
    Ok(())
}

#[tokio::test]
async fn parts_of_a_file_that_has_changed_are_dropped_on_both_owners_before_a_byte_is_sent()
-> Result<()> {
    const CHANGED: Payload = Payload::new(2, FILE.length);
    let has_changed = Switch::default();
    let origin = Origin::with(&has_changed, async |seen, has_changed| {
        Reply::file(&seen, [FILE, CHANGED][has_changed.get()]).max_age(3600)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, third] = cluster.roles("/file").await?;
    read_part(primary, "/file", 0..1).await?;
    read_part(primary, "/file", 0..1).await?;
    holds_chunks(secondary, 1).await?;

    has_changed.set(1);
    for node in [third, secondary, primary] {
        node.get("/file").expect(CHANGED).await?;
    }
    assert_eq!(origin.fetches(), 3, "the first part, the rest in vain, and the new file");
    Ok(())
}

#[tokio::test]
async fn an_object_that_was_handed_over_gets_its_second_copy_at_the_next_hit() -> Result<()> {
    let origin = file_server().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, heir, third] = cluster.roles("/file").await?;
    primary.get("/file").expect(FILE).await?;
    third.ctl::<Value>(&["drain", &primary.name]).await?;
    primary.stop().await?;

    heir.get("/file").expect(FILE).await?;

    holds_chunks(third, 24).await?;
    assert_eq!(origin.bytes(), FILE.length);
    Ok(())
}
