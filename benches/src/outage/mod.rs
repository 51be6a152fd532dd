//! `outage`: what an origin in trouble gets from three caches, and what their clients get.

mod clients;
mod origin;

use std::{net::SocketAddr, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use clients::{Clients, Tally};
use futures_util::future::try_join_all;
use origin::{Trouble, TroubledOrigin};
use shoal_api::Span;
use shoal_testnet::{Cluster, Nginx};

use crate::report::Report;

const NODES: usize = 3;
/// Longer than the origin's `Retry-After` and its objects' lifetime together.
const RECOVERY: Duration = Duration::from_secs(12);

#[derive(Args)]
pub(crate) struct Options {
    /// The length of each phase
    #[arg(long, default_value = "60s")]
    duration: Span,
    #[arg(long, default_value = "200", value_parser = clap::value_parser!(u16).range(20..=2000))]
    clients: u16,
    #[arg(long, value_delimiter = ',', default_value = "503,429,hang,reset")]
    phases: Vec<Trouble>,
    #[arg(long, value_delimiter = ',', default_value = "shoal,nginx")]
    caches: Vec<Kind>,
}

#[derive(Clone, Copy, Debug, ValueEnum)]
enum Kind {
    Shoal,
    Nginx,
}

/// One phase for one kind of cache.
struct Row {
    trouble: Trouble,
    kind: Kind,
    origin_requests: u64,
    /// For each node and second of the settled part.
    settled_rate: f64,
    tally: Tally,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    ensure!(options.duration.0 >= Duration::from_secs(1), "--duration must be at least 1s");
    let mut rows = Vec::new();
    for &kind in &options.caches {
        let origin = TroubledOrigin::start().await?;
        match kind {
            Kind::Shoal => {
                let cluster = Cluster::plan().flag("--origin", origin.url()).start(NODES).await?;
                let nodes = cluster.nodes().iter().map(|node| node.at.http).collect();
                rows.extend(measure(kind, nodes, &origin, &options).await?);
            }
            Kind::Nginx => {
                let caches = try_join_all((0..NODES).map(|_| nginx_before(origin.addr()))).await?;
                let nodes = caches.iter().map(|cache| cache.addr).collect();
                rows.extend(measure(kind, nodes, &origin, &options).await?);
            }
        }
    }
    rows.sort_by_key(|row| row.trouble);
    println!("{}", report(&rows).text());
    Ok(())
}

async fn measure(
    kind: Kind,
    nodes: Vec<SocketAddr>,
    origin: &TroubledOrigin,
    options: &Options,
) -> Result<Vec<Row>> {
    let Span(duration) = options.duration;
    let settling = duration / 4;
    let clients = Clients::new(nodes, options.clients.into());
    clients.warm().await?;
    let mut rows = Vec::new();
    for &trouble in &options.phases {
        eprintln!("{kind:?}: {trouble}");
        let recovery = RECOVERY.min(duration);
        clients.run(recovery, recovery).await?;

        origin.set(Some(trouble));
        let at_start = origin.requests();
        let counts = async {
            tokio::time::sleep(settling).await;
            let when_settled = origin.requests();
            tokio::time::sleep(duration - settling).await;
            (when_settled, origin.requests())
        };
        let (tally, (when_settled, at_end)) = tokio::join!(clients.run(duration, settling), counts);
        origin.set(None);

        let node_seconds = NODES as f64 * (duration - settling).as_secs_f64();
        rows.push(Row {
            trouble,
            kind,
            origin_requests: at_end - at_start,
            settled_rate: (at_end - when_settled) as f64 / node_seconds,
            tally: tally?,
        });
    }
    Ok(rows)
}

async fn nginx_before(origin: SocketAddr) -> Result<Nginx> {
    Nginx::start(|listen, dir| {
        format!(
            "proxy_cache_path {}/cache keys_zone=main:8m inactive=1h use_temp_path=off;
             upstream origin {{ server {origin}; keepalive 64; }}
             server {{
                 listen {listen};
                 keepalive_requests 1000000;
                 location / {{
                     proxy_pass http://origin;
                     proxy_http_version 1.1;
                     proxy_set_header Connection \"\";
                     proxy_cache main;
                     proxy_cache_lock on;
                     proxy_cache_use_stale error timeout updating http_503 http_429;
                 }}
             }}",
            dir.display()
        )
    })
    .await
}

fn report(rows: &[Row]) -> Report {
    let millis = |micros: u64| format!("{:.1} ms", micros as f64 / 1000.0);
    let cells = |row: &Row| {
        let Tally { stored, settled, stored_failed, new_failed } = &row.tally;
        [
            row.trouble.to_string(),
            format!("{:?}", row.kind),
            row.origin_requests.to_string(),
            format!("{:.2}", row.settled_rate),
            stored.len().to_string(),
            stored_failed.to_string(),
            new_failed.to_string(),
            millis(stored.value_at_quantile(0.99)),
            millis(settled.value_at_quantile(0.99)),
        ]
    };
    let mut report = Report::new("");
    report.table(
        [
            "Origin",
            "Cache",
            "Origin requests",
            "Settled, per node and s",
            "Stored: requests",
            "Stored: failed",
            "New: failed",
            "p99",
            "Settled p99",
        ],
        rows.iter().map(cells),
    );
    report.say(
        "Latencies are for stored objects. Settled figures leave out a phase's first quarter.",
    );
    report
}
