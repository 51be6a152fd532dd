//! `plan`: the smallest cluster that meets an operator's targets, also on a bad day.

mod groups;
mod remap;
mod search;

use std::{path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::Args;
use groups::Groups;
use remap::Remapping;
use search::{Search, Trial};
use serde::Serialize;
use shoal_api::{Bandwidth, ByteSize};
use shoal_storage::{CopyBudget, Policy};

use crate::{
    report::{Output, Plot, Report, Unit, percent},
    simulate::{Outcome, Placement, Room, Setup, outcome_of},
    trace::{Summary, Trace},
};

const POLICIES: [Policy; 3] = [Policy::S3Fifo, Policy::Lru, Policy::Gdsf];

#[derive(Args)]
pub(crate) struct Options {
    trace: PathBuf,
    /// The percentage of bytes that the origin should be spared
    #[arg(long, value_name = "PERCENT", default_value = "80", value_parser = share)]
    offload: f64,
    /// What one node can send
    #[arg(long, visible_alias = "bandwidth", default_value = "1Gbit")]
    node_bandwidth: Bandwidth,
    /// The largest disk that a node may have [default: any]
    #[arg(long, value_name = "SIZE")]
    max_disk: Option<ByteSize>,
    #[arg(long, default_value_t = 32, value_parser = clap::value_parser!(u16).range(2..=100))]
    max_nodes: u16,
    /// As cluster.copy_budget
    #[arg(long, value_name = "PERCENT", default_value_t)]
    copy_budget: CopyBudget,
    /// As offload.redirect_above
    #[arg(long, value_name = "SIZE")]
    redirect_above: Option<ByteSize>,
    /// The leading path segments that make a group of objects
    #[arg(long, value_name = "N", default_value_t = 2, value_parser = clap::value_parser!(u8).range(1..=32))]
    group_depth: u8,
    /// The output of `shoalctl members --json`, so that the pins suit that very cluster
    #[arg(long, value_name = "FILE")]
    members: Option<PathBuf>,
    /// The name of the site that the trace is of, which placement depends on
    #[arg(long, default_value = "default")]
    site: String,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Results<'a> {
    nodes: u16,
    disk_size: u64,
    hottest_group: &'a str,
    scenarios: &'a [Trial],
    curves: &'a [Outcome],
    remapping: &'a Remapping,
    trace: &'a Summary,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let members = options.members.as_deref().map(remap::read_members).transpose()?;
    let trace = Trace::load(&options.trace)?;
    ensure!(
        !half_time(&trace).is_zero(),
        "all its requests have the same time, so it gives no rates"
    );
    let groups = Groups::of(&trace, options.group_depth.into());
    let search = Search::new(options, &trace, &groups);
    let (nodes, disk, scenarios) = search.smallest()?;

    let mut placement = Placement::among(nodes);
    placement.learn(&trace.catalog, &options.site);
    let sizes: Vec<_> = search.disks().into_iter().step_by(2).collect();
    let run = |policy, disk| {
        let setup = Setup { policy, ..search.setup(nodes, Room::Disk(disk)) };
        outcome_of(setup, &placement, trace.events.iter().copied())
    };
    let curves: Vec<_> = POLICIES
        .iter()
        .flat_map(|&policy| sizes.iter().map(move |&disk| run(policy, disk)))
        .collect();
    let remapping = Remapping::new(&search, nodes, Room::Disk(disk), members);

    let mut report = Report::new(format!("A plan for {}", options.trace.display()));
    report.say(
        trace.summary.describe()
            + " The first half of the time warms the cache, and the second is counted.",
    );
    report.say(format!(
        "{nodes} nodes with a disk_size of {disk} spare the origin {} of the bytes, within {} a node.",
        percent(options.offload), options.node_bandwidth
    ));
    let row = |trial: &Trial| {
        [
            trial.scenario.clone(),
            percent(trial.offload),
            Bandwidth(trial.peak_node_rate).to_string(),
        ]
    };
    report.table(
        ["Scenario", "Origin offload", "Busiest node and minute"],
        scenarios.iter().map(row),
    );
    let by_policy: Vec<_> = curves.chunks(sizes.len()).collect();
    report.table(
        ["Byte misses with disks of", "S3-FIFO", "LRU", "GDSF"],
        sizes.iter().enumerate().map(|(n, disk)| {
            let [a, b, c] = [0, 1, 2].map(|policy| percent(by_policy[policy][n].byte_miss_ratio));
            [disk.to_string(), a, b, c]
        }),
    );
    let plot = Plot::new(
        "Miss curves",
        ("Each node's disk", Unit::Capacity),
        ("Byte miss ratio", Unit::Share),
    );
    report.plot(by_policy.iter().fold(plot, |plot, curve| {
        plot.line(
            &curve[0].policy,
            sizes.iter().zip(*curve).map(|(disk, run)| (disk.0 as f64, run.byte_miss_ratio)),
        )
    }));
    remapping.describe(&mut report);
    let hottest_group = &groups.all[groups.hottest].name;
    let results = Results {
        nodes,
        disk_size: disk.0,
        hottest_group,
        scenarios: &scenarios,
        curves: &curves,
        remapping: &remapping,
        trace: &trace.summary,
    };
    options.output.show(&report, &results)
}

fn half_time(trace: &Trace) -> Duration {
    trace.events[trace.events.len() - 1].time.since(trace.events[0].time) / 2
}

/// A number below 1 is taken for a share, as it can hardly be meant as a percentage.
fn share(text: &str) -> Result<f64, String> {
    let number = text
        .trim_end_matches('%')
        .parse::<f64>()
        .ok()
        .filter(|number| (0.0..=100.0).contains(number));
    let number = number.ok_or("give a percentage from 0 to 100")?;
    Ok(if number < 1.0 && !text.ends_with('%') { number } else { number / 100.0 })
}
