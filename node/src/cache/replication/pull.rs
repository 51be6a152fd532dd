//! Answering a peer's offer of an entry, by pulling whatever this node lacks of it.

use std::{ops::Range, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use shoal_membership::NodeId;
use shoal_policy::{Stamp, cache::Usable};
use shoal_storage::{CopyDecision, CopyRoom, ExpectedCopy, Key, OfferedCopy, Size};

use super::peer_entry::PeerEntry;
use crate::{
    base::metrics::METRICS,
    cache::{
        Cache,
        download::Download,
        variant::{CachedVariant, Content},
    },
    model::{Offer, OfferReply, Pace, Record, VariantSelector},
};

/// Times of request are estimates on the receiving node. Within this, two count as the same.
const SAME_TIME: Duration = Duration::from_millis(250);

impl Cache {
    /// Returns once the entry is stored here, or will not be.
    pub(crate) async fn take_offer(&'static self, offer: Offer) -> OfferReply {
        let lookup = self.look_up(offer.key).await;
        if self.disks.of(&offer.key).is_hung() {
            return OfferReply::Failed;
        }
        let ours = lookup.newest(|cached| cached.variant == offer.variant);
        if let Some(ours) = &ours
            && self.primary_elsewhere(&offer.key, &ours.record) == Some(offer.from)
        {
            self.disks.of(&offer.key).store.note_copy(&offer.key, offer.uses.0.unwrap_or(1));
        }
        let live =
            ours.as_ref().filter(|ours| self.usable_as_copy(&ours.record) == Some(Usable::Yes));
        if let Some(ours) = live.filter(|ours| ours.content.parts().is_none()) {
            let offered = offer.requested.request_time(self.clock.now());
            if is_as_new(ours.record.requested, offered, ours.record.version() == offer.version) {
                lookup.touch();
                return when_stored(ours).await;
            }
        }

        let theirs = match self
            .entry_of_peer(offer.from, offer.key, VariantSelector::Variant(offer.variant))
            .await
        {
            Ok(Some(theirs)) => theirs,
            Ok(None) => return OfferReply::Moot,
            Err(_) => return OfferReply::Failed,
        };
        if live.is_some() && theirs.record.needs_validation {
            return OfferReply::Had;
        }
        if self.is_only_other_keeper(offer.from, &offer.key, &theirs.record) {
            // The peer has it, so it need not be offered back.
            theirs.record.offer.claim(self.clock.now(), Duration::ZERO);
        }
        match ours.filter(|ours| self.have_same_bytes(&theirs, ours)) {
            Some(ours) => self.pull_missing_parts(&ours, &theirs, offer.pace).await,
            None => {
                self.pull(&theirs, &offer, lookup.all().all(|cached| cached.record.is_head_only))
                    .await
            }
        }
    }

    /// False for a peer that drains, or that has a spare copy. The object then needs one more.
    fn is_only_other_keeper(&self, peer: NodeId, key: &Key, record: &Record) -> bool {
        let Some(place) = self.placement.of_record(key, record) else { return false };
        let view = self.cluster.membership.glance();
        place.keepers(&view).iter().all(|keeper| keeper.id == self.cluster.id || keeper.id == peer)
    }

    /// Takes the peer's record for a body that is here, and the chunks of that which are not.
    async fn pull_missing_parts(
        &'static self,
        ours: &CachedVariant,
        theirs: &PeerEntry,
        pace: Pace,
    ) -> OfferReply {
        let cached = self.renew(ours, theirs.record.clone(), theirs.variant).await;
        let supplier = theirs.supplier().filter(|_| cached.content.parts().is_some());
        let Some(supplier) = supplier else { return when_stored(&cached).await };
        let missing = supplier.parts_beyond(&cached.content.present());
        if missing.is_empty() {
            return OfferReply::Had;
        }
        if let Some(refusal) = self.refusal_of(&cached, &missing) {
            return refusal;
        }
        let download = match &cached.content {
            Content::Bytes(_) => return OfferReply::Had,
            Content::Arriving(download) => Ok(download.clone()),
            Content::File(file) => Download::of_gaps(self, &cached, file).await,
        };
        let Ok(download) = download else { return OfferReply::Failed };
        download.supply_from(supplier);
        fetch_parts(&download, &missing, pace).await
    }

    /// Unless the object `is_new` here, it is taken in any case: it may replace an old version.
    async fn pull(&'static self, theirs: &PeerEntry, offer: &Offer, is_new: bool) -> OfferReply {
        let pace = offer.pace;
        let Some(copy) = self.prepare_copy(theirs) else { return OfferReply::Moot };
        let supplier = theirs.supplier();
        let parts =
            supplier.as_ref().map(|supplier| supplier.parts_beyond(&[])).unwrap_or_default();
        if let Some(refusal) = self.refusal_of(&copy, &parts) {
            return refusal;
        }
        let _expected = match is_new.then(|| self.expect_copy(&copy, &parts, offer)).transpose() {
            Ok(expected) => expected,
            Err(refusal) => return refusal,
        };
        let cached = self.adopt(copy, None, pace).await;
        match &cached.content {
            Content::Arriving(download)
                if !supplier.is_some_and(|supplier| supplier.is_whole()) =>
            {
                fetch_parts(download, &parts, pace).await
            }
            Content::Arriving(download) if !download.settled().await => OfferReply::Failed,
            // The disk has refused it, and a copy in memory is not one to count on.
            _ if !self.disks.of(&cached.key).store.may_hold(&cached.key) => OfferReply::Failed,
            content => OfferReply::Pulled(content.length().unwrap_or_default()),
        }
    }

    /// Asks the store whether a second copy is worth its room. `None` if it need not be asked.
    ///
    /// What a draining peer hands over may be the last copy.
    fn expect_copy(
        &self,
        copy: &CachedVariant,
        missing: &[Range<u64>],
        offer: &Offer,
    ) -> Result<Option<ExpectedCopy>, OfferReply> {
        let store = &self.disks.of(&copy.key).store;
        if offer.pace != Pace::Copy || self.primary_elsewhere(&copy.key, &copy.record).is_none() {
            return Ok(None);
        }
        let size = Size(copy.content.size_here() + size_of_parts(missing));
        let offered = OfferedCopy { size, uses: offer.uses.0.unwrap_or(1) };
        match store.consider_copy(copy.key, offered, self.room_for(&copy.record)) {
            CopyDecision::Take(expected) => Ok(Some(expected)),
            CopyDecision::Busy => Err(OfferReply::Failed),
            CopyDecision::Decline => {
                METRICS.copies_declined.add(1);
                Err(OfferReply::Moot)
            }
        }
    }

    /// What a copy evicts could not be fetched again from an origin that is failing. And until the
    /// classes have followed a change of placement, the victim may be an only copy.
    fn room_for(&self, record: &Record) -> CopyRoom {
        let settings = self.settings.load();
        let site = settings.sites.named(&record.meta.site);
        let failure = site.and_then(|site| site.origin.expected_failure(&record.meta.target));
        match failure.is_some() || self.are_classes_outdated() {
            true => CopyRoom::OnlyFree,
            false => CopyRoom::WithinBudget,
        }
    }

    fn primary_elsewhere(&self, key: &Key, record: &Record) -> Option<NodeId> {
        self.placement.of_record(key, record)?.primary_elsewhere(&self.cluster.membership.glance())
    }

    /// The reply if the body would not fit with these further parts.
    fn refusal_of(&self, cached: &CachedVariant, missing: &[Range<u64>]) -> Option<OfferReply> {
        let size = cached.content.size_here() + size_of_parts(missing);
        if size > self.largest_body(&cached.key) {
            return Some(OfferReply::TooLarge);
        }
        (!self.disks.of(&cached.key).has_room_for(size)).then_some(OfferReply::Failed)
    }
}

/// Whether an entry here, by its time of request, is the offered one or a later one.
fn is_as_new(ours: Stamp, offered: Stamp, is_same_version: bool) -> bool {
    ours > offered || (is_same_version && ours + SAME_TIME >= offered)
}

async fn when_stored(cached: &CachedVariant) -> OfferReply {
    match &cached.content {
        Content::Arriving(download) if !download.settled().await => OfferReply::Failed,
        _ => OfferReply::Had,
    }
}

async fn fetch_parts(download: &Arc<Download>, parts: &[Range<u64>], pace: Pace) -> OfferReply {
    for part in parts {
        let Ok(body) = download.clone().read(part.start, Some(part.end), None, pace).await else {
            return OfferReply::Failed;
        };
        if body.try_for_each(|_| std::future::ready(Ok(()))).await.is_err() {
            return OfferReply::Failed;
        }
    }
    if download.settled().await {
        OfferReply::Pulled(size_of_parts(parts))
    } else {
        OfferReply::Failed
    }
}

fn size_of_parts(parts: &[Range<u64>]) -> u64 {
    parts.iter().map(|part| part.end - part.start).sum()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_offer_is_needless_unless_it_is_later_than_an_estimate_can_be_off() {
        let ours = Stamp(10_000_000);
        for (offered, is_same_version, is_needless) in [
            (ours - SAME_TIME, false, true),
            (ours, false, false),
            (ours + SAME_TIME, true, true),
            (ours + 2 * SAME_TIME, true, false),
        ] {
            assert_eq!(is_as_new(ours, offered, is_same_version), is_needless, "{offered:?}");
        }
    }
}
