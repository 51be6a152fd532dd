//! Three caches of equal disk, behind an nginx that balances and that passes over a dead one.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use serde::Serialize;
use shoal_api::ByteSize;
use shoal_testnet::{Cluster, Nginx, Origin, space_used};

use crate::{
    replay::{Pace, drive, origin_on},
    trace::Event,
};

const DISK: ByteSize = ByteSize(64 << 20);
/// nginx's directory goes well over its `max_size`. With this one it stays nearer to `DISK`.
const SMALLER_DISK: ByteSize = ByteSize(56 << 20);
/// nginx's cache manager may sleep for 10 s, so a run must be much longer than that.
const RATE: f64 = 600.0;

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Design {
    Shoal,
    NginxRoundRobin,
    NginxConsistentHash,
    NginxWithinDisk,
}

pub(super) struct Caches {
    origin: Origin,
    cluster: Cluster,
    nginxes: Vec<Nginx>,
    balancer: Nginx,
    directories: Vec<PathBuf>,
}

/// What some requests have cost.
pub(super) struct Cost {
    pub(super) bytes: u64,
    pub(super) origin_bytes: u64,
    pub(super) origin_requests: u64,
}

impl Design {
    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Shoal => "Shoal",
            Self::NginxRoundRobin => "nginx, round-robin",
            Self::NginxConsistentHash => "nginx, consistent hash",
            Self::NginxWithinDisk => "That, with max_size=56m",
        }
    }
}

impl Caches {
    pub(super) async fn start(design: Design) -> Result<Self> {
        let origin = origin_on(([127, 0, 0, 1], 0).into()).await?;
        let plan =
            Cluster::before(&origin).flag("--disk-size", DISK.0).flag("--memory-size", "16MiB");
        let cluster = plan.start(if design == Design::Shoal { 3 } else { 0 }).await?;
        let mut nodes: Vec<_> =
            cluster.nodes().iter().map(|node| (node.at.http, node.data_dir.clone())).collect();
        let mut nginxes = Vec::new();
        let size = if design == Design::NginxWithinDisk { SMALLER_DISK } else { DISK };
        while nodes.len() < 3 {
            let cache =
                nginxes.push_mut(nginx(&format!("server {};", origin.addr), Some(size)).await?);
            nodes.push((cache.addr, cache.path("cache")));
        }
        let method = match design {
            Design::Shoal | Design::NginxRoundRobin => "",
            Design::NginxConsistentHash | Design::NginxWithinDisk => {
                "hash $request_uri consistent;"
            }
        };
        let servers: String =
            nodes.iter().map(|(address, _)| format!("server {address};")).collect();
        let balancer = nginx(&format!("{method} {servers}"), None).await?;
        let directories = nodes.into_iter().map(|(_, directory)| directory).collect();
        Ok(Self { origin, cluster, nginxes, balancer, directories })
    }

    pub(super) async fn serve(&self, events: &[Event]) -> Result<Cost> {
        let bytes_before = self.origin.bytes();
        let requests_before = self.origin.fetches();
        let events: Vec<_> = Pace::Rate(RATE).schedule(events).collect();
        let seen = drive(&events, &[format!("http://{}", self.balancer.addr)]).await?;
        ensure!(seen.failed == 0, "{}", seen.first_failure.unwrap_or_default());
        Ok(Cost {
            bytes: seen.bytes,
            origin_bytes: self.origin.bytes() - bytes_before,
            origin_requests: self.origin.fetches() - requests_before,
        })
    }

    pub(super) fn kill_one(&mut self) {
        drop(self.nginxes.pop());
        self.cluster.nodes().last().inspect(|node| node.kill());
    }

    pub(super) fn largest_directory(&self) -> u64 {
        self.directories.iter().map(|directory| space_used(directory)).max().unwrap_or(0)
    }
}

/// Without a size, it does not cache.
async fn nginx(upstream: &str, max_size: Option<ByteSize>) -> Result<Nginx> {
    let cache = if max_size.is_some() { "main" } else { "off" };
    Nginx::start(|address, dir| {
        format!(
            "proxy_cache_path {}/cache levels=1:2 keys_zone=main:8m max_size={} use_temp_path=off;
             upstream next {{ {upstream} keepalive 64; }}
             server {{ listen {address}; location / {{ proxy_pass http://next; proxy_http_version 1.1;
               proxy_set_header Connection \"\"; proxy_cache {cache}; proxy_cache_lock on; }} }}",
            dir.display(),
            max_size.unwrap_or(DISK).0
        )
    })
    .await
}
