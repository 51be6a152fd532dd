//! Volumes that are full, too small, or hung.

use std::fs;

use shoal_api::Status;
use shoal_testnet::*;

use crate::{KIB, MIB, Switch};

/// `/N` in the version that the switch gives.
fn file(number: u64, version: usize) -> Payload {
    Payload::new(number + 1000 * version as u64, if number < 100 { 3 * KIB } else { 2 * MIB + 7 })
}

async fn files(version: &Switch) -> Result<Origin> {
    Origin::with(version, async |seen, version| {
        let number =
            seen.path.trim_start_matches(|c: char| !c.is_ascii_digit()).parse().unwrap_or(0);
        Reply::file(&seen, file(number, version.get())).max_age(3600)
    })
    .await
}

/// Starts nodes that all keep their data on `volume`.
async fn start_on(volume: &Volume, plan: Plan, nodes: usize) -> Result<Cluster> {
    plan.data_in(vec![volume.path()]).start(nodes).await
}

async fn add_node_on(volume: &Volume, cluster: &mut Cluster) -> Result<()> {
    let seed = format!("--seed={}", cluster.node(0).at.peer);
    let node = cluster.prepare();
    node.data_dir = volume.path().join("data");
    node.flags.push(seed);
    node.start().await?;
    cluster.agree().await
}

async fn warnings_of(node: &Node) -> Result<String> {
    let status: Status = node.api("/v1/status").await?;
    let own = status.nodes.into_iter().filter(|status| status.member.name == node.name);
    Ok(own.flat_map(|status| status.report).flat_map(|report| report.warnings).collect())
}

#[tokio::test]
async fn on_a_full_volume_nodes_keep_serving_save_purges_and_start() -> Result<()> {
    let volume = or_skip!(Volume::new(96 * MIB).await);
    let version = Switch::default();
    let origin = files(&version).await?;
    let cluster = start_on(&volume, Cluster::before(&origin), 3).await?;
    for path in ["/1", "/2", "/100"] {
        cluster.node(0).get(path).await?;
        cluster.node(1).get(path).await?;
        cluster.copies_reach(path, 2).await?;
    }
    for node in cluster.nodes() {
        node.stop().await?;
        node.start().await?;
    }
    cluster.agree().await?;

    volume.fill()?;
    version.set(1);
    assert_eq!(cluster.node(0).purge(&["/1"]).await?.applied.len(), 3);
    assert_eq!(cluster.node(1).request("PUT", "/3").await?.status, 200);
    for round in 0..3 {
        for node in cluster.nodes() {
            volume.fill()?;
            if round == 1 {
                node.kill();
            } else {
                assert!(node.stop().await?.success());
            }
        }
        futures_util::future::try_join_all(cluster.nodes().iter().map(Node::start)).await?;
        cluster.agree().await?;
        for node in cluster.nodes() {
            node.get("/1").expect(file(1, 1)).await?;
            node.get("/2").expect(file(2, 0)).await?;
            node.get("/100").expect(file(100, 0)).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_purge_that_cannot_be_saved_is_pending_and_outlasts_a_restart_all_the_same() -> Result<()>
{
    let volume = or_skip!(Volume::new(48 * MIB).await);
    let version = Switch::default();
    let origin = files(&version).await?;
    let mut cluster = Cluster::before(&origin).start(1).await?;
    add_node_on(&volume, &mut cluster).await?;
    let [sound, full] = cluster.first();
    for path in ["/1", "/2"] {
        sound.get(path).await?;
        full.get(path).await?;
        cluster.copies_reach(path, 2).await?;
    }

    // After a start its log has no room in hand, and something takes the reserve as well.
    full.stop().await?;
    full.start().await?;
    cluster.agree().await?;
    let _ = fs::remove_file(full.data_dir.join("journal.reserve"));
    volume.fill()?;
    version.set(1);
    for (purger, path) in [(sound, "/1"), (full, "/2")] {
        let outcome = purger.purge(&[path]).await?;
        assert_eq!(
            (outcome.applied, outcome.pending),
            (vec![sound.name.clone()], vec![full.name.clone()])
        );
    }
    assert!(warnings_of(full).await?.contains("cannot save"));
    full.get("/1").expect(file(1, 1)).await?;

    // Alone, it has nobody to learn the purges from.
    sound.kill();
    eventually("it is removed", async || {
        full.ctl::<serde_json::Value>(&["remove", &sound.name]).await.map(|_| true)
    })
    .await?;
    full.kill();
    volume.unfill()?;
    full.start().await?;
    full.get("/1").expect(file(1, 1)).await?;
    full.get("/2").expect(file(2, 1)).await?;
    Ok(())
}

#[tokio::test]
async fn a_cache_that_is_larger_than_its_volume_warns_and_evicts_to_keep_min_free() -> Result<()> {
    const MIN_FREE: u64 = 20 * MIB;
    let volume = or_skip!(Volume::new(64 * MIB).await);
    let origin = files(&Switch::default()).await?;
    let cluster =
        start_on(&volume, Cluster::before(&origin).flag("--disk-size", "500GB"), 1).await?;
    let node = cluster.node(0);
    let read = async |number| node.get(&format!("/{number}")).expect(file(number, 0)).await;
    eventually("it warns", async || Ok(node.log().contains("less room than disk_size"))).await?;
    assert!(warnings_of(node).await?.contains("room for only"));

    for number in 100..150 {
        assert!(read(number).await?.header("cache-status").contains("stored"));
        assert!(read(number).await?.is_hit(), "/{number}");
    }
    assert!(volume.free()? >= 15 * MIB, "{} are free", volume.free()?);

    // It also gives way to others.
    node.stop().await?;
    drop(cluster);
    let plan = Cluster::before(&origin).flag("--disk-size", "500GB").set("min_free", MIN_FREE);
    let cluster = start_on(&volume, plan, 1).await?;
    volume.fill()?;
    eventually("it has made room", async || Ok(volume.free()? >= MIN_FREE - MIB)).await?;
    assert!(cluster.node(0).metric("shoal_objects").await? >= 5.0, "and no more than that");
    Ok(())
}

#[tokio::test]
async fn a_response_that_finds_no_room_does_not_claim_to_be_stored_or_is_written_later()
-> Result<()> {
    let volume = or_skip!(Volume::new(32 * MIB).await);
    let origin = files(&Switch::default()).await?;
    let cluster = start_on(&volume, Cluster::before(&origin), 1).await?;
    let node = cluster.node(0);
    volume.fill()?;
    eventually("it notices", async || Ok(node.metric("shoal_disk_failing").await? == 1.0)).await?;
    let got = node.get("/100").expect(file(100, 0)).await?;
    assert!(got.header("cache-status").ends_with("detail=no-room"), "{got:?}");

    // A small one is kept in memory, and goes to the disk once there is room.
    node.get("/1").await?;
    volume.unfill()?;
    eventually("it is written", async || Ok(node.metric("shoal_objects").await? == 1.0)).await?;
    node.stop().await?;
    node.start().await?;
    assert!(node.get("/1").await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn a_node_whose_disk_hangs_is_unready_and_is_passed_over() -> Result<()> {
    let volume = or_skip!(Volume::new(64 * MIB).await);
    or_skip!(volume.make_hangable().await);
    let origin = files(&Switch::default()).await?;
    let mut cluster = Cluster::before(&origin).start(2).await?;
    add_node_on(&volume, &mut cluster).await?;
    let hung = cluster.node(2);
    let path = cluster.path_on(hung, "/x10").await?;
    let payload = file(path[2..].parse()?, 0);
    hung.get(&path).expect(payload).await?;
    hung.get(&path).expect(payload).await?;
    cluster.copies_reach(&path, 2).await?;
    let has_copied = async || Ok(cluster.total("shoal_disk_used").await? >= (4 * MIB) as f64);
    eventually("the copy is whole", has_copied).await?;

    let hang = volume.hang()?;
    // Forty at once take more threads than there are.
    let reads = (0..40).map(|turn| cluster.node(turn).get(&path).expect(payload));
    futures_util::future::try_join_all(reads).await?;
    assert_eq!(origin.fetches(), 1);
    assert!(!hung.is_ready().await);
    assert!(warnings_of(hung).await?.contains("does not answer"));
    assert_eq!(cluster.node(0).purge(&["/other"]).await?.pending, [&*hung.name]);

    drop(hang);
    hung.ready().await?;
    assert!(hung.get(&path).expect(payload).await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn a_request_that_meets_a_hanging_disk_gets_the_secondarys_stale_copy() -> Result<()> {
    const FILE: Payload = Payload::new(1, 2 * MIB);
    let volume = or_skip!(Volume::new(64 * MIB).await);
    or_skip!(volume.make_hangable().await);
    let origin = Origin::start(async |seen| match seen.number {
        1 => Reply::file(&seen, FILE).header("cache-control", "max-age=0, stale-if-error=3600"),
        _ => Reply::text("busy").status(503),
    })
    .await?;
    let mut cluster = Cluster::before(&origin).start(1).await?;
    add_node_on(&volume, &mut cluster).await?;
    let [secondary, hung] = cluster.first();
    let path = cluster.path_on(hung, "/file").await?;
    hung.get(&path).expect(FILE).await?;
    hung.get(&path).expect(FILE).await?;
    let has_copied = async || Ok(secondary.metric("shoal_disk_used").await? >= FILE.length as f64);
    eventually("the copy is whole", has_copied).await?;

    let _hang = volume.hang()?;
    hung.get(&path).expect(FILE).await.map(drop)
}

#[tokio::test]
async fn a_node_whose_volume_is_unmounted_writes_nothing_to_the_one_underneath() -> Result<()> {
    let version = Switch::default();
    let origin = files(&version).await?;
    let cluster = Cluster::before(&origin).start(2).await?;
    let [sound, bare] = cluster.first();
    for path in ["/1", "/100"] {
        sound.get(path).await?;
        bare.get(path).await?;
        cluster.copies_reach(path, 2).await?;
    }

    // As after an unmount, the path now leads to an empty folder.
    let volume = bare.data_dir.with_extension("unmounted");
    fs::rename(&bare.data_dir, &volume)?;
    fs::create_dir(&bare.data_dir)?;
    version.set(1);
    for path in ["/1", "/100"] {
        assert_eq!(sound.purge(&[path]).await?.pending, vec![bare.name.clone()]);
    }
    for number in (1..10).chain(100..110) {
        bare.get(&format!("/{number}")).expect(file(number, 1)).await?;
    }
    assert!(warnings_of(bare).await?.contains("cannot save"));
    assert!(bare.log().contains("is no longer the data directory"));
    assert!(bare.stop().await?.success());
    let strays: Vec<_> = fs::read_dir(&bare.data_dir)?.collect();
    assert!(strays.is_empty(), "{strays:?}");

    fs::rename(&volume, &bare.data_dir)?;
    bare.start().await?;
    bare.get("/1").expect(file(1, 1)).await?;
    bare.get("/100").expect(file(100, 1)).await?;
    Ok(())
}

#[tokio::test]
async fn a_full_primary_leaves_its_misses_to_the_secondary() -> Result<()> {
    let volume = or_skip!(Volume::new(48 * MIB).await);
    let roomy = tempfile::tempdir()?;
    let version = Switch::default();
    let origin = files(&version).await?;
    let roots = vec![volume.path(), roomy.path().into(), roomy.path().into()];
    let cluster = Cluster::before(&origin).data_in(roots).start(3).await?;
    let full = cluster.node(0);
    volume.fill()?;
    eventually("it notices", async || Ok(full.metric("shoal_disk_failing").await? == 1.0)).await?;

    for (n, entry) in cluster.nodes().iter().enumerate() {
        let path = cluster.path_on(full, &format!("/20{n}")).await?;
        for node in [entry].into_iter().chain(cluster.nodes()) {
            node.get(&path).expect(file(path[1..].parse()?, 0)).await?;
        }
        assert_eq!(origin.fetches_of(&path), 1, "first through {}", entry.name);
    }
    Ok(())
}
