//! `study`: what second copies and local copies cost and save, at several sizes of the cache.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use serde::{Serialize, Serializer};
use shoal_api::ByteSize;
use shoal_membership::Slot;
use shoal_storage::{CopyBudget, Policy};
use xxhash_rust::xxh3::xxh3_64;

use super::{Outages, Outcome, Placement, Room, Scheme, Setup, outcome_of};
use crate::{
    model::Zipf,
    report::{Output, Plot, Report, Unit, percent, progress},
};

const GIGABYTES: [u64; 4] = [32, 64, 128, 160];
const SCHEMES: [Scheme; 3] = [Scheme::Hash, Scheme::Duplicated, Scheme::Local];
const NODES: u16 = 8;
const DOWNTIME: f64 = 0.02;
/// Of each node, in a run.
const OUTAGES: f64 = 10.0;

#[derive(Args)]
pub(crate) struct Options {
    /// Run faster by dividing the requests, the objects and the capacities by this
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    shrink: u32,
    /// Run only the three main schemes, at these capacities
    #[arg(long, value_name = "GB", value_delimiter = ',', value_parser = clap::value_parser!(u64).range(1..=10_000))]
    only: Vec<u64>,
    #[command(flatten)]
    output: Output,
}

#[derive(Clone, Copy, Serialize)]
struct Case {
    #[serde(skip)]
    nodes: u16,
    #[serde(skip)]
    scheme: Scheme,
    #[serde(skip)]
    policy: Policy,
    gigabytes: u64,
    /// As a multiple of the objects that a node holds, in requests to that node.
    copy_interval: u32,
    #[serde(rename = "copy_budget", serialize_with = "as_text")]
    budget: CopyBudget,
}

#[derive(Serialize)]
struct Run {
    #[serde(flatten)]
    case: Case,
    #[serde(flatten)]
    outcome: Outcome,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let shrink = options.shrink;
    let workload = Zipf {
        exponent: 0.66,
        requests: 35_000_000 / shrink,
        objects: 20_000_000 / shrink,
        mu: 7.3,
        sigma: 1.7,
        largest: 100_000_000,
    };
    let (events, objects) = workload.events();
    let length = Zipf::PACE * workload.requests;

    let usual = Case {
        nodes: NODES,
        scheme: Scheme::Duplicated,
        policy: Policy::Lru,
        gigabytes: 64,
        copy_interval: 0,
        budget: CopyBudget::default(),
    };
    let capacities = if options.only.is_empty() { &GIGABYTES[..] } else { &options.only };
    let mut cases: Vec<_> = capacities
        .iter()
        .flat_map(|&gigabytes| SCHEMES.map(|scheme| Case { gigabytes, scheme, ..usual }))
        .collect();
    let on_curves = cases.len();
    if options.only.is_empty() {
        cases.extend([1, 8].map(|copy_interval| Case { copy_interval, ..usual }));
        cases.extend([Scheme::Standalone, Scheme::Icp].map(|scheme| Case { scheme, ..usual }));
        cases.push(Case { policy: Policy::S3Fifo, ..usual });
        cases.extend(SCHEMES.map(|scheme| Case { scheme, nodes: 64, ..usual }));
        let budgets = [CopyBudget::Percent(0.0), CopyBudget::Percent(20.0), CopyBudget::Unlimited];
        cases.extend(budgets.map(|budget| Case { budget, ..usual }));
    }

    let bar = progress("simulating", cases.len() as u64);
    let mut runs = Vec::new();
    for group in cases.chunk_by(|a, b| a.nodes == b.nodes) {
        let mut placement = Placement::among(group[0].nodes);
        (0..objects).for_each(|n| placement.add(Slot(xxh3_64(&n.to_le_bytes()))));
        for &case in group {
            let capacity = case.gigabytes * 1_000_000_000 / u64::from(shrink);
            let setup = Setup {
                scheme: case.scheme,
                policy: case.policy,
                copy_budget: case.budget,
                copy_interval: Zipf::PACE.mul_f64(capacity as f64 / workload.mean_size())
                    * case.copy_interval,
                outages: Outages::Recurring {
                    share: DOWNTIME,
                    length: length.mul_f64(DOWNTIME / OUTAGES).max(Duration::from_millis(1)),
                },
                warm_up: length / 2,
                ..Setup::new(case.nodes, Room::Bodies(ByteSize(capacity / u64::from(case.nodes))))
            };
            runs.push(Run { case, outcome: outcome_of(setup, &placement, events.iter().copied()) });
            bar.inc(1);
        }
    }
    drop(bar);
    options.output.show(&report(&runs, on_curves, &workload, objects), &runs)
}

fn as_text<S: Serializer>(budget: &CopyBudget, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(budget)
}

/// The first `on_curves` runs differ only in their scheme and capacity.
fn report(runs: &[Run], on_curves: usize, workload: &Zipf, objects: u32) -> Report {
    let mut report = Report::new("One copy, two copies and local copies");
    report.say(format!(
        "{} requests for {objects} distinct objects. The second half is counted.",
        workload.requests
    ));
    let row = |Run { case, outcome }: &Run| {
        [
            format!("{}, {}", case.scheme, case.policy),
            case.nodes.to_string(),
            case.gigabytes.to_string(),
            case.copy_interval.to_string(),
            case.budget.to_string(),
            percent(1.0 - outcome.miss_ratio),
            percent(outcome.failed_node_hit_ratio),
            format!("{:.2}", outcome.peer_messages as f64 / outcome.requests as f64),
        ]
    };
    report.table(
        [
            "Scheme",
            "Nodes",
            "GB",
            "Copy interval",
            "Copy budget",
            "Hits",
            "Hits when down",
            "Calls a request",
        ],
        runs.iter().map(row),
    );
    let mut plot = |title, figure: fn(&Outcome) -> f64| {
        let plot = Plot::new(title, ("Gigabytes in all", Unit::Count), ("Hit ratio", Unit::Share));
        report.plot(SCHEMES.iter().fold(plot, |plot, &scheme| {
            let own = runs.iter().take(on_curves).filter(|run| run.case.scheme == scheme);
            plot.line(scheme, own.map(|run| (run.case.gigabytes as f64, figure(&run.outcome))))
        }));
    };
    plot("All requests", |outcome| 1.0 - outcome.miss_ratio);
    plot("Requests for a failed node's keys", |outcome| {
        outcome.failed_node_hit_ratio.unwrap_or(0.0)
    });
    report
}
