//! `fills`: large misses from nginx over TLS, with HTTP/2 and with HTTP/1.1.

use std::{
    fs,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Args;
use futures_util::future::try_join_all;
use shoal_testnet::{Addresses, Certificates, Cluster, Nginx, Node, Payload, Plan};

use crate::report::Report;

const FILE: Payload = Payload::new(1, 128 << 20);
/// Each round fetches so many copies of the file, under names of their own.
const FILLS: usize = 4;

#[derive(Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// Also measure this build of shoald, with its default settings
    #[arg(long, value_name = "SHOALD")]
    beside: Option<PathBuf>,
}

#[derive(Clone, Copy)]
struct Round {
    elapsed: Duration,
    cpu: Duration,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let addr = Addresses::random().http;
    let certificates = Certificates::new(&addr.ip().to_string())?;
    let Certificates { ca_file, cert_file, key_file, .. } = &certificates;
    let nginx = Nginx::at(addr, |dir| {
        format!(
            "server {{ listen {addr} ssl http2; root {dir:?}; expires 1h;
                       ssl_certificate {cert_file:?}; ssl_certificate_key {key_file:?}; }}"
        )
    })
    .await?;
    fs::write(nginx.path("file"), FILE.bytes(0..FILE.length))?;

    let plan = Cluster::plan()
        .flag("--origin", format!("https://{addr}"))
        .site("ca_file", ca_file.display());
    let mut plans = vec![("HTTP/2", plan.clone()), ("HTTP/1.1", plan.clone().site("http2", false))];
    plans.extend(options.beside.map(|shoald| ("The other build", plan.program(shoald))));

    let mut rows = Vec::new();
    for at_once in [1, FILLS] {
        // In turns, because the machine's speed drifts.
        let mut rounds = vec![Vec::new(); plans.len()];
        for _ in 0..options.rounds {
            for ((_, plan), rounds) in plans.iter().zip(&mut rounds) {
                rounds.push(one_round(plan.clone(), at_once).await?);
            }
        }
        rows.extend(plans.iter().zip(rounds).map(|((name, _), rounds)| {
            let per_second = |time: fn(&Round) -> Duration| {
                let mut times: Vec<_> = rounds.iter().map(time).collect();
                times.sort();
                let megabytes = FILLS as f64 * FILE.length as f64 / 1e6;
                format!("{:.0}", megabytes / times[times.len() / 2].as_secs_f64())
            };
            let speed = per_second(|round| round.elapsed);
            let efficiency = per_second(|round| round.cpu);
            [(*name).to_owned(), at_once.to_string(), speed, efficiency]
        }));
    }
    let mut report = Report::new("");
    report.table(["To the origin", "At once", "MB/s", "MB per CPU-s of the node"], rows);
    println!("{}", report.text());
    Ok(())
}

async fn one_round(plan: Plan, at_once: usize) -> Result<Round> {
    let cluster = plan.start(1).await?;
    let node = cluster.node(0);
    let cpu_before = node.usage().cpu;
    let began = Instant::now();
    for first in (0..FILLS).step_by(at_once) {
        try_join_all((first..first + at_once).map(|number| fill(node, number))).await?;
    }
    Ok(Round { elapsed: began.elapsed(), cpu: node.usage().cpu - cpu_before })
}

async fn fill(node: &Node, number: usize) -> Result<()> {
    let got = node.get(&format!("/file?{number}")).expect(FILE).await?;
    ensure!(got.header("cache-status").ends_with("stored"), "it was no fill: {got:?}");
    Ok(())
}
