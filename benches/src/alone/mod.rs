//! `alone`: measurements of Shoal that have no peer to stand beside.

mod hit_path;
mod large_relay;
mod parts;
mod population;

use anyhow::Result;
use clap::{Args, ValueEnum};

use crate::compare::{servers::Cores, work};

#[derive(Args)]
pub(crate) struct Options {
    /// What to measure [default: all]
    subjects: Vec<Subject>,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Subject {
    /// Microbenchmarks of placement, the ledger, eviction and the index
    Parts,
    /// Hits in memory without sockets, on one thread and on two
    HitPath,
    /// The memory and CPU of a node with nothing to do
    Idle,
    /// A large object relayed between two nodes, beside bare quinn
    Relay,
    /// A node with a million objects, beside one with a tenth of that
    Million,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let is_chosen = |subject| options.subjects.is_empty() || options.subjects.contains(&subject);
    let origin = work::origin().await?;
    if is_chosen(Subject::Parts) {
        parts::run()?;
    }
    if is_chosen(Subject::HitPath) {
        let url = origin.url.clone();
        tokio::task::spawn_blocking(move || hit_path::run(&url)).await??;
    }
    if is_chosen(Subject::Idle) {
        population::idle(&origin).await?;
    }
    let cores = Cores::divide()?;
    if is_chosen(Subject::Relay) {
        large_relay::run(&origin, cores).await?;
    }
    if is_chosen(Subject::Million) {
        population::million(&origin, cores).await?;
    }
    Ok(())
}
