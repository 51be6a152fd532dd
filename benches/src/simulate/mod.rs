//! `simulate`: a trace through a cluster that has Shoal's placement, eviction, duplication and
//! invalidation, and no sockets or disks.

mod cluster;
mod outages;
mod placement;
mod setup;
pub(crate) mod study;
mod tally;
mod tiers;
mod writes;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;
pub(crate) use cluster::Simulation;
pub(crate) use outages::{Failure, Outages};
pub(crate) use placement::{Host, Placement};
use serde::Serialize;
pub(crate) use setup::{Room, Scheme, Setup};
use shoal_api::{ByteSize, Span};
use shoal_storage::{CopyBudget, Policy};
pub(crate) use tally::Outcome;

use crate::{
    report::{Output, Plot, Report, Unit, percent},
    trace::{Catalog, Event, Summary},
};

#[derive(Args)]
pub(crate) struct Options {
    /// An access log, or a CSV file with the header time,key,size; plain or gzip
    trace: PathBuf,
    /// The body bytes that the whole cluster holds; several give a curve
    #[arg(
        long,
        value_name = "BYTES",
        value_delimiter = ',',
        required_unless_present = "disk_size"
    )]
    capacity: Vec<ByteSize>,
    /// In place of that, each node's --disk-size, with the store's overheads counted
    #[arg(long, value_name = "SIZE", value_delimiter = ',', conflicts_with = "capacity")]
    disk_size: Vec<ByteSize>,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=1000))]
    nodes: u16,
    /// lru, s3fifo or gdsf; several may be compared
    #[arg(long, value_delimiter = ',', default_value = "s3fifo")]
    policy: Vec<Policy>,
    /// Several may be compared
    #[arg(long, value_delimiter = ',', default_value = "duplicated")]
    scheme: Vec<Scheme>,
    /// Each node's memory tier
    #[arg(long, value_name = "SIZE")]
    memory_size: Option<ByteSize>,
    /// As cluster.copy_budget
    #[arg(long, value_name = "PERCENT", default_value_t)]
    copy_budget: CopyBudget,
    #[arg(long, default_value = "10m")]
    copy_interval: Span,
    #[arg(long, default_value = "5s")]
    tti: Span,
    /// A node that is down, as NODE@START or NODE@START+LENGTH, such as 2@6h+30m; repeatable
    #[arg(long, value_name = "OUTAGE")]
    fail: Vec<Failure>,
    /// The percentage of the time for which each node is down
    #[arg(long, value_name = "PERCENT", conflicts_with = "fail", value_parser = clap::value_parser!(u8).range(1..=50))]
    downtime: Option<u8>,
    /// The length of each of those outages
    #[arg(long, default_value = "10m")]
    outage: Span,
    #[command(flatten)]
    output: Output,
}

/// The first run's figures stand at the top, so that one run is one flat object.
#[derive(Serialize)]
struct Results<'a> {
    #[serde(flatten)]
    first: &'a Outcome,
    runs: &'a [Outcome],
    trace: &'a Summary,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut simulations: Vec<_> = options.setups()?.into_iter().map(Simulation::new).collect();
    let mut catalog = Catalog::default();
    let mut placement = Placement::among(options.nodes);
    let summary = catalog.read(&options.trace, |catalog, event| {
        placement.learn(catalog, "default");
        simulations.iter_mut().for_each(|simulation| simulation.step(&placement, event));
    })?;
    let runs: Vec<_> = simulations.iter().map(Simulation::outcome).collect();

    let mut report = Report::new(format!("Simulation of {}", options.trace.display()));
    report.say(summary.describe());
    report.say(format!(
        "Requests: {}. Objects: {}. Nodes: {}.",
        runs[0].requests,
        catalog.len(),
        options.nodes
    ));
    let row = |run: &Outcome| {
        [
            format!("{}, {}", run.scheme, run.policy),
            ByteSize(run.capacity).to_string(),
            percent(run.miss_ratio),
            percent(run.byte_miss_ratio),
            percent(run.failed_node_hit_ratio),
            percent(run.copied_ratio),
            percent(run.memory_hit_ratio),
            ByteSize(run.peer_bytes).to_string(),
            run.peer_messages.to_string(),
            format!("{:.2}", run.imbalance),
        ]
    };
    let headings = [
        "Scheme",
        "Capacity",
        "Misses",
        "Byte misses",
        "Hits when down",
        "Hit bytes copied",
        "Memory hits",
        "Between nodes",
        "Calls",
        "Imbalance",
    ];
    report.table(headings, runs.iter().map(row));
    let curves = runs.chunk_by(|a, b| (a.scheme, &a.policy) == (b.scheme, &b.policy));
    if curves.clone().count() < runs.len() {
        let plot = Plot::new(
            "Misses by capacity",
            ("Capacity", Unit::Capacity),
            ("Miss ratio", Unit::Share),
        );
        report.plot(curves.fold(plot, |plot, curve| {
            plot.line(
                &row(&curve[0])[0],
                curve.iter().map(|run| (run.capacity as f64, run.miss_ratio)),
            )
        }));
    }
    let plot = Plot::new(
        "Misses over time",
        ("Requests so far", Unit::Count),
        ("Miss ratio", Unit::Share),
    );
    report.plot(
        runs.iter().take(6).fold(plot, |plot, run| {
            plot.line(row(run)[..2].join(", "), run.course.iter().copied())
        }),
    );
    options.output.show(&report, &Results { first: &runs[0], runs: &runs, trace: &summary })
}

/// With no other work in between.
pub(crate) fn outcome_of(
    setup: Setup,
    placement: &Placement,
    events: impl IntoIterator<Item = Event>,
) -> Outcome {
    let mut simulation = Simulation::new(setup);
    events.into_iter().for_each(|event| simulation.step(placement, event));
    simulation.outcome()
}

impl Options {
    fn setups(&self) -> Result<Vec<Setup>> {
        for failure in &self.fail {
            ensure!(
                failure.node < self.nodes.into(),
                "--fail names node {}, and there are {}",
                failure.node + 1,
                self.nodes
            );
        }
        ensure!(self.outage.0.as_secs() > 0, "--outage must be at least 1s");
        let outages = match self.downtime {
            Some(percent) => {
                Outages::Recurring { share: f64::from(percent) / 100.0, length: self.outage.0 }
            }
            None => Outages::Listed(self.fail.clone()),
        };
        let bodies =
            self.capacity.iter().map(|all| Room::Bodies(ByteSize(all.0 / u64::from(self.nodes))));
        let rooms: Vec<_> = bodies.chain(self.disk_size.iter().copied().map(Room::Disk)).collect();
        let kinds = self
            .scheme
            .iter()
            .flat_map(|&scheme| self.policy.iter().map(move |&policy| (scheme, policy)));
        let setup = |(scheme, policy), room| Setup {
            scheme,
            policy,
            memory: self.memory_size,
            copy_budget: self.copy_budget,
            copy_interval: self.copy_interval.0,
            tti: self.tti.0,
            outages: outages.clone(),
            ..Setup::new(self.nodes, room)
        };
        Ok(kinds.flat_map(|kind| rooms.iter().map(move |&room| setup(kind, room))).collect())
    }
}
