//! Looking for an object on the peers that may hold it, before the origin is asked.

use std::sync::Arc;

use futures_util::{Stream, StreamExt, future, stream::FuturesUnordered};

use super::peer_entry::PeerEntry;
use crate::{
    cache::{Cache, candidate::Candidate, download::Supplier, variant::CachedVariant},
    model::{CacheRequest, Pace, VariantSelector},
};

/// Peers that are asked, all at once.
const MAX_LOOKS: usize = 8;

/// A peer's entry, which is now stored here or is arriving.
pub(in crate::cache) struct PeerCopy {
    pub(in crate::cache) candidate: Candidate,
    /// The peer's member of `Cache-Status`.
    pub(in crate::cache) credit: Arc<str>,
}

/// Ranks the entries that peers have. Trust counts for more than wholeness.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
struct Merit {
    is_trusted: bool,
    is_whole: bool,
}

impl Cache {
    /// Takes over the first entry that is trusted and whole, or else the best of the rest.
    ///
    /// A node that has a `stale` one takes only an entry that can answer.
    pub(in crate::cache) async fn copy_from_peers(
        &'static self,
        request: &Arc<CacheRequest>,
        stale: Option<&CachedVariant>,
    ) -> Option<PeerCopy> {
        let mut entries = self.entries_of_peers(request, request.selector());
        let mut best: Option<(Merit, PeerEntry, Candidate)> = None;
        while let Some(theirs) = entries.next().await {
            if request.selects(&theirs.record, theirs.variant)
                && let Some(copy) = self.prepare_copy(&theirs)
                && let Some(candidate) = self.judge(request, copy)
                && (stale.is_none() || candidate.can_answer())
            {
                let is_whole = theirs.supplier().is_none_or(|supplier| supplier.is_whole());
                let merit = Merit { is_trusted: !candidate.is_doubtful(), is_whole };
                if best.as_ref().is_none_or(|(best, ..)| merit > *best) {
                    best = Some((merit, theirs, candidate));
                }
                if merit.is_trusted && merit.is_whole {
                    break;
                }
            }
        }
        let (_, theirs, mut candidate) = best?;
        candidate.cached = match stale.filter(|old| old.record.version() == theirs.record.version())
        {
            Some(old) => self.renew(old, theirs.record.clone(), theirs.variant).await,
            None => self.adopt(candidate.cached, Some(request.clone()), Pace::Client).await,
        };
        Some(PeerCopy { candidate, credit: theirs.credit })
    }

    /// A peer that has chunks which `ours` lacks.
    pub(in crate::cache) async fn find_supplier(
        &'static self,
        request: &CacheRequest,
        ours: &CachedVariant,
    ) -> Option<Supplier> {
        let mut entries = self.entries_of_peers(request, VariantSelector::Variant(ours.variant));
        while let Some(theirs) = entries.next().await {
            if let Some(supplier) = theirs.supplier()
                && self.have_same_bytes(&theirs, ours)
                && !supplier.parts_beyond(&ours.content.present()).is_empty()
            {
                return Some(supplier);
            }
        }
        None
    }

    /// What the likely holders have, as they answer.
    fn entries_of_peers(
        &'static self,
        request: &CacheRequest,
        wanted: VariantSelector,
    ) -> impl Stream<Item = PeerEntry> + Unpin + use<> {
        let view = self.cluster.membership.view();
        let holders = self.placement.of_request(request).likely_holders(&view);
        let peers =
            holders.iter().map(|member| member.id).filter(|id| !request.silent_peers.contains(id));
        let looks: FuturesUnordered<_> = peers
            .take(MAX_LOOKS)
            .map(|peer| self.entry_of_peer(peer, request.key, wanted.clone()))
            .collect();
        looks.filter_map(|answer| future::ready(answer.ok().flatten()))
    }
}
