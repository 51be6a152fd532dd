//! `members`, `status` and `locate`.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use shoal_api::{ByteSize, CrowdState, Location, Member, NodeStatus, Report, State, Status};

use crate::{
    api::Api,
    origins::origin_table,
    output::{Output, list, percent, roughly, table},
};

pub(crate) async fn members(api: &Api, out: Output) -> Result<()> {
    let members: Vec<Member> = api.get("/v1/members", &[]).await?;
    let total = members.iter().fold(0, |total: u64, member| total.saturating_add(member.weight));
    let rows =
        members.iter().cloned().map(|Member { name, id, state, http, peer, zone, weight }| {
            [
                name,
                state.to_string(),
                http,
                peer.to_string(),
                zone.unwrap_or("-".into()),
                percent(weight, total),
                id,
            ]
        });
    out.show(&members, table(["NAME", "STATE", "HTTP", "PEER", "ZONE", ">WEIGHT", "ID"], rows))
}

pub(crate) async fn status(api: &Api, out: Output) -> Result<()> {
    let status: Status = api.get("/v1/status", &[]).await?;
    let rows = status.nodes.iter().map(|node @ NodeStatus { member, lag, report }| {
        let cell = |show: fn(&Report) -> String| report.as_ref().map_or("-".to_owned(), show);
        [
            member.name.clone(),
            state(node),
            cell(|report| roughly(report.uptime_seconds)),
            cell(|report| report.objects.to_string()),
            cell(|report| {
                format!("{} / {}", ByteSize(report.disk_used), ByteSize(report.disk_size))
            }),
            cell(|report| ByteSize(report.memory_used).to_string()),
            cell(|report| report.counters.requests.to_string()),
            cell(|report| percent(report.counters.hits, report.counters.requests)),
            lag.map_or("-".to_owned(), |lag| lag.to_string()),
            cell(|report| report.version.clone()),
        ]
    });
    let headings = [
        "NAME",
        "STATE",
        ">UP",
        ">OBJECTS",
        ">DISK",
        ">MEMORY",
        ">REQUESTS",
        ">HITS",
        ">LAG",
        "VERSION",
    ];
    let mut parts =
        vec![table(headings, rows), origin_table(&status), warnings(&status), slow_paths(&status)];
    parts.retain(|lines| !lines.is_empty());
    out.show(&status, parts.join(&String::new()))
}

pub(crate) fn warnings(status: &Status) -> Vec<String> {
    let of_node = |node: &NodeStatus| {
        let silent = ["it does not answer".to_owned()];
        let warnings = node.report.as_ref().map_or(&silent[..], |report| &report.warnings);
        warnings
            .iter()
            .map(|warning| format!("{}: {warning}", node.member.name))
            .collect::<Vec<_>>()
    };
    status.nodes.iter().flat_map(of_node).chain(crowds(status)).collect()
}

fn slow_paths(status: &Status) -> Vec<String> {
    let of_node = |node: &NodeStatus| {
        let notes = node.report.iter().flat_map(|report| &report.slow_paths);
        notes.map(|note| format!("{}: {note}", node.member.name)).collect::<Vec<_>>()
    };
    status.nodes.iter().flat_map(of_node).collect()
}

fn crowds(status: &Status) -> impl Iterator<Item = String> {
    let views = || status.nodes.iter().filter_map(|node| Some(&node.report.as_ref()?.crowd));
    let state = views().map(|view| view.state).max().filter(|&state| state != CrowdState::Normal);
    let spread = views().flat_map(|view| &view.spread).collect::<BTreeSet<_>>();
    let spread: BTreeMap<_, _> =
        spread.into_iter().map(|object| ((&object.site, &object.path), object.nodes)).collect();
    let spread = spread.into_iter().map(|((site, path), nodes)| {
        format!("bursting: {path} of {site}, served by {nodes} of the nodes")
    });
    state.map(|state| format!("flash crowd: {state}")).into_iter().chain(spread)
}

pub(crate) async fn locate(api: &Api, out: Output, url: &str, site: Option<&str>) -> Result<()> {
    let location: Location = api.get("/v1/locate", &[("url", Some(url)), ("site", site)]).await?;
    let lines = [
        format!("primary    {}", location.primary),
        format!("secondary  {}", list(location.secondary.as_slice())),
        format!("holders    {}", list(&location.holders)),
    ];
    out.show(&location, lines)
}

/// A node's state, with its health if it is alive and unwell.
pub(crate) fn state(node: &NodeStatus) -> String {
    match node.report.as_ref().and_then(|report| report.health.cause) {
        Some(_) if node.member.state == State::Alive => "saturated".to_owned(),
        _ => node.member.state.to_string(),
    }
}
