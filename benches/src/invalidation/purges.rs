//! `purges`: the time until a purge is confirmed, and what live marks do to hits.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::{TryStreamExt, stream};
use shoal_api::{PurgeOutcome, PurgeRequest, PurgeTarget};
use shoal_testnet::{Cluster, Node, Origin};

use crate::compare::{
    self,
    load::{Load, Sweep},
    median,
    servers::{Cores, Kind, Server},
    work::{self, Work},
};

const TAGGED: u64 = 1_000_000;
const MARKS: u64 = 100_000;

pub(crate) async fn run() -> Result<()> {
    let origin = work::origin().await?;
    confirmation(&origin).await?;
    large_tag(&origin).await?;
    hits_among_marks(&origin).await
}

async fn confirmation(origin: &Origin) -> Result<()> {
    let cluster = Cluster::before(origin).start(5).await?;
    let mut times = Vec::new();
    for n in 0..2000 {
        times.push(purge(cluster.node(n), PurgeTarget::Url(format!("/{n}")), 5).await?);
    }
    times.sort_unstable();
    let p50 = times[times.len() / 2];
    let p99 = times[times.len() * 99 / 100];
    println!("A purge confirmed by 5 nodes, 2,000 times: p50 {p50:.1?}, p99 {p99:.1?}");
    Ok(())
}

async fn large_tag(origin: &Origin) -> Result<()> {
    let cluster = Cluster::before(origin).start(1).await?;
    let node = cluster.node(0);
    eprintln!("storing {TAGGED} objects");
    let store = async |n, tag: &str| node.get(&format!("/16/{n}")).header("x-tag", tag).await;
    Sweep { to: node.at.http, folder: "/16/", objects: TAGGED }.each_once(Some("many")).await?;
    store(TAGGED, "one").await?;
    ensure!(
        store(1, "many").await?.is_hit() && store(TAGGED, "one").await?.is_hit(),
        "they were not stored"
    );

    let mut one = Vec::new();
    let mut many = Vec::new();
    for _ in 0..101 {
        one.push(purge(node, PurgeTarget::Tag("one".into()), 1).await?.as_secs_f64() * 1e3);
        many.push(purge(node, PurgeTarget::Tag("many".into()), 1).await?.as_secs_f64() * 1e3);
    }
    ensure!(!store(TAGGED - 1, "many").await?.is_hit(), "the purge had no effect");
    let first_one = one[0];
    let first_many = many[0];
    let one = median(one);
    let many = median(many);
    println!(
        "Purging a tag on 1 object: {first_one:.2} ms at first, {one:.2} ms as the median of 101"
    );
    println!(
        "Purging a tag on {TAGGED} objects: {first_many:.2} ms at first, {many:.2} ms as the median of 101"
    );
    Ok(())
}

async fn hits_among_marks(origin: &Origin) -> Result<()> {
    let cores = Cores::divide()?;
    let clean = Server::start(Kind::Shoal, Work::Small, origin, cores).await?;
    let marked = Server::start(Kind::Shoal, Work::Small, origin, cores).await?;
    for node in marked.cluster.iter().flat_map(Cluster::nodes) {
        let mark = async |n| {
            let kinds = [PurgeTarget::Url, PurgeTarget::Tag, PurgeTarget::Prefix];
            purge(node, kinds[n as usize % 3](format!("/other/{n}")), 1).await.map(drop)
        };
        stream::iter((0..MARKS).map(Ok)).try_for_each_concurrent(64, mark).await?;
        ensure!(node.metric("shoal_marks ").await? == MARKS as f64, "the marks are not all live");
    }
    let load = Load::new(Work::Small, Duration::from_secs(2));
    let mut ratios = Vec::new();
    tokio::try_join!(Work::Small.warm(&clean), Work::Small.warm(&marked))?;
    for _ in 0..9 {
        let without = compare::sample(&load, &clean, origin).await?.per_cpu_second;
        ratios.push(compare::sample(&load, &marked, origin).await?.per_cpu_second / without);
    }
    println!(
        "Hits per CPU-second with {MARKS} live marks: {:.3} times those with none",
        median(ratios)
    );
    Ok(())
}

/// The time until so many `nodes` have confirmed it.
pub(crate) async fn purge(node: &Node, target: PurgeTarget, nodes: usize) -> Result<Duration> {
    let request = PurgeRequest { target, site: None, soft: false, delayed: false };
    let call = node.admin("POST", "/v1/purge")?.body(serde_json::to_vec(&request)?);
    let began = Instant::now();
    let got = call.await?;
    let took = began.elapsed();
    let outcome: PurgeOutcome = serde_json::from_slice(&got.body)?;
    ensure!(outcome.applied.len() == nodes, "only {:?} applied a purge", outcome.applied);
    Ok(took)
}
