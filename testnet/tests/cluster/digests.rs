//! A body with a digest is whole only once it has been verified, whichever way it has come.

use futures_util::future::join_all;
use serde_json::Value;
use shoal_testnet::*;

use crate::{MIB, Switch};

const BLOB: Payload = Payload::new(1, 6 * MIB);
const HONEST: usize = 1;

/// Until it is made honest, it sends `BLOB` with one wrong byte, and stops halfway for the gate.
async fn registry(honesty: &Switch, gate: &Gate) -> Result<Origin> {
    let gate = gate.clone();
    Origin::with(&(honesty.clone(), gate), async |seen, (honesty, gate)| {
        let reply = if honesty.get() == HONEST || seen.header("range").is_some() {
            Reply::file(&seen, BLOB)
        } else {
            Reply::file(&seen, BLOB).flip_at(1000).pause_at(4 * MIB, &gate)
        };
        if seen.path.contains("private") { reply.cache_control("private") } else { reply }
    })
    .await
}

fn blob_path(repository: &str) -> String {
    format!("/v2/{repository}/blobs/sha256:{}", BLOB.sha256())
}

async fn assert_all_serve_the_right_bytes(cluster: &Cluster, path: &str) -> Result<()> {
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        node.get(path).expect(BLOB).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_corrupt_blob_that_is_copied_while_it_arrives_is_whole_nowhere() -> Result<()> {
    let honesty = Switch::default();
    let gate = Gate::default();
    let origin = registry(&honesty, &gate).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "oci").start(3).await?;
    let path = blob_path("a");
    let [primary, secondary, third] = cluster.roles(&path).await?;

    let mut transfers = Vec::new();
    for node in [primary, third] {
        transfers.push(node.get(&path).begin().await?);
    }
    eventually("the copy is under way", async || {
        Ok(secondary.metric("shoal_peer_bytes").await? >= (3 * MIB) as f64)
    })
    .await?;
    transfers.push(secondary.get(&path).begin().await?);
    transfers.push(secondary.get(&path).range("0-1999").begin().await?);
    gate.open();
    for outcome in join_all(transfers.into_iter().map(Transfer::rest)).await {
        assert!(outcome.is_err(), "a transfer was complete");
    }

    // Whatever the secondary has kept is now all that there is to build on.
    honesty.set(HONEST);
    primary.stop().await?;
    assert_all_serve_the_right_bytes(&cluster, &path).await
}

#[tokio::test]
async fn a_transfer_that_began_corrupt_is_not_completed_from_a_sound_source() -> Result<()> {
    let honesty = Switch::default();
    let gate = Gate::default();
    let origin = registry(&honesty, &gate).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "oci").start(3).await?;
    let path = blob_path("a");
    let [primary, _, third] = cluster.roles(&path).await?;

    let mut transfer = third.get(&path).begin().await?;
    while transfer.read < 3 * MIB {
        transfer.piece().await?;
    }
    honesty.set(HONEST);
    primary.kill();
    assert!(transfer.rest().await.is_err());

    primary.start().await?;
    assert_all_serve_the_right_bytes(&cluster, &path).await
}

#[tokio::test]
async fn a_sound_transfer_outlasts_the_primary_though_the_secondarys_copy_breaks_with_it()
-> Result<()> {
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| match seen.number {
        1 => Reply::file(&seen, BLOB).pause_at(4 * MIB, &gate),
        _ => Reply::file(&seen, BLOB),
    })
    .await?;
    let plan =
        Cluster::before(&origin).flag("--preset", "oci").set("cluster.copy_bandwidth", "1Mbit");
    let cluster = plan.start(3).await?;
    let path = blob_path("a");
    let [primary, _, third] = cluster.roles(&path).await?;

    let mut transfers = [third.get(&path).begin().await?, third.get(&path).begin().await?];
    for transfer in &mut transfers {
        transfer.expect_until(4 * MIB, BLOB).await?;
    }
    cluster.copies_reach(&path, 2).await?;
    primary.kill();
    join_all(transfers.map(|transfer| transfer.expect_rest(BLOB)))
        .await
        .into_iter()
        .try_for_each(|got| got.map(drop))
}

#[tokio::test]
async fn a_blob_that_was_stored_unchecked_is_checked_before_it_is_served_or_handed_over()
-> Result<()> {
    let honesty = Switch::default();
    let gate = Gate::default();
    gate.open();
    let origin = registry(&honesty, &gate).await?;
    let config = |verifies| {
        format!(
            "origin = '{}'\n[[sites.default.rules]]\nimmutable = true\nverify_digest = {verifies}",
            origin.url
        )
    };
    let cluster = Cluster::configured(config(false)).start(3).await?;
    let [served, drained, sound] = ["served", "drained", "sound"].map(blob_path);
    for path in [&served, &drained, &sound] {
        honesty.set(if *path == sound { HONEST } else { 0 });
        cluster.node(0).get(path).await?;
        cluster.node(1).get(path).await?;
        cluster.copies_reach(path, 2).await?;
    }

    cluster.write_config(&config(true))?;
    cluster.node(0).ctl::<Value>(&["reload"]).await?;
    assert_all_serve_the_right_bytes(&cluster, &served).await?;
    cluster.node(0).ctl::<Value>(&["drain", &cluster.locate(&drained).await?.primary]).await?;
    assert_all_serve_the_right_bytes(&cluster, &drained).await?;
    assert_all_serve_the_right_bytes(&cluster, &sound).await?;
    assert_eq!(origin.fetches_of(&sound), 1);
    Ok(())
}

#[tokio::test]
async fn a_blob_that_is_not_stored_is_verified_all_the_same() -> Result<()> {
    let honesty = Switch::default();
    let gate = Gate::default();
    gate.open();
    let origin = registry(&honesty, &gate).await?;
    let plan =
        Cluster::before(&origin).flag("--preset", "oci").set("cache.max_object_size", "1MiB");
    let cluster = plan.start(1).await?;
    let node = cluster.node(0);

    for path in ["private", "too-large"].map(blob_path) {
        honesty.set(0);
        assert!(node.get(&path).await.is_err(), "{path}");
        honesty.set(HONEST);
        node.get(&path).expect(BLOB).await?;
    }
    let got = node.get(&blob_path("too-large")).range("5-9").await?;
    assert_eq!(got.body, BLOB.bytes(5..10));
    Ok(())
}

#[tokio::test]
async fn an_empty_body_does_not_pass_for_a_blob() -> Result<()> {
    let origin = Origin::start(async |_| Reply::text("")).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "oci").start(1).await?;
    assert_eq!(cluster.node(0).get(&blob_path("a")).await?.status, 502);
    Ok(())
}
