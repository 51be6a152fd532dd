//! `compare`: the same work for each cache, on the same core, in interleaved rounds.

mod chart;
mod copy_cost;
mod designs;
pub(crate) mod load;
mod node_loss;
mod report;
pub(crate) mod servers;
mod tight_fit;
pub(crate) mod work;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, ValueEnum};
use load::Load;
pub(crate) use report::median;
use report::{Row, Sample};
use servers::{Cores, Kind, Server};
use shoal_testnet::Origin;
use work::Work;

#[derive(Args)]
pub(crate) struct Options {
    /// The kinds of work to measure [default: all]
    #[arg(long, value_delimiter = ',')]
    work: Vec<Work>,
    /// The caches to measure [default: all that the work applies to]
    #[arg(long, value_delimiter = ',')]
    only: Vec<Kind>,
    #[arg(long, default_value_t = 5, value_parser = clap::value_parser!(u32).range(1..=100))]
    rounds: u32,
    /// The length of one round for one cache
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u64).range(1..=120))]
    seconds: u64,
    /// Measure the origin bytes of three caches, of which one is lost [default: if no --work is given]
    #[arg(long)]
    node_loss: bool,
    /// Measure the misses of three caches on a set that fits them once [default: if no --work is given]
    #[arg(long)]
    tight_fit: bool,
    /// Simulate what second copies cost the origin [default: if no --work is given]
    #[arg(long)]
    copy_cost: bool,
    /// Simulate that on this trace too; repeatable
    #[arg(long, value_name = "FILE")]
    trace: Vec<PathBuf>,
    /// Write a chart here
    #[arg(long, value_name = "FILE")]
    svg: Option<PathBuf>,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let is_all =
        options.work.is_empty() && !(options.node_loss || options.tight_fit || options.copy_cost);
    let is_simulated = is_all || options.copy_cost || !options.trace.is_empty();
    let costs = if is_simulated { copy_cost::run(&options.trace)? } else { Vec::new() };
    let losses = if is_all || options.node_loss { node_loss::run().await? } else { Vec::new() };
    let fits = if is_all || options.tight_fit { tight_fit::run().await? } else { Vec::new() };
    let cores = Cores::divide()?;
    let origin = work::origin().await?;
    let works = if is_all { Work::value_variants() } else { &options.work };
    let mut rows = Vec::new();
    for &work in works {
        rows.extend(measure(work, &options, &origin, cores).await?);
    }
    if let Some(path) = &options.svg {
        std::fs::write(path, chart::svg(&rows))?;
    }
    if options.json {
        let all =
            rows.iter().map(serde_json::to_value).chain(losses.iter().map(serde_json::to_value));
        let all = all.chain(fits.iter().map(serde_json::to_value));
        let all = all.chain(costs.iter().map(serde_json::to_value));
        println!("{}", serde_json::to_string_pretty(&all.collect::<Result<Vec<_>, _>>()?)?);
    } else {
        let tables = [
            (!rows.is_empty()).then(|| report::table(&rows)),
            (!losses.is_empty()).then(|| node_loss::table(&losses)),
            (!fits.is_empty()).then(|| tight_fit::table(&fits)),
            (!costs.is_empty()).then(|| copy_cost::table(&costs)),
        ];
        println!("{}", tables.into_iter().flatten().collect::<Vec<_>>().join("\n\n"));
    }
    Ok(())
}

async fn measure(work: Work, options: &Options, origin: &Origin, cores: Cores) -> Result<Vec<Row>> {
    let mut servers = Vec::new();
    for &kind in work
        .contenders()
        .iter()
        .filter(|server| options.only.is_empty() || options.only.contains(server))
    {
        eprintln!("{}: warming {}", work.title(), kind.title());
        let server = Server::start(kind, work, origin, cores).await?;
        work.warm(&server).await?;
        servers.push((server, Vec::new()));
    }
    let mut load = Load::new(work, Duration::from_secs(options.seconds));
    if work == Work::Latency {
        load.rate = Some(peak_of_nginx(origin, cores, load.duration).await? / 2.0);
    }
    for round in 0..options.rounds as usize {
        eprintln!("{}: round {} of {}", work.title(), round + 1, options.rounds);
        // Each takes its turn at going first.
        for turn in 0..servers.len() {
            let at = (round + turn) % servers.len();
            let (server, samples) = &mut servers[at];
            samples.push(sample(&load, server, origin).await?);
        }
    }
    Ok(servers.iter().map(|(server, samples)| Row::new(work, server, samples)).collect())
}

pub(crate) async fn sample(load: &Load, server: &Server, origin: &Origin) -> Result<Sample> {
    let name = server.kind.title();
    let cpu = server.usage().cpu;
    let fetches = origin.fetches();
    let outcome = load.run(server).await?;
    let cpu = server.settled_cpu().await - cpu;
    let fetched = origin.fetches() - fetches;
    match load.work {
        Work::Misses => {
            ensure!(fetched >= outcome.requests, "{name} had hits where misses were due")
        }
        _ => ensure!(fetched == 0, "{name} had {fetched} misses where hits were due"),
    }
    let fetches = origin.fetches();
    work::check(server, &outcome.some_path).await?;
    if load.work == Work::Range {
        work::check_range(server, &outcome.some_path).await?;
    }
    ensure!(origin.fetches() == fetches, "{name} did not store {}", outcome.some_path);
    Ok(Sample {
        per_cpu_second: outcome.requests as f64 / cpu.as_secs_f64(),
        per_second: outcome.requests as f64 / outcome.elapsed.as_secs_f64(),
        p99_ms: outcome.p99.as_secs_f64() * 1e3,
    })
}

async fn peak_of_nginx(origin: &Origin, cores: Cores, duration: Duration) -> Result<f64> {
    let nginx = Server::start(Kind::NginxCopying, Work::Small, origin, cores).await?;
    Work::Small.warm(&nginx).await?;
    Ok(sample(&Load::new(Work::Small, duration), &nginx, origin).await?.per_second)
}
