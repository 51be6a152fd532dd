//! `scale`: what joins, failures and purges cost as a cluster grows.

mod network;
mod node;
mod processes;
mod scenario;
#[cfg(test)]
mod tests;
mod world;

use anyhow::Result;
use clap::{Args, builder::RangedU64ValueParser};

#[derive(Args)]
pub(crate) struct Options {
    /// The sizes to simulate under a virtual clock
    #[arg(long, value_delimiter = ',', default_value = "10,100,1000", value_parser = size())]
    nodes: Vec<usize>,
    /// The percentage of packets that are lost in the last phase of a simulation
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u8).range(..=50))]
    loss: u8,
    /// The same seed gives the same simulation
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Run so many real nodes on loopback instead
    #[arg(long, value_parser = size(), conflicts_with_all = ["nodes", "loss", "seed"])]
    processes: Option<usize>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    if let Some(count) = options.processes {
        return crate::until_interrupted(processes::run(count));
    }
    let loss = network::Loss::percent(options.loss);
    for &nodes in &options.nodes {
        println!("{nodes} simulated nodes, seed {}", options.seed);
        println!("{}", scenario::run(nodes, loss, options.seed)?);
    }
    Ok(())
}

fn size() -> RangedU64ValueParser<usize> {
    RangedU64ValueParser::new().range(4..=4000)
}
