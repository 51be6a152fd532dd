//! Purges, and the account of who has applied one.

use std::sync::atomic::Ordering::SeqCst;

use http::StatusCode;
use shoal_api::{PurgeOutcome, PurgeRequest, PurgeTarget};
use shoal_policy::invalidation::{Delay, Mark, Selector, Strength};

use super::{
    locate::{ResolvedUrl, site_named},
    routes::bad_request,
    status::by_name,
};
use crate::{node::Node, refusal::HttpError, site::Site};

const MAX_SELECTOR: usize = 64 << 10;

pub(super) async fn purge(
    node: &'static Node,
    request: PurgeRequest,
) -> Result<PurgeOutcome, HttpError> {
    // A stop waits for this purge to reach the peers. A later one would stay in this node's journal.
    let _running = node.tasks.token();
    if node.is_stopping.load(SeqCst) {
        return Err(HttpError::new(
            StatusCode::SERVICE_UNAVAILABLE,
            "this node is stopping; ask another",
        ));
    }
    let (settings, site) = (node.settings.load_full(), request.site.as_deref());
    let chosen = match site {
        Some(name) => std::slice::from_ref(site_named(&settings, name)?),
        None => settings.sites.all(),
    };
    let names = chosen.iter().map(|site| site.name.clone());
    let mut tti = settings.config.tti.0;
    let selectors = match request.target {
        PurgeTarget::Url(text) | PurgeTarget::Tag(text) | PurgeTarget::Prefix(text)
            if text.trim().is_empty() || text.len() > MAX_SELECTOR =>
        {
            return Err(bad_request("a URL, tag or prefix must have 1 to 65,536 bytes"));
        }
        PurgeTarget::Url(url) => {
            let ResolvedUrl { site, target, .. } =
                ResolvedUrl::resolve(&settings, &url, site)?.canonical();
            tti = site.terms(&target).tti;
            vec![Selector::Url { site: site.name.clone(), target }]
        }
        PurgeTarget::Prefix(prefix) => {
            let ResolvedUrl { site, target, .. } = ResolvedUrl::resolve(&settings, &prefix, site)?;
            vec![Selector::Prefix { site: site.name.clone(), prefix: target }]
        }
        PurgeTarget::Tag(tag) => {
            names.map(|site| Selector::Tag { site, tag: tag.trim().into() }).collect()
        }
        PurgeTarget::All if site.is_none() => vec![Selector::All],
        PurgeTarget::All => {
            names.map(|site| Selector::Prefix { site, prefix: String::new() }).collect()
        }
    };
    Ok(apply(node, selectors, request.soft, if request.delayed { tti } else { Default::default() })
        .await)
}

pub(crate) async fn purge_url(
    node: &'static Node,
    site: &Site,
    target: &str,
    soft: bool,
) -> PurgeOutcome {
    let selector = Selector::Url { site: site.name.clone(), target: target.to_owned() };
    apply(node, vec![selector], soft, Default::default()).await
}

async fn apply(
    node: &'static Node,
    selectors: Vec<Selector>,
    soft: bool,
    tti: std::time::Duration,
) -> PurgeOutcome {
    // A node that has only just started would not know whom to name as pending.
    node.joined().await;
    let strength = if soft { Strength::Soft } else { Strength::Hard };
    let marks = selectors.into_iter().map(|selector| Mark { selector, strength }).collect();
    let delay = Delay { tti, max_writes: None, applies_here: true };
    let applied = node.invalidator.delay(node, marks, delay, node.clock.now()).await;

    outcome(node, &applied)
}

/// A change is durable on the nodes in `applied`.
pub(super) fn outcome(node: &Node, applied: &[shoal_membership::NodeId]) -> PurgeOutcome {
    let (view, mut outcome) = (node.membership.view(), PurgeOutcome::default());
    for member in by_name(&view) {
        let list =
            if applied.contains(&member.id) { &mut outcome.applied } else { &mut outcome.pending };
        list.push(member.profile.name.clone());
    }
    outcome
}
