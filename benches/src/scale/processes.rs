//! The same story with real processes, which adds QUIC, TLS, disks and the scheduler.

use std::{
    fs,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use shoal_api::{ByteSize, PurgeTarget, State};
use shoal_testnet::{Cluster, Node, Origin, Reply, Usage, eventually};

use crate::invalidation::purges::purge;

const REST: Duration = Duration::from_secs(10);
const PURGES: usize = 60;

pub(super) async fn run(count: usize) -> Result<()> {
    let origin = Origin::start(async |_| Reply::text("")).await?;
    println!("{count} processes on loopback");
    // One by one: nodes that start together on a few cores starve each other.
    let mut cluster = Cluster::before(&origin).start(3).await?;
    let mut join = Duration::ZERO;
    for size in 4..=count {
        let began = Instant::now();
        cluster.grow(1).await.with_context(|| format!("cannot add node {size}"))?;
        join = began.elapsed();
    }
    println!("  Join of the last node, from the start of its process: {join:.1?}");

    let mut times = Vec::new();
    for n in 0..PURGES {
        times.push(purge(cluster.node(n), PurgeTarget::Url(format!("/{n}")), count).await?);
    }
    times.sort_unstable();
    let median = times[PURGES / 2];
    let slowest = times[PURGES - 1];
    println!("  Purge: confirmed in {median:.1?} as the median of {PURGES}, {slowest:.1?} at most");

    rest(&cluster).await?;

    let logs = cluster.nodes().iter().map(Node::log);
    let verdicts: usize = logs.map(|log| log.matches("a member is down").count()).sum();
    println!("  Times that a node took a running peer for down: {verdicts}");

    let victim = cluster.node(count - 1);
    let began = Instant::now();
    victim.kill();
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        let knows = async || Ok(node.sees(victim).await? == Some(State::Down));
        eventually("a failure is detected", knows).await?;
    }
    println!("  Failure: all know in {:.1?}", began.elapsed());
    Ok(())
}

async fn rest(cluster: &Cluster) -> Result<()> {
    let usage = || cluster.nodes().iter().map(Node::usage).fold(Usage::default(), |a, b| a + b);
    let used = usage();
    let sent = loopback_traffic()?;
    tokio::time::sleep(REST).await;
    let now = usage();
    let count = cluster.nodes().len() as u64;
    let traffic = ByteSize((loopback_traffic()?.0 - sent.0) / count / REST.as_secs());
    let cpu = 100.0 * now.cpu.saturating_sub(used.cpu).div_duration_f64(REST) / count as f64;
    println!("  At rest: each uses {cpu:.1}% of a core and {}", ByteSize(now.memory / count));
    println!("  At rest: each sends {traffic}/s, if nothing else uses loopback");
    Ok(())
}

/// With the headers of IP, UDP and QUIC.
fn loopback_traffic() -> Result<ByteSize> {
    let devices = fs::read_to_string("/proc/net/dev")?;
    let counters = devices.lines().find_map(|line| line.trim_start().strip_prefix("lo:"));
    let bytes = counters.and_then(|counters| counters.split_whitespace().next()?.parse().ok());
    bytes.map(ByteSize).context("/proc/net/dev does not count loopback")
}
