//! Crashes, damaged files and full disks.

use std::{
    cell::Cell,
    fs,
    path::{Path, PathBuf},
    time::Duration,
};

use futures_util::future::{join_all, try_join_all};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shoal_testnet::*;

use crate::{KIB, MIB};

/// `/N` is in a pack, in a file of one chunk, or in one of several.
fn file(n: u64) -> Payload {
    Payload::new(n, [3 * KIB, 12 * KIB, 200 * KIB, 2 * MIB + 99][n as usize % 4])
}

async fn files() -> Result<Origin> {
    Origin::start(async |seen| {
        Reply::file(&seen, file(seen.path[1..].parse().unwrap_or(0))).max_age(3600)
    })
    .await
}

/// Returns how many were hits.
async fn read_all(node: &Node, objects: std::ops::Range<u64>) -> Result<usize> {
    let mut hits = 0;
    for n in objects {
        hits += usize::from(node.get(&format!("/{n}")).expect(file(n)).await?.is_hit());
    }
    Ok(hits)
}

async fn assert_no_space_is_leaked(node: &Node) -> Result<()> {
    node.purge(&["--all"]).await?;
    let is_empty = async || {
        Ok(node.metric("shoal_disk_used").await? == 0.0
            && files_in(&node.data_dir.join("bodies")).is_empty()
            // The one that is being filled stays.
            && files_in(&node.data_dir.join("packs")).len() <= 1)
    };
    eventually("nothing is left", is_empty).await
}

#[tokio::test]
async fn a_node_killed_at_random_moments_serves_no_bad_byte_and_leaks_no_space() -> Result<()> {
    survives_kills(15).await
}

#[tokio::test]
#[ignore = "takes a minute; run by `make test-long`"]
async fn a_node_survives_two_hundred_kills() -> Result<()> {
    survives_kills(200).await
}

async fn survives_kills(kills: u64) -> Result<()> {
    let origin = files().await?;
    let cluster = Cluster::before(&origin)
        .flag("--disk-size", "12MiB")
        .flag("--memory-size", "1MiB")
        .start(1)
        .await?;
    let node = cluster.node(0);
    let cut = Cell::new(0);
    let mut evictions = 0.0;

    for round in 0..kills {
        let reader = async |seed| {
            let mut rng = StdRng::seed_from_u64(seed);
            loop {
                let n = rng.random_range(1..100);
                if n % 10 == 0 {
                    let purge = format!(r#"{{"target": {{"prefix": "/{}"}}}}"#, n / 10);
                    node.admin("POST", "/v1/purge").ok()?.body(purge).await.ok()?;
                }
                let mut transfer = node.get(&format!("/{n}")).begin().await.ok()?;
                while let Some(piece) =
                    transfer.piece().await.map_err(|_| cut.set(cut.get() + 1)).ok()?
                {
                    assert!(
                        file(n).has_at(transfer.read - piece.len() as u64, &piece),
                        "a bad byte in /{n}"
                    );
                }
                assert_eq!(transfer.read, file(n).length);
            }
        };
        let killer = async {
            tokio::time::sleep(Duration::from_millis(
                StdRng::seed_from_u64(round).random_range(0..400),
            ))
            .await;
            evictions += node.metric("shoal_evictions").await?;
            node.get("/0").await?;
            node.purge(&["/0"]).await.map(|_| node.kill())
        };
        let (_, killed): (Vec<Option<()>>, _) =
            tokio::join!(join_all((0..4).map(|n| reader(4 * round + n))), killer);
        killed?;
        node.start().await?;
        assert!(!node.get("/0").await?.is_hit(), "the last purge was lost");
    }
    assert!(cut.get() > 0 && evictions > 0.0, "transfers were cut, and objects evicted");
    read_all(node, 0..100).await?;
    assert_no_space_is_leaked(node).await
}

#[tokio::test]
async fn damaged_body_files_are_misses_and_are_named_in_the_log() -> Result<()> {
    let origin = files().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    read_all(node, 0..16).await?;
    node.stop().await?;

    let mut bodies = files_in(&node.data_dir.join("bodies"));
    bodies.sort_by_key(|path| path.metadata().map(|file| file.len()).ok());
    for group in bodies.chunks(4) {
        let length = group[0].metadata()?.len();
        flip_byte(&group[0], length - 1)?;
        fs::File::options().write(true).open(&group[1])?.set_len(length / 2)?;
        fs::remove_file(&group[2])?;
    }
    fs::write(bodies[0].with_file_name("00000000deadbeef"), "stray")?;
    node.start().await?;

    read_all(node, 0..16).await?;
    assert_eq!((node.metric("shoal_damaged_bodies").await?, origin.fetches()), (6.0, 16 + 6));
    for words in
        ["does not match its hash", "is cut short", "is missing", "the index does not know"]
    {
        assert!(node.log().contains(words), "{words}");
    }
    assert_no_space_is_leaked(node).await
}

#[tokio::test]
async fn a_damaged_index_or_journal_is_repaired_and_brings_back_nothing_purged() -> Result<()> {
    type Harm = fn(&Path) -> Result<()>;
    let flip: Harm = |path| flip_byte(path, path.metadata()?.len() / 3);
    let halve: Harm = |path| {
        Ok(fs::File::options().write(true).open(path)?.set_len(path.metadata()?.len() / 2)?)
    };
    let delete: Harm = |path| Ok(fs::remove_file(path)?);
    let cases = [
        ("index", ".sst", flip),
        ("index", ".sst", halve),
        ("index", ".sst", delete),
        ("index", ".log", flip),
        ("index", "MANIFEST", flip),
        ("index", "CURRENT", delete),
        ("journal", ".log", flip),
        ("journal", ".log", delete),
        ("journal", "CURRENT", delete),
        ("journal", "/", delete),
        ("", "node.json", halve),
        ("", "clock", halve),
    ];
    let origin = files().await?;
    let story = async |(folder, name, harm): (&str, &str, Harm)| {
        let cluster = Cluster::before(&origin).start(1).await?;
        let node = cluster.node(0);
        read_all(node, 0..8).await?;
        // A start turns the log into tables, so there are both kinds of file.
        node.stop().await?;
        node.start().await?;
        read_all(node, 8..12).await?;
        node.purge(&["/1"]).await?;
        node.kill();

        let is_target = |path: &PathBuf| {
            path.to_string_lossy().contains(name)
                && path.metadata().is_ok_and(|metadata| metadata.len() > 0)
        };
        let targets: Vec<_> =
            files_in(&node.data_dir.join(folder)).into_iter().filter(is_target).collect();
        assert!(!targets.is_empty(), "{folder} has no {name}");
        targets.iter().try_for_each(|path| harm(path))?;
        let logged = node.log().len();
        node.start().await?;

        assert!(!node.get("/1").await?.is_hit(), "{folder} {name}: the purge was lost");
        read_all(node, 0..12).await?;
        let has_told =
            async || Ok(["damaged", "lost"].iter().any(|word| node.log()[logged..].contains(word)));
        eventually(&format!("it says that {folder} {name} was damaged"), has_told).await?;
        eventually("it caches again", async || Ok(read_all(node, 0..12).await? == 12)).await?;
        assert_no_space_is_leaked(node).await
    };
    try_join_all(cases.map(story)).await.map(drop)
}

#[tokio::test]
async fn a_full_disk_fails_no_request_and_storing_resumes_when_there_is_room() -> Result<()> {
    let volume = or_skip!(Volume::new(48 * MIB).await);
    let origin = files().await?;
    let mut cluster = Cluster::before(&origin).start(0).await?;
    cluster.prepare().data_dir = volume.path().join("data");
    let node = cluster.node(0);
    node.start().await?;
    node.ctl::<serde_json::Value>(&["prefetch", &node.url("/3"), &node.url("/4")]).await?;

    // A node that saw the volume half filled would rightly evict what this test reads later.
    node.freeze()?;
    volume.fill()?;
    node.thaw()?;
    read_all(node, 8..24).await?;
    assert_eq!(node.metric("shoal_disk_failing").await?, 1.0);
    assert_eq!(
        read_all(node, 3..5).await? + read_all(node, 8..11).await?,
        5,
        "from the disk, and from memory"
    );
    node.purge(&["/4"]).await?;
    assert_eq!(read_all(node, 4..5).await?, 0);

    volume.unfill()?;
    eventually("large files are stored again", async || Ok(read_all(node, 27..28).await? == 1))
        .await?;
    assert_eq!((node.metric("shoal_disk_failing").await?, read_all(node, 3..4).await?), (0.0, 1));
    Ok(())
}

#[tokio::test]
async fn the_directory_stays_within_its_size_under_churn() -> Result<()> {
    const SIZE: u64 = 24 * MIB;
    let origin = files().await?;
    let cluster = Cluster::before(&origin).flag("--disk-size", SIZE).start(1).await?;
    let node = cluster.node(0);
    let most = Cell::new(0);

    // First all sizes, and then only those that live in packs.
    let churn = async |reader: u64| -> Result<()> {
        let all = (0..60).map(|n| reader * 1_000_000 + n);
        for (step, n) in all.chain((0..1200).map(|n| reader * 1_000_000 + 101 + 4 * n)).enumerate()
        {
            read_all(node, n..n + 1).await?;
            if step % 10 == 0 {
                most.set(most.get().max(space_used(&node.data_dir)));
            }
        }
        Ok(())
    };
    try_join_all((0..4).map(churn)).await?;
    assert!(
        (SIZE / 2..=SIZE + SIZE / 20).contains(&most.get()),
        "it took {} of {SIZE}",
        most.get()
    );
    Ok(())
}

#[tokio::test]
async fn what_was_used_before_a_clean_restart_is_evicted_last_after_it() -> Result<()> {
    let origin = files().await?;
    // These are the files of 200 KiB. The disk has room for about 110 of them.
    let numbers = |range: std::ops::Range<u64>| range.map(|n| 4 * n + 2);
    for policy in ["s3fifo", "lru", "gdsf"] {
        let plan =
            Cluster::before(&origin).flag("--disk-size", "24MiB").set("cache.eviction", policy);
        let cluster = plan.start(1).await?;
        let node = cluster.node(0);
        let read = async |range| -> Result<usize> {
            let hits = try_join_all(numbers(range).map(|n| read_all(node, n..n + 1))).await?;
            Ok(hits.into_iter().sum())
        };
        read(0..90).await?;
        for _ in 0..3 {
            read(0..20).await?;
        }
        node.stop().await?;
        node.start().await?;
        eventually(
            "it has recovered",
            async || Ok(node.log().matches("is recovered").count() == 2),
        )
        .await?;

        for first in (100..170).step_by(10) {
            read(first..first + 10).await?;
        }
        assert!(node.metric("shoal_evictions").await? >= 40.0);
        assert_eq!(read(0..20).await?, 20, "{policy}");
    }
    Ok(())
}
