//! Setting, lifting and listing pins.

use std::time::{Duration, SystemTime};

use shoal_api::{Pin, PinRequest, PurgeOutcome};
use shoal_policy::crowd::{Pattern, Pins, Spread};

use super::{
    locate::ResolvedUrl,
    members::{conflict, find},
    purge::outcome,
    routes::bad_request,
};
use crate::{node::Node, refusal::HttpError};

const MAX_TARGET: usize = 2048;
const MAX_NODES: usize = 100;
const TIMEOUT: Duration = Duration::from_secs(5);

pub(super) async fn pin(
    node: &'static Node,
    request: PinRequest,
) -> Result<PurgeOutcome, HttpError> {
    let spread = match (request.copies, &request.nodes[..]) {
        (Some(copies), []) => Spread::Copies(copies),
        (None, nodes) if (1..=MAX_NODES).contains(&nodes.len()) => {
            let names = nodes.iter().map(|name| find(node, name).map(|member| member.profile.name));
            Spread::Nodes(names.collect::<Result<_, _>>()?)
        }
        _ => return Err(bad_request(format!("give either `copies`, or 1 to {MAX_NODES} `nodes`"))),
    };
    set(node, pattern(node, &request)?, Some(spread)).await
}

pub(super) async fn unpin(
    node: &'static Node,
    request: PinRequest,
) -> Result<PurgeOutcome, HttpError> {
    let pattern = pattern(node, &request)?;
    if !node.crowds.pins.current().all().any(|(pinned, _)| *pinned == pattern) {
        return Err(conflict(format!(
            "{} has no pin of its own; `shoalctl pin` lists them",
            request.url
        )));
    }
    set(node, pattern, None).await
}

pub(super) fn list(node: &Node) -> Vec<Pin> {
    let describe = |(pattern, spread): (&Pattern, &Spread)| {
        let (copies, nodes) = match spread.clone() {
            Spread::Copies(copies) => (Some(copies), Vec::new()),
            Spread::Nodes(nodes) => (None, nodes),
        };
        let path = node.settings.load().sites.path_of(&pattern.site, &pattern.target);
        Pin { site: pattern.site.clone(), path, prefix: pattern.is_prefix, copies, nodes }
    };
    node.crowds.pins.current().all().map(describe).collect()
}

fn pattern(node: &Node, request: &PinRequest) -> Result<Pattern, HttpError> {
    let named = ResolvedUrl::resolve(&node.settings.load(), &request.url, request.site.as_deref())?;
    let ResolvedUrl { site, target, .. } = if request.prefix { named } else { named.canonical() };
    match target.len() {
        ..=MAX_TARGET => Ok(Pattern { site: site.name.clone(), target, is_prefix: request.prefix }),
        _ => Err(bad_request(format!(
            "a pin's path may have {MAX_TARGET} bytes; pin a prefix of it"
        ))),
    }
}

async fn set(
    node: &'static Node,
    pattern: Pattern,
    spread: Option<Spread>,
) -> Result<PurgeOutcome, HttpError> {
    node.joined().await;
    let wall = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
    let set = |pins: &mut Pins| pins.set(pattern, spread, wall);
    node.crowds.pins.change(node, set).await.map_err(conflict)?;
    let peers = node.membership.view().live_peers().map(|peer| peer.id).collect();
    let mut applied = node.crowds.tell(node, peers, TIMEOUT).await;
    applied.push(node.id);
    Ok(outcome(node, &applied))
}
