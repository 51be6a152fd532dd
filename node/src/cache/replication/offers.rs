//! Lazy duplication: a hit offers the object to its other owner, which pulls it if it lacks it.

use std::{
    collections::{HashMap, hash_map::Entry},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use shoal_membership::NodeId;
use shoal_storage::{Key, VariantId};
use tokio::{sync::mpsc, time::sleep};
use tracing::debug;

use crate::{
    base::{codec::Appended, metrics::METRICS},
    cache::{Cache, variant::CachedVariant},
    model::{CacheRequest, MAX_INLINE, Offer, OfferReply, Pace, Record, Version},
};

const QUEUE_LENGTH: usize = 16_384;
const AT_ONCE: usize = 32;
/// A peer with a full disk must not be offered the object on every hit.
const RETRY_PAUSE: Duration = Duration::from_millis(250);

/// The offers that hits have asked for.
pub(crate) struct OfferQueue {
    queue: mpsc::Sender<QueuedOffer>,
    /// `cluster.copy_interval` in microseconds, so that a hit need not load the settings.
    interval: AtomicU64,
}

/// The other end of an [`OfferQueue`].
pub(crate) struct QueuedOffers(mpsc::Receiver<QueuedOffer>);

struct QueuedOffer {
    key: Key,
    variant: VariantId,
    record: Arc<Record>,
}

/// The versions that are being offered, each with the offer that is to follow.
type UnderWay = HashMap<(Key, Version), Option<QueuedOffer>>;

impl OfferQueue {
    pub(crate) fn new() -> (Self, QueuedOffers) {
        let (queue, queued) = mpsc::channel(QUEUE_LENGTH);
        (Self { queue, interval: AtomicU64::new(0) }, QueuedOffers(queued))
    }

    pub(crate) fn set_interval(&self, interval: Duration) {
        self.interval.store(interval.as_micros() as u64, Relaxed);
    }
}

impl Cache {
    pub(crate) fn offer_after_hit(
        &self,
        request: &CacheRequest,
        variant: VariantId,
        record: &Arc<Record>,
    ) {
        if record.offer.count_hit(request.arrived, self.offer_interval(request)) {
            self.queue_offer(request.key, variant, record);
        }
    }

    /// If the queue is full, the entry's next hit tries again.
    pub(crate) fn queue_offer(&self, key: Key, variant: VariantId, record: &Arc<Record>) {
        // A peer that comes changes the placement, and the next hit is due again.
        if !self.cluster.has_live_peer() {
            return;
        }
        let offer = QueuedOffer { key, variant, record: record.clone() };
        if self.offers.queue.try_send(offer).is_err() {
            record.offer.reset();
            METRICS.offers_dropped.add(1);
        }
    }

    /// For a use that is no hit. Each offer of a revalidated entry would send its record again.
    pub(crate) fn offer_if_due(&self, request: &CacheRequest, cached: &CachedVariant) {
        if cached.record.offer.claim(request.arrived, self.offer_interval(request)) {
            self.queue_offer(request.key, cached.variant, &cached.record);
        }
    }

    /// Sends the offers that hits have queued. Never returns.
    pub(crate) async fn send_offers(&self, QueuedOffers(mut queued): QueuedOffers) {
        let offers = stream::poll_fn(|cx| queued.poll_recv(cx));
        let under_way = Mutex::default();
        offers.for_each_concurrent(AT_ONCE, |offer| self.offer_in_turn(offer, &under_way)).await;
    }

    /// Returns when the peer has stored the entry, or has failed to.
    pub(crate) async fn offer(
        &self,
        to: NodeId,
        key: Key,
        variant: VariantId,
        record: &Record,
        pace: Pace,
    ) -> OfferReply {
        let requested = self.clock.age_of_request(record.requested, self.clock.now());
        // The store counts uses with some delay, and the record only while it is in memory.
        let uses = self.disks.of(&key).store.uses_of(&key).unwrap_or(0).max(record.offer.hits());
        let offer = Offer {
            from: self.cluster.id,
            key,
            variant,
            version: record.version(),
            requested,
            pace,
            uses: Appended(Some(uses)),
        };
        let answer = self.cluster.offer(to, offer).await;
        debug!(target = record.meta.target, %to, ?answer, "offered a copy");
        let reply = answer.unwrap_or(OfferReply::Failed);
        // Larger bodies are paced as they are read.
        if let OfferReply::Pulled(bytes @ ..=MAX_INLINE) = reply {
            self.cluster.pace(pace, bytes).await;
        }
        reply
    }

    /// An offer from before the last change of placement may have gone to another node.
    fn offer_interval(&self, request: &CacheRequest) -> Duration {
        let interval = Duration::from_micros(self.offers.interval.load(Relaxed));
        interval.min(request.arrived.since(self.placement.changed_at()))
    }

    /// A burst of hits queues several offers of one version. Sent at once, each would start a copy.
    async fn offer_in_turn(&self, offer: QueuedOffer, under_way: &Mutex<UnderWay>) {
        let version = (offer.key, offer.record.version());
        let mut next = match under_way.lock().entry(version) {
            Entry::Occupied(mut waiting) => return drop(waiting.insert(Some(offer))),
            Entry::Vacant(free) => {
                free.insert(None);
                Some(offer)
            }
        };
        while let Some(offer) = next {
            self.offer_to_keepers(offer).await;
            let mut under_way = under_way.lock();
            next = under_way.remove(&version).flatten();
            if next.is_some() {
                under_way.insert(version, None);
            }
        }
    }

    async fn offer_to_keepers(&self, QueuedOffer { key, variant, record }: QueuedOffer) {
        let view = self.cluster.membership.view();
        let Some(place) = self.placement.of_record(&key, &record) else { return };
        let keepers = place.keepers(&view).iter().map(|keeper| keeper.id).collect();
        let mut has_failed = false;
        for peer in recipients(self.cluster.id, keepers) {
            METRICS.offers.add(1);
            has_failed |=
                self.offer(peer, key, variant, &record, Pace::Copy).await == OfferReply::Failed;
        }
        if has_failed {
            sleep(RETRY_PAUSE).await;
            record.offer.reset();
        }
    }
}

/// A keeper offers to all the others. A copy elsewhere, as of a spread object, needs only one beside it.
fn recipients(me: NodeId, mut keepers: Vec<NodeId>) -> Vec<NodeId> {
    if !keepers.contains(&me) {
        keepers.truncate(1);
    }
    keepers.retain(|&keeper| keeper != me);
    keepers
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_keeper_offers_to_the_other_keepers_and_any_other_node_to_the_first() {
        for (me, expected) in [(1, &[2, 3][..]), (2, &[1, 3]), (4, &[1])] {
            let peers = recipients(NodeId(me), [1, 2, 3].map(NodeId).into());
            assert_eq!(peers.iter().map(|id| id.0).collect::<Vec<_>>(), expected);
        }
    }
}
