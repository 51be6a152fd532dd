//! What three caches of equal disk cost the origin, before and after one of them is lost.
//!
//! All three clusters stand behind an nginx that balances, and that passes over a dead node.

use anyhow::{Result, ensure};
use serde::Serialize;
use shoal_api::ByteSize;
use shoal_testnet::{Cluster, Nginx, space_used};

use crate::{
    model::Zipf,
    replay::{Pace, drive, origin_on},
    report::{Report, percent},
};

const DISK: ByteSize = ByteSize(64 << 20);
const WORKLOAD: Zipf =
    Zipf { exponent: 0.9, requests: 36_000, objects: 4000, mu: 10.3, sigma: 1.0, largest: 4 << 20 };
/// nginx's cache manager may sleep for 10 s, so the run must be much longer than that.
const RATE: f64 = 600.0;
/// The warm-up, the time before the loss, the time just after it, and the rest.
const PHASES: [usize; 5] = [0, 15_000, 24_000, 27_000, 36_000];

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Design {
    Shoal,
    NginxRoundRobin,
    NginxConsistentHash,
}

#[derive(Serialize)]
pub(super) struct Row {
    work: &'static str,
    cache: Design,
    /// Of the bytes asked for, in each phase but the first.
    origin_shares: Vec<f64>,
    /// In those phases together.
    origin_bytes: u64,
    largest_directory_bytes: u64,
}

pub(super) async fn run() -> Result<Vec<Row>> {
    eprintln!("losing a node: this takes a minute");
    let designs = [Design::Shoal, Design::NginxRoundRobin, Design::NginxConsistentHash];
    futures_util::future::try_join_all(designs.map(measure)).await
}

pub(super) fn table(rows: &[Row]) -> String {
    let row = |row: &Row| {
        let name = match row.cache {
            Design::Shoal => "Shoal",
            Design::NginxRoundRobin => "nginx, round-robin",
            Design::NginxConsistentHash => "nginx, consistent hash",
        };
        let [before, at_once, later] = [0, 1, 2].map(|n| percent(row.origin_shares[n]));
        [
            name.into(),
            before,
            at_once,
            later,
            ByteSize(row.origin_bytes).to_string(),
            ByteSize(row.largest_directory_bytes).to_string(),
        ]
    };
    let mut report = Report::new("");
    report.table(
        [
            "Bytes from the origin",
            "Before the loss",
            "First 5 s",
            "Next 15 s",
            "In all",
            "Fullest disk",
        ],
        rows.iter().map(row),
    );
    report.text()
}

async fn measure(design: Design) -> Result<Row> {
    let origin = origin_on(([127, 0, 0, 1], 0).into()).await?;
    let plan = Cluster::before(&origin).flag("--disk-size", DISK.0).flag("--memory-size", "16MiB");
    let cluster = plan.start(if design == Design::Shoal { 3 } else { 0 }).await?;
    let mut nodes: Vec<_> =
        cluster.nodes().iter().map(|node| (node.at.http, node.data_dir.clone())).collect();
    let mut caches = Vec::new();
    while nodes.len() < 3 {
        let cache = caches.push_mut(nginx(&format!("server {};", origin.addr), "main").await?);
        nodes.push((cache.addr, cache.path("cache")));
    }
    let method =
        if design == Design::NginxConsistentHash { "hash $request_uri consistent;" } else { "" };
    let servers: String = nodes.iter().map(|(address, _)| format!("server {address};")).collect();
    let balancer = nginx(&format!("{method} {servers}"), "off").await?;

    let events = WORKLOAD.events().0;
    let urls = [format!("http://{}", balancer.addr)];
    let mut row = Row {
        work: "node-loss",
        cache: design,
        origin_shares: Vec::new(),
        origin_bytes: 0,
        largest_directory_bytes: 0,
    };
    for (phase, bounds) in PHASES.windows(2).enumerate() {
        if phase == 2 {
            drop(caches.pop());
            cluster.nodes().last().inspect(|node| node.kill());
        }
        let before = origin.bytes();
        let events = Pace::Rate(RATE).schedule(&events[bounds[0]..bounds[1]]).collect::<Vec<_>>();
        let seen = drive(&events, &urls).await?;
        ensure!(seen.failed == 0, "{}", seen.first_failure.unwrap_or_default());
        if phase > 0 {
            row.origin_shares.push((origin.bytes() - before) as f64 / seen.bytes as f64);
            row.origin_bytes += origin.bytes() - before;
        }
        row.largest_directory_bytes = nodes
            .iter()
            .map(|(_, store)| space_used(store))
            .fold(row.largest_directory_bytes, u64::max);
    }
    Ok(row)
}

/// `cache` is the value of `proxy_cache`.
async fn nginx(upstream: &str, cache: &str) -> Result<Nginx> {
    Nginx::start(|address, dir| {
        format!(
            "proxy_cache_path {}/cache levels=1:2 keys_zone=main:8m max_size={} use_temp_path=off;
             upstream next {{ {upstream} keepalive 64; }}
             server {{ listen {address}; location / {{ proxy_pass http://next; proxy_http_version 1.1;
               proxy_set_header Connection \"\"; proxy_cache {cache}; proxy_cache_lock on; }} }}",
            dir.display(),
            DISK.0
        )
    })
    .await
}
