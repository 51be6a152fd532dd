//! Finding the fewest nodes, and then the smallest disks for those.

use std::{cmp::Reverse, time::Duration};

use anyhow::{Result, bail};
use serde::Serialize;
use shoal_api::{Bandwidth, ByteSize};

use super::{Groups, Options, half_time};
use crate::{
    report::{percent, progress},
    simulate::{Failure, Outages, Outcome, Placement, Room, Setup, outcome_of},
    trace::{Event, Trace},
};

const SMALLEST_DISK: u64 = 4 << 20;

pub(super) struct Search<'a> {
    pub(super) options: &'a Options,
    pub(super) trace: &'a Trace,
    pub(super) groups: &'a Groups,
}

#[derive(Serialize)]
pub(super) struct Trial {
    pub(super) scenario: String,
    pub(super) offload: f64,
    pub(super) peak_node_rate: u64,
}

impl<'a> Search<'a> {
    pub(super) fn new(options: &'a Options, trace: &'a Trace, groups: &'a Groups) -> Self {
        Self { options, trace, groups }
    }

    /// Powers of two and the sizes halfway between, up to one that holds everything.
    pub(super) fn disks(&self) -> Vec<ByteSize> {
        let charges =
            self.trace.sizes().into_iter().map(|size| Room::Disk(ByteSize(0)).charge(size).0);
        let enough = (charges.fold(0, u64::saturating_add) / 4 * 5).next_power_of_two();
        let largest =
            self.options.max_disk.map_or(enough, |most| most.0.min(enough)).max(SMALLEST_DISK);
        let steps =
            (0..40).flat_map(|power| [2, 3].map(|halves| (halves * SMALLEST_DISK / 2) << power));
        let steps =
            steps.skip_while(|&size| size < largest / 512).take_while(|&size| size < largest);
        steps.chain([largest]).map(ByteSize).collect()
    }

    pub(super) fn setup(&self, nodes: u16, room: Room) -> Setup {
        Setup {
            copy_budget: self.options.copy_budget,
            redirect_above: self.options.redirect_above,
            warm_up: half_time(self.trace),
            ..Setup::new(nodes, room)
        }
    }

    pub(super) fn smallest(&self) -> Result<(u16, ByteSize, Vec<Trial>)> {
        let disks = self.disks();
        let most_nodes = self.options.max_nodes;
        let bar = progress("searching", most_nodes.into());
        let largest = disks[disks.len() - 1];
        // One node cannot lose one. If the most will not do, neither will any between.
        for nodes in [2, most_nodes].into_iter().chain(3..=most_nodes) {
            let mut placement = Placement::among(nodes);
            placement.learn(&self.trace.catalog, &self.options.site);
            let is_a_probe = bar.position() == 1;
            bar.inc(1);
            match self.trials(nodes, largest, &placement, !is_a_probe) {
                Err(failed) if nodes == most_nodes => bail!(self.why_not(largest, &failed)),
                Ok(trials) if !is_a_probe => {
                    let smaller = disks.partition_point(|&disk| {
                        self.trials(nodes, disk, &placement, true).is_err()
                    });
                    let disk = disks.get(smaller).copied().unwrap_or(largest);
                    return Ok(self
                        .trials(nodes, disk, &placement, true)
                        .map_or((nodes, largest, trials), |passed| (nodes, disk, passed)));
                }
                _ => {}
            }
        }
        bail!("no cluster of up to {most_nodes} nodes meets the targets")
    }

    /// Every scenario, or the first that misses a target.
    fn trials(
        &self,
        nodes: u16,
        disk: ByteSize,
        placement: &Placement,
        with_failures: bool,
    ) -> Result<Vec<Trial>, Trial> {
        let setup = self.setup(nodes, Room::Disk(disk));
        let events = || self.trace.events.iter().copied();
        let usual = outcome_of(setup.clone(), placement, events());
        let mut trials = vec![self.judge("All is well".into(), &usual)?];

        let Groups { all, hottest, of_object, .. } = self.groups;
        let tripled = |event: Event| {
            std::iter::repeat_n(
                event,
                if of_object[event.object.index()] == *hottest { 3 } else { 1 },
            )
        };
        let crowded = outcome_of(setup.clone(), placement, events().flat_map(tripled));
        trials.push(self.judge(format!("{} tripled", all[*hottest].name), &crowded)?);

        let mut victims: Vec<_> = (0..usize::from(nodes)).filter(|_| with_failures).collect();
        victims.sort_by_key(|&node| Reverse(usual.served[node]));
        let mut worst = Trial {
            scenario: "Any one node down, at worst".into(),
            offload: 1.0,
            peak_node_rate: 0,
        };
        for node in victims {
            let outages =
                Outages::Listed(vec![Failure { node, from: setup.warm_up, until: Duration::MAX }]);
            let outcome = outcome_of(Setup { outages, ..setup.clone() }, placement, events());
            let Trial { offload, peak_node_rate, .. } =
                self.judge("A node down".into(), &outcome)?;
            worst.offload = worst.offload.min(offload);
            worst.peak_node_rate = worst.peak_node_rate.max(peak_node_rate);
        }
        trials.push(worst);
        Ok(trials)
    }

    fn judge(&self, scenario: String, outcome: &Outcome) -> Result<Trial, Trial> {
        let trial = Trial {
            scenario,
            offload: 1.0 - outcome.byte_miss_ratio,
            peak_node_rate: outcome.peak_node_rate,
        };
        if trial.offload >= self.options.offload
            && trial.peak_node_rate <= self.options.node_bandwidth.0
        {
            Ok(trial)
        } else {
            Err(trial)
        }
    }

    fn why_not(&self, disk: ByteSize, failed: &Trial) -> String {
        let (figure, advice) = if failed.offload < self.options.offload {
            (
                format!("spare the origin only {}", percent(failed.offload)),
                "lower --offload, or use a longer trace: each object's first request is a miss",
            )
        } else {
            (
                format!("need {} on one node", Bandwidth(failed.peak_node_rate)),
                "raise --node-bandwidth, or spread the hottest objects",
            )
        };
        format!(
            "even {} nodes with {disk} each {figure} ({}); {advice}",
            self.options.max_nodes, failed.scenario
        )
    }
}
