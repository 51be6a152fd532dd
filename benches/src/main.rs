//! `shoal-bench`: benchmarks and workload tools.

mod alone;
mod compare;
mod invalidation;
mod scale;
mod spread;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

/// Measures Shoal, alone and beside other caches. Everything runs on loopback.
#[derive(Parser)]
#[command(name = "shoal-bench", version)]
enum Command {
    /// Shoal beside nginx, Varnish and Traffic Server, in one run
    Compare(compare::Options),
    /// Microbenchmarks, and what Shoal costs idle, relaying and with a million objects
    Alone(alone::Options),
    /// A crowd on one large file, on five nodes whose bandwidth is capped
    Spread(spread::Options),
    /// How fast purges are, and what marks cost
    Purges,
    /// A flash crowd with writes on 8 nodes, at several TTIs and in both read-your-writes modes
    Crowd(invalidation::crowd::Options),
    /// Joins, failures, purges and traffic in large clusters, simulated or real
    Scale(scale::Options),
}

// As in `shoald`, whose code some benchmarks run in this process.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("shoal-bench: {}", shoal_api::text::printable(&format!("{error:#}")));
            ExitCode::FAILURE
        }
    }
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Compare(options) => until_interrupted(compare::run(options)),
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
