//! What a node costs when it holds nothing, and when it holds a great deal.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use shoal_api::ByteSize;
use shoal_testnet::{Cluster, Node, Origin, eventually, files_in};

use crate::compare::{load::Sweep, median, servers::Cores};

const SIZES: [u64; 2] = [100_000, 1_000_000];
const FOLDER: &str = "/256/";

pub(super) async fn idle(origin: &Origin) -> Result<()> {
    const WATCHED: Duration = Duration::from_secs(20);
    let cluster = Cluster::before(origin).start(3).await?;
    let before = cluster.node(0).usage();
    tokio::time::sleep(WATCHED).await;
    let after = cluster.node(0).usage();
    let share = 100.0 * (after.cpu - before.cpu).div_duration_f64(WATCHED);
    println!(
        "An idle node among three: {} resident, {share:.2}% of a core",
        ByteSize(after.resident)
    );
    Ok(())
}

pub(super) async fn million(origin: &Origin, cores: Cores) -> Result<()> {
    // So little memory that nearly every hit is from the disk.
    let plan = cores.pin(Cluster::before(origin)).flag("--memory-size", "1MiB");
    let mut clusters = Vec::new();
    for objects in SIZES {
        eprintln!("storing {objects} objects");
        let node = clusters.push_mut(plan.clone().start(1).await?).node(0);
        Sweep { to: node.at.http, folder: FOLDER, objects }.each_once(None).await?;
        node.stop().await?;
        let began = Instant::now();
        node.start().await?;
        let ready = began.elapsed();
        let is_counted = async || Ok(node.metric("shoal_objects").await? >= objects as f64);
        eventually("all objects are counted", is_counted).await?;
        println!(
            "With {objects} objects: ready after {ready:.2?}, all counted after {:.2?}",
            began.elapsed()
        );
    }

    let nodes = [clusters[0].node(0), clusters[1].node(0)];
    let fetches = origin.fetches();
    let mut costs = Vec::new();
    for _ in 0..5 {
        costs.push([disk_hit(nodes[0], SIZES[0]).await?, disk_hit(nodes[1], SIZES[1]).await?]);
    }
    ensure!(origin.fetches() == fetches, "there were misses where hits were due");
    let [few, many] = [0, 1].map(|n| median(costs.iter().map(|pair| pair[n])) * 1e6);
    println!("A disk hit costs {few:.1} and {many:.1} µs of CPU: {:.2} times as much", many / few);
    let [few, many] = nodes.map(|node| node.usage().anonymous);
    let each = many.saturating_sub(few) / (SIZES[1] - SIZES[0]);
    println!(
        "Memory is then {} and {}: {each} bytes for each further object",
        ByteSize(few),
        ByteSize(many)
    );
    Ok(())
}

/// In CPU-seconds, from the page cache.
async fn disk_hit(node: &Node, objects: u64) -> Result<f64> {
    // A host that reclaims the page cache would send only the larger set's reads to the device.
    for pack in files_in(&node.data_dir.join("packs")) {
        tokio::fs::read(pack).await?;
    }
    let before = node.usage().cpu;
    let requests = Sweep { to: node.at.http, folder: FOLDER, objects }
        .at_random(Duration::from_secs(2))
        .await?;
    Ok((node.usage().cpu - before).as_secs_f64() / requests as f64)
}
