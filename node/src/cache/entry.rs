//! The entry node's part: an answer from what it holds itself, or else the way to the key's owners.

use std::sync::Arc;

use shoal_membership::NodeId;
use shoal_policy::{
    cache::{Usable, displaces},
    invalidation::{Bar, Epoch, Verdict},
};
use tracing::debug;

use super::{
    Basis, CacheRequest, CacheResponse, Content, Fate, ForwardReason, Lookup, Outcome, Record,
    owner, resume,
};
use crate::{
    crowd::{Audience, Referral},
    disk_threads::{is_hung, writing},
    metrics::{METRICS, Tier},
    node::Node,
    peer,
};

/// Peers that are tried before this node fetches by itself.
const MAX_PEERS: usize = 3;

/// Answers from anywhere in the cluster. A transfer that a node's failure cuts goes on from another.
pub(crate) async fn answer(node: &'static Node, ask: Arc<CacheRequest>) -> CacheResponse {
    node.joined().await;
    let (mut answer, relayed) = route(node, ask.clone()).await;
    resume::protect(node, ask, &mut answer, relayed);
    answer
}

/// Also says whether the answer comes from a peer.
pub(super) async fn route(
    node: &'static Node,
    mut ask: Arc<CacheRequest>,
) -> (CacheResponse, bool) {
    let peers = peers_before_me(node, &ask);
    if peers.is_empty()
        || ask.audience == Audience::Referred
        || node.cache.flights.is_unshareable(&ask)
    {
        return (answer_here(node, ask).await, false);
    }
    let holdings = Lookup::of(node, ask.key).await;
    let here = holdings.best(node, &ask);
    // A copy that is arriving gets no further than its source, and only the owner can fetch ahead.
    let may_be_far = ask.audience != Audience::Nobody && ask.range().is_some();
    let suffices = |content: &Content| {
        content.parts().is_none() && !(may_be_far && matches!(content, Content::Arriving(_)))
    };
    let why = match &here {
        Ok(copy) if copy.usable == Usable::Yes && suffices(&copy.held.content) => {
            return (answer_here(node, ask).await, false);
        }
        Ok(copy) if copy.usable == Usable::NotForThisRequest => ForwardReason::Request,
        Ok(_) => ForwardReason::Stale,
        Err(why) => *why,
    };

    for peer in peers {
        let relayed = match ask_peer(node, peer, &ask).await {
            Ok((answer, Some(referral))) => {
                match Box::pin(follow(node, &ask, &answer, peer, referral)).await {
                    Followed::Here(answer) => return (answer, false),
                    Followed::Relayed(relayed) => relayed,
                }
            }
            other => other.map(|(answer, _)| answer),
        };
        match relayed {
            Ok(mut answer) => {
                // Only a reload outdates a fresh copy. The owner may also have fetched a gap.
                let reloaded = here.ok().filter(|copy| copy.usable == Usable::NotForThisRequest);
                learn_from(node, peer, &ask, &answer, reloaded.map(|copy| copy.held.record)).await;
                let handling = Outcome::Forwarded { why, status: None, fate: Fate::Passed("peer") };
                node.signature.sign(answer.response.headers_mut(), handling);
                return (answer, true);
            }
            Err(error) => {
                debug!(%peer, %error, "passing over a peer");
                METRICS.peer_failovers.add(1);
                Arc::make_mut(&mut ask).silent.push(peer);
            }
        }
    }
    (answer_here(node, ask).await, false)
}

async fn answer_here(node: &'static Node, ask: Arc<CacheRequest>) -> CacheResponse {
    let answer = owner::answer(node, ask.clone()).await;
    let referral = node.crowds.refer(node, &ask, &answer, node.id);
    referral.and_then(|referral| redirect(node, &ask, &answer, referral)).unwrap_or(answer)
}

fn redirect(
    node: &Node,
    ask: &CacheRequest,
    answer: &CacheResponse,
    referral: Referral,
) -> Option<CacheResponse> {
    ask.redirect.as_ref().filter(|_| referral.by_redirect)?.to(node, referral.to, ask, answer)
}

enum Followed {
    Here(CacheResponse),
    Relayed(Result<CacheResponse, peer::Failure>),
}

/// `owner` has sent only the head of its answer, and has named the node for the rest.
async fn follow(
    node: &'static Node,
    ask: &CacheRequest,
    head: &CacheResponse,
    owner: NodeId,
    referral: Referral,
) -> Followed {
    if let Some(redirect) = redirect(node, ask, head, referral) {
        return Followed::Here(redirect);
    }
    let ask = CacheRequest { audience: Audience::Referred, ..ask.clone() };
    if referral.to == node.id {
        return Followed::Here(owner::answer(node, ask.into()).await);
    }
    if referral.to != owner
        && let Ok((answer, _)) = ask_peer(node, referral.to, &ask).await
    {
        return Followed::Relayed(Ok(answer));
    }
    Followed::Relayed(ask_peer(node, owner, &ask).await.map(|(answer, _)| answer))
}

/// The owners that rank above this node, and are not known to be silent.
///
/// A node whose disk hangs ranks last.
fn peers_before_me(node: &Node, ask: &CacheRequest) -> Vec<NodeId> {
    let view = node.membership.glance();
    if view.live_peers().next().is_none() {
        return Vec::new();
    }
    let owners = node.place(ask).owners(&view).into_iter().map(|member| member.id);
    let answers = |id: &NodeId| node.membership.link(*id).is_some_and(|link| link.is_responsive());
    owners.take_while(|&id| id != view.me.id || is_hung()).filter(answers).take(MAX_PEERS).collect()
}

/// The owner judges its own entries. But it may lack a mark that this node or this client has.
async fn ask_peer(
    node: &'static Node,
    peer: NodeId,
    ask: &CacheRequest,
) -> Result<(CacheResponse, Option<Referral>), peer::Failure> {
    let invalidator = &node.invalidator;
    let mut told = Bar::default();
    let mut has_reconciled = false;
    loop {
        // Read first: the owner must have had those marks when it judged its entry.
        let acknowledged = invalidator.acknowledged_by(node, peer);
        let (answer, referral) = peer::fetch(node, peer, ask, told).await?;
        let Basis::Entry { requested, tags } = &answer.basis else { return Ok((answer, referral)) };
        let beyond = |epoch| invalidator.bar_beyond(ask, tags, epoch);
        let mut bar = beyond(acknowledged);
        // Times of update are capped at the request's arrival, so this cannot go on for long.
        if bar.verdict(*requested) == Verdict::Live || told.max(bar) == told {
            return Ok((answer, referral));
        }
        // Sent as marks, they keep their selectors and their times. A bar is the last resort.
        if !has_reconciled && bar != beyond(Epoch::ALL_LOGGED) {
            has_reconciled = true;
            invalidator.reconcile(node, peer).await;
            bar = beyond(invalidator.acknowledged_by(node, peer));
        }
        told = told.max(bar);
    }
}

async fn learn_from(
    node: &'static Node,
    peer: NodeId,
    ask: &Arc<CacheRequest>,
    answer: &CacheResponse,
    copy: Option<Arc<Record>>,
) {
    match answer.basis {
        Basis::Unshareable => node.cache.flights.note_unshareable(ask, node.clock.now()),
        Basis::Entry { .. } if answer.tier.is_hit() => {
            node.cache.local.after_relay(node, peer, ask, answer)
        }
        _ => {}
    }
    let response = &answer.response;
    // A 206 or a 304 that the owner has made from an entry stands for that entry.
    let is_news = match answer.basis {
        Basis::Entry { .. } => response.status().as_u16() < 500,
        _ => displaces(response.status(), response.headers(), &ask.terms.storage),
    };
    if answer.tier == Tier::Origin && is_news {
        node.cache.local.forget(&ask.key);
        // A client that reloaded must not get the older copy on its next request.
        if let Some(old) = copy {
            let (key, requested) = (ask.key, old.requested);
            let _ = writing(move || node.store.remove(&key, |it| it.requested == requested)).await;
        }
    }
}
