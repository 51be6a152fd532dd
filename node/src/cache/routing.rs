//! The entry node's part: an answer from what it holds itself, or else the way to the key's owners.

use std::sync::Arc;

use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    cache::{Usable, displaces},
    invalidation::{Bar, Epoch, Verdict},
};
use tracing::debug;

use super::{Cache, candidate::Candidate, variant::Content};
use crate::{
    base::metrics::{METRICS, Tier},
    cluster::{PeerError, Relayed},
    message::cache_status::{Fate, Outcome},
    model::{Audience, Basis, CacheRequest, CacheResponse, Referral},
};

/// Peers that are tried before this node fetches by itself.
const MAX_PEERS: usize = 3;

/// Where a referral has led.
enum Followed {
    Here(CacheResponse),
    Relayed(Relayed),
}

impl Cache {
    /// Answers from anywhere in the cluster. A transfer that a node's failure cuts goes on from another.
    pub(crate) async fn get(&'static self, request: Arc<CacheRequest>) -> CacheResponse {
        self.lifecycle.joined().await;
        let mut response = self.route(request.clone()).await;
        self.make_resumable(request, &mut response);
        response
    }

    /// Counts a request that came in at `entry`, and says if another node should send its body.
    pub(crate) fn refer(
        &self,
        request: &CacheRequest,
        response: &CacheResponse,
        entry: NodeId,
    ) -> Option<Referral> {
        self.crowds.refer(request, response, entry, || self.largest_body(&request.key))
    }

    pub(super) async fn route(&'static self, mut request: Arc<CacheRequest>) -> CacheResponse {
        let disk = self.disks.of(&request.key);
        let mut peers = self.peers_to_ask(&request, !disk.is_hung());
        if peers.is_empty() && self.cluster.has_live_peer() {
            // As for a peer's request, the next owner takes over if this one is full or its disk hangs.
            if !self.leaves_to_next_owner(&request).await {
                let here = Box::pin(self.get_here_or_redirect(request.clone()));
                if let Ok(response) = disk.threads.unless_hung(here).await {
                    return response;
                }
            }
            peers = self.peers_to_ask(&request, false);
            Arc::make_mut(&mut request).silent_peers.push(self.cluster.id);
        }
        if peers.is_empty()
            || request.audience == Audience::Referred
            || self.locks.is_unshareable(&request)
        {
            return self.get_here_or_redirect(request).await;
        }
        let here = self.best_of(&self.look_up(request.key).await, &request);
        let reason = match &here {
            Ok(copy) if copy_suffices(copy, &request) => {
                return self.get_here_or_redirect(request).await;
            }
            Ok(copy) => copy.forward_reason(),
            Err(reason) => *reason,
        };
        // Only a reload outdates a fresh copy. The owner may also have fetched a gap.
        let reloaded = here.ok().filter(|copy| copy.usable == Usable::NotForThisRequest);
        let reloaded = reloaded.map(|copy| copy.cached.record.requested);

        for peer in peers {
            match self.ask_owner(peer, &request).await {
                Ok(Followed::Here(response)) => return response,
                Ok(Followed::Relayed(relayed)) => {
                    self.learn_from(peer, &request, &relayed, reloaded).await;
                    let Relayed { message, tier, basis, .. } = relayed;
                    let outcome = Outcome::Forwarded { reason, status: None, fate: Fate::Relayed };
                    return CacheResponse { message, outcome, tier, basis };
                }
                Err(error) => {
                    debug!(%peer, %error, "passing over a peer");
                    METRICS.peer_failovers.add(1);
                    Arc::make_mut(&mut request).silent_peers.push(peer);
                }
            }
        }
        self.get_here_or_redirect(request).await
    }

    /// Whether this node is full and lacks the object, so that it would fetch it at every request.
    ///
    /// Only the first owner that is asked declines. If all are full, one must still do the fetching.
    pub(crate) async fn leaves_to_next_owner(&'static self, request: &CacheRequest) -> bool {
        let may_decline = self.disks.of(&request.key).is_full()
            && request.silent_peers.is_empty()
            && request.audience != Audience::Referred
            && self.cluster.has_live_peer();
        if !may_decline {
            return false;
        }
        let here = self.best_of(&Box::pin(self.look_up(request.key)).await, request);
        !here.is_ok_and(|here| here.cached.content.parts().is_none())
    }

    fn peers_to_ask(&self, request: &CacheRequest, can_serve: bool) -> Vec<NodeId> {
        let view = self.cluster.membership.glance();
        if view.live_peers().next().is_none() {
            return Vec::new();
        }
        let owners = self.placement.of_request(request).owners(&view);
        let is_responsive = |id| self.cluster.is_responsive(id);
        owners_before(view.me.id, can_serve, owners.iter().map(|owner| owner.id), is_responsive)
    }

    async fn get_here_or_redirect(&'static self, request: Arc<CacheRequest>) -> CacheResponse {
        let response = self.get_here(request.clone()).await;
        let referral = self.refer(&request, &response, self.cluster.id);
        referral
            .and_then(|referral| self.crowds.redirect(&request, &response.basis, referral))
            .unwrap_or(response)
    }

    async fn ask_owner(
        &'static self,
        owner: NodeId,
        request: &CacheRequest,
    ) -> Result<Followed, PeerError> {
        let relayed = self.ask_peer(owner, request).await?;
        match relayed.referral {
            None => Ok(Followed::Relayed(relayed)),
            Some(referral) => {
                Box::pin(self.follow_referral(owner, request, &relayed.basis, referral)).await
            }
        }
    }

    /// `owner` has sent only the head of its answer, and has named the node for the rest.
    async fn follow_referral(
        &'static self,
        owner: NodeId,
        request: &CacheRequest,
        basis: &Basis<Stamp>,
        referral: Referral,
    ) -> Result<Followed, PeerError> {
        if let Some(redirect) = self.crowds.redirect(request, basis, referral) {
            return Ok(Followed::Here(redirect));
        }
        let request = CacheRequest { audience: Audience::Referred, ..request.clone() };
        if referral.to == self.cluster.id {
            return Ok(Followed::Here(self.get_here(request.into()).await));
        }
        if referral.to != owner
            && let Ok(relayed) = self.ask_peer(referral.to, &request).await
        {
            return Ok(Followed::Relayed(relayed));
        }
        self.ask_peer(owner, &request).await.map(Followed::Relayed)
    }

    /// The owner judges its own entries. But it may lack a mark that this node or this client has.
    async fn ask_peer(&self, peer: NodeId, request: &CacheRequest) -> Result<Relayed, PeerError> {
        let invalidator = self.invalidator;
        let mut told = Bar::default();
        let mut has_reconciled = false;
        loop {
            // Read first: the owner must have had those marks when it judged its entry.
            let acknowledged = invalidator.acknowledged_by(peer);
            let relayed = self.cluster.fetch(peer, request, told).await?;
            let Basis::Entry { requested, tags, .. } = &relayed.basis else { return Ok(relayed) };
            let beyond = |epoch| invalidator.bar_beyond(request, tags, epoch);
            let mut bar = beyond(acknowledged);
            // Times of update are capped at the request's arrival, so this cannot go on for long.
            if bar.verdict(*requested) == Verdict::Live || told.max(bar) == told {
                return Ok(relayed);
            }
            // Sent as marks, they keep their selectors and their times. A bar is the last resort.
            if !has_reconciled && bar != beyond(Epoch::ALL_LOGGED) {
                has_reconciled = true;
                invalidator.reconcile(peer).await;
                bar = beyond(invalidator.acknowledged_by(peer));
            }
            told = told.max(bar);
        }
    }

    /// `reloaded` is the time of request of a fresh copy here that the client would not take.
    async fn learn_from(
        &'static self,
        peer: NodeId,
        request: &CacheRequest,
        relayed: &Relayed,
        reloaded: Option<Stamp>,
    ) {
        let message = &relayed.message;
        match relayed.basis {
            Basis::Unshareable => self.locks.note_unshareable(request, self.clock.now()),
            Basis::Entry { .. } if relayed.tier.is_hit() => {
                self.note_relayed_hit(peer, request, message)
            }
            _ => {}
        }
        // A 206 or a 304 that the owner has made from an entry stands for that entry.
        let is_successor = match relayed.basis {
            Basis::Entry { .. } => message.status().as_u16() < 500,
            _ => displaces(message.status(), message.headers(), &request.rules.storage),
        };
        if relayed.tier == Tier::Origin && is_successor {
            self.local.forget(&request.key);
            // A client that reloaded must not get the older copy on its next request.
            if let Some(requested) = reloaded {
                self.remove_where(request.key, move |record| record.requested == requested).await;
            }
        }
    }
}

/// Whether a copy on a node that is not the first owner can answer as well as that owner would.
fn copy_suffices(copy: &Candidate, request: &CacheRequest) -> bool {
    let content = &copy.cached.content;
    // A copy that is arriving gets no further than its source, and only the owner can fetch ahead.
    let may_be_far_ahead = matches!(content, Content::Arriving(_))
        && request.audience != Audience::Nobody
        && request.range().is_some();
    copy.usable == Usable::Yes && content.parts().is_none() && !may_be_far_ahead
}

/// The owners that rank above this node and are not known to be silent. If it cannot serve, it ranks last.
fn owners_before(
    me: NodeId,
    can_serve: bool,
    owners: impl Iterator<Item = NodeId>,
    is_responsive: impl Fn(NodeId) -> bool,
) -> Vec<NodeId> {
    let above = owners.take_while(|&id| id != me || !can_serve);
    above.filter(|&id| id != me && is_responsive(id)).take(MAX_PEERS).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_node_asks_the_first_three_responsive_owners_that_rank_above_it() {
        for (me, can_serve, silent, asked) in [
            (1, true, 0, &[][..]),
            (2, true, 0, &[1]),
            (2, true, 1, &[]),
            (5, true, 0, &[1, 2, 3]),
            (5, true, 2, &[1, 3, 4]),
            (2, false, 0, &[1, 3, 4]),
            (9, true, 0, &[1, 2, 3]),
        ] {
            let peers =
                owners_before(NodeId(me), can_serve, (1..=5).map(NodeId), |id| id.0 != silent);
            assert_eq!(peers.iter().map(|id| id.0).collect::<Vec<_>>(), asked, "node {me}");
        }
    }
}
