//! `shoal-bench`: benchmarks and workload tools.

mod alone;
mod compare;
mod fills;
mod forecast;
mod invalidation;
mod logins;
mod model;
mod outage;
mod plan;
mod replay;
mod report;
mod scale;
mod simulate;
mod spread;
mod trace;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Sizes a Shoal cluster from an access log, and measures Shoal alone and beside other caches.
#[derive(Parser)]
#[command(name = "shoal-bench", version)]
enum Command {
    /// Run a trace through a simulated cluster
    Simulate(simulate::Options),
    /// Find the smallest cluster that meets targets for origin offload and node bandwidth
    Plan(plan::Options),
    /// Show what the burst and flash-crowd detectors would have done
    Forecast(forecast::Options),
    /// Make a workload model from a trace
    Fit(model::fit::Options),
    /// Make a trace from a model
    Generate(model::generate::Options),
    /// Drive a real cache from a trace or a model
    Replay(replay::Options),
    /// Replace a trace's clients and path segments with keyed hashes
    Anonymize(trace::anonymize::Options),
    /// Simulate what second copies and local copies cost and save, on a synthetic workload
    Study(simulate::study::Options),
    /// Benchmark Shoal beside nginx, Varnish and Traffic Server
    Compare(compare::Options),
    /// Measure three nodes beside three nginx caches while their origin errs, hangs and resets
    Outage(outage::Options),
    /// Measure large misses from nginx over TLS, with HTTP/2 and with HTTP/1.1
    Fills(fills::Options),
    /// Measure what a login adds to a small hit
    Logins(logins::Options),
    /// Run the microbenchmarks, and measure a node that is idle, relays, or holds a million objects
    Alone(alone::Options),
    /// Measure a crowd on one large file, on five nodes whose bandwidth is capped
    Spread(spread::Options),
    /// Measure how long purges take, and what they cost later hits
    Purges,
    /// Measure a crowd with writes on 8 nodes, at several TTIs and in both read-your-writes modes
    Crowd(invalidation::crowd::Options),
    /// Measure joins, failures, purges and traffic in large clusters, simulated or real
    Scale(scale::Options),
}

// As in `shoald`, whose code some benchmarks run in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever read the output, such as `head`, has seen enough.
        Err(error)
            if error.downcast_ref().is_some_and(|error: &std::io::Error| {
                error.kind() == std::io::ErrorKind::BrokenPipe
            }) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("shoal-bench: {}", shoal_api::text::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Simulate(options) => simulate::run(&options),
        Command::Plan(options) => plan::run(&options),
        Command::Forecast(options) => forecast::run(&options),
        Command::Fit(options) => model::fit::run(&options),
        Command::Generate(options) => model::generate::run(&options),
        Command::Replay(options) => until_interrupted(replay::run(options)),
        Command::Anonymize(options) => trace::anonymize::run(&options),
        Command::Study(options) => simulate::study::run(&options),
        Command::Compare(options) => until_interrupted(compare::run(options)),
        Command::Outage(options) => until_interrupted(outage::run(options)),
        Command::Fills(options) => until_interrupted(fills::run(options)),
        Command::Logins(options) => until_interrupted(logins::run(options)),
        Command::Alone(options) => until_interrupted(alone::run(options)),
        Command::Spread(options) => until_interrupted(spread::run(options)),
        Command::Purges => until_interrupted(invalidation::purges::run()),
        Command::Crowd(options) => until_interrupted(invalidation::crowd::run(options)),
        Command::Scale(options) => scale::run(&options),
    }
}

/// Ctrl-C drops the work, which stops its servers and deletes their files.
fn until_interrupted(work: impl Future<Output = Result<()>>) -> Result<()> {
    tokio::runtime::Builder::new_current_thread().enable_all().build()?.block_on(async {
        tokio::select! {
            result = work => result,
            _ = tokio::signal::ctrl_c() => anyhow::bail!("interrupted"),
        }
    })
}
