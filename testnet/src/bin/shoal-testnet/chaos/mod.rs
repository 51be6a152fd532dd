//! `chaos`: one fault after another, while clients check every response.

mod clients;
mod faults;
mod origin_bytes;
mod site;
mod world;

use std::{collections::BTreeMap, path::PathBuf, time::Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;
use faults::Fault;
use futures_util::future::join_all;
use rand::{SeedableRng, rngs::StdRng};
use shoal_api::Span;
use world::World;

const CLIENTS: u64 = 12;

#[derive(Args)]
pub(crate) struct Options {
    /// Decides the faults and the clients' choices. The timing of real processes still varies.
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Go on for at least this long. Every fault happens at least once.
    #[arg(long, default_value = "0s")]
    duration: Span,
    /// Make no namespaces or mounts, and leave out the faults that need them
    #[arg(long)]
    loopback: bool,
    /// Inflict only these faults
    #[arg(long, value_delimiter = ',')]
    only: Vec<Fault>,
    /// Run this build of shoald, such as a released one
    #[arg(long)]
    shoald: Option<PathBuf>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let world = World::start(options.loopback, options.shoald.as_deref()).await?;
    origin_bytes::audit(&world, 1).await.context("the first fill")?;
    let began = Instant::now();
    let mut rng = StdRng::seed_from_u64(options.seed);
    let mut happened = BTreeMap::<Fault, u32>::new();

    let faults = async {
        while happened.is_empty() || began.elapsed() < options.duration.0 {
            let mut round = Fault::round(&world, &mut rng);
            round.retain(|fault| options.only.is_empty() || options.only.contains(fault));
            ensure!(!round.is_empty(), "none of these faults can be inflicted here");
            for fault in round {
                let evidence = fault.inflict(&world, &mut rng).await?;
                println!("{:>6.0?}  {fault:?}: {evidence}", began.elapsed());
                *happened.entry(fault).or_default() += 1;
                ensure!(world.tally.borrow().violations.is_empty(), "the cluster broke a promise");
                origin_bytes::audit(&world, fault.explains())
                    .await
                    .with_context(|| format!("{fault:?}"))?;
            }
        }
        Ok(())
    };
    let clients = (0..CLIENTS)
        .map(|n| clients::visit(&world, options.seed.wrapping_mul(CLIENTS).wrapping_add(n)));
    let outcome = tokio::select! {
        outcome = faults => outcome,
        _ = join_all(clients) => Ok(()),
        _ = tokio::signal::ctrl_c() => Err(anyhow::anyhow!("interrupted")),
    };

    println!(
        "\nSeed {}, {:.0?}. Faults: {happened:?}\n{}",
        options.seed,
        began.elapsed(),
        world.tally.borrow()
    );
    if outcome.is_err() {
        for node in world.cluster.nodes() {
            let log = node.log();
            let last: Vec<_> = log.lines().rev().take(12).collect();
            eprintln!(
                "--- {} ---\n{}",
                node.name,
                last.into_iter().rev().collect::<Vec<_>>().join("\n")
            );
        }
    }
    outcome.and_then(|()| world.tally.borrow().is_meaningful())
}
