//! Evening out the nodes' loads by pinning the hottest objects and groups, greedily.

use std::{cmp::Reverse, path::Path};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use shoal_api::{Bandwidth, Member, State};
use shoal_membership::{NodeId, Weight};

use super::{Groups, Search};
use crate::{
    report::{Report, percent},
    simulate::{Host, Outcome, Placement, Room, outcome_of},
    trace::ObjectId,
};

/// Of objects, and of groups.
const CANDIDATES: usize = 24;
const MOST_PINS: usize = 16;
/// By how much a pin must lower the sum of the loads' squares.
const WORTHWHILE: f64 = 0.002;

#[derive(Serialize)]
pub(super) struct Remapping {
    hashed: Outcome,
    remapped: Outcome,
    commands: Vec<String>,
    #[serde(skip)]
    is_for_real_nodes: bool,
}

/// Objects that one pin would move.
struct Candidate {
    /// As `shoalctl pin` takes it.
    arguments: String,
    objects: Vec<ObjectId>,
    /// What it puts on each node while it is hashed.
    loads: Vec<f64>,
}

pub(super) fn read_members(path: &Path) -> Result<Vec<(String, Host)>> {
    let read = || {
        let mut members: Vec<Member> =
            serde_json::from_str(&shoal_api::text::read(path, 1 << 24)?)?;
        members.retain(|member| matches!(member.state, State::Alive | State::Suspect));
        ensure!((1..=1000).contains(&members.len()), "it lists {} live nodes", members.len());
        let host = |(number, Member { name, id, zone, weight, .. })| {
            let id = NodeId(
                u64::from_str_radix(&id, 16)
                    .with_context(|| format!("{id:?} is not a node's id"))?,
            );
            Ok((name, Host { number, id, weight: Weight::new(weight), zone }))
        };
        (0..).zip(members).map(host).collect::<Result<Vec<_>>>()
    };
    read().with_context(|| {
        format!("{} is not the output of `shoalctl members --json`", path.display())
    })
}

impl Remapping {
    pub(super) fn new(
        search: &Search<'_>,
        nodes: u16,
        room: Room,
        members: Option<Vec<(String, Host)>>,
    ) -> Self {
        let is_for_real_nodes = members.is_some();
        let made_up = || (0..nodes).map(|n| (format!("node{}", n + 1), Host::new(n))).collect();
        let (names, hosts): (Vec<_>, Vec<_>) = members.unwrap_or_else(made_up).into_iter().unzip();
        let mut placement = Placement::on(hosts);
        placement.learn(&search.trace.catalog, &search.options.site);
        let run = |placement: &Placement| {
            outcome_of(
                search.setup(names.len() as u16, room),
                placement,
                search.trace.events.iter().copied(),
            )
        };
        let hashed = run(&placement);

        let mut loads = loads_of(
            (0..search.groups.bytes.len() as u32).map(ObjectId),
            search.groups,
            &placement,
            names.len(),
        );
        let mut candidates = candidates(search, &placement, names.len());
        let mut commands = Vec::new();
        while commands.len() < MOST_PINS
            && let Some((candidate, node)) = best_move(&candidates, &loads)
        {
            let candidate = candidates.swap_remove(candidate);
            loads = candidate.moved(&loads, node);
            candidate.objects.iter().for_each(|&object| placement.pin(object, node as u16));
            let site = Some(&search.options.site).filter(|site| *site != "default");
            let site = site.map(|site| format!(" --site {}", quoted(site))).unwrap_or_default();
            commands.push(format!(
                "shoalctl pin {}{site} --nodes {}",
                candidate.arguments,
                quoted(&names[node])
            ));
        }
        let remapped = run(&placement);
        if remapped.imbalance >= hashed.imbalance {
            commands.clear();
        }
        Self { remapped, hashed, commands, is_for_real_nodes }
    }

    pub(super) fn describe(&self, report: &mut Report) {
        let row = |(name, it): (&str, &Outcome)| {
            [
                name.to_owned(),
                format!("{:.2}", it.imbalance),
                Bandwidth(it.peak_node_rate).to_string(),
                percent(1.0 - it.byte_miss_ratio),
            ]
        };
        let rows = [("Plain hashing", &self.hashed), ("Hot groups re-mapped", &self.remapped)];
        report.table(
            ["Placement", "Imbalance", "Busiest node and minute", "Origin offload"],
            rows.map(row),
        );
        if self.commands.is_empty() {
            return report.say("No pin would even out the load.");
        } else if !self.is_for_real_nodes {
            report.say("Placement depends on the nodes' ids, so these pins only show what is to be gained. For real ones, give --members.");
        }
        report.commands(self.commands.clone());
    }
}

/// A URL's pin beats a prefix's, so the hottest objects are taken out of their groups.
fn candidates(search: &Search<'_>, placement: &Placement, nodes: usize) -> Vec<Candidate> {
    let groups = search.groups;
    let catalog = &search.trace.catalog;
    let can_be_pinned = |name: &str| {
        (name.starts_with('/') || name.starts_with("http"))
            && name.len() <= 2048
            && !name.contains(char::is_control)
    };
    let mut objects: Vec<_> = (0..groups.bytes.len() as u32).map(ObjectId).collect();
    objects.sort_by_key(|object| Reverse(groups.bytes[object.index()]));
    let (singles, others) = objects.split_at(CANDIDATES.min(objects.len()));
    let mut prefixes: Vec<_> = (0..groups.all.len()).filter(|&n| groups.all[n].is_prefix).collect();
    prefixes.sort_by_key(|&n| Reverse(groups.all[n].bytes));
    // A prefix's pin would take along any of those that got no pin of their own.
    prefixes.retain(|&n| !singles.iter().any(|object| groups.of_object[object.index()] == n));

    let singles = singles.iter().map(|&object| ("", catalog.name(object), vec![object]));
    let members =
        |n| others.iter().copied().filter(|object| groups.of_object[object.index()] == n).collect();
    let prefixes = prefixes
        .into_iter()
        .take(CANDIDATES)
        .map(|n| ("--prefix ", &*groups.all[n].name, members(n)));
    let candidate = |(flag, name, objects): (_, _, Vec<_>)| Candidate {
        arguments: format!("{flag}{}", quoted(name)),
        loads: loads_of(objects.iter().copied(), groups, placement, nodes),
        objects,
    };
    singles.chain(prefixes).filter(|group| can_be_pinned(group.1)).map(candidate).collect()
}

fn loads_of(
    objects: impl Iterator<Item = ObjectId>,
    groups: &Groups,
    placement: &Placement,
    nodes: usize,
) -> Vec<f64> {
    let mut loads = vec![0.0; nodes];
    objects.for_each(|object| loads[placement.home(object)] += groups.bytes[object.index()] as f64);
    loads
}

/// The candidate, and the node to pin it to.
fn best_move(candidates: &[Candidate], loads: &[f64]) -> Option<(usize, usize)> {
    let cost = |loads: &[f64]| loads.iter().map(|load| load * load).sum::<f64>();
    let moves = (0..candidates.len())
        .flat_map(|candidate| (0..loads.len()).map(move |node| (candidate, node)));
    let costs = moves.map(|(candidate, node)| {
        (cost(&candidates[candidate].moved(loads, node)), (candidate, node))
    });
    costs
        .min_by(|a, b| a.0.total_cmp(&b.0))
        .filter(|best| best.0 < (1.0 - WORTHWHILE) * cost(loads))
        .map(|best| best.1)
}

impl Candidate {
    fn moved(&self, loads: &[f64], to: usize) -> Vec<f64> {
        let mut after: Vec<_> = loads.iter().zip(&self.loads).map(|(all, own)| all - own).collect();
        after[to] += self.loads.iter().sum::<f64>();
        after
    }
}

/// For a shell. Paths come from clients.
fn quoted(text: &str) -> String {
    if text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c)) {
        text.to_owned()
    } else {
        format!("'{}'", text.replace('\'', r"'\''"))
    }
}
