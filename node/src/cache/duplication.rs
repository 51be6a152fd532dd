//! Lazy duplication: a hit offers the object to its other owner, which pulls it if it lacks it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use shoal_membership::NodeId;
use shoal_policy::{Age, Stamp, duplication::Pacer};
use shoal_storage::{Key, VariantId};
use tokio::sync::mpsc;
use tracing::debug;

use super::{CacheRequest, Offer, OfferReply, Record, copy::INLINE};
use crate::{
    metrics::METRICS,
    node::Node,
    peer::{self, Pace},
};

const QUEUE: usize = 16_384;
const AT_ONCE: usize = 32;

pub(crate) struct Duplicator {
    queue: mpsc::Sender<Pending>,
    interval: AtomicU64,
    /// When placement last changed. Offers from before may have gone to another node.
    reshuffled: AtomicU64,
    pacers: [Mutex<Pacer>; 2],
}

pub(crate) struct Pending {
    key: Key,
    variant: VariantId,
    record: Arc<Record>,
}

impl Duplicator {
    pub(crate) fn new() -> (Self, mpsc::Receiver<Pending>) {
        let (queue, pending) = mpsc::channel(QUEUE);
        let (interval, reshuffled, pacers) = Default::default();
        (Self { queue, interval, reshuffled, pacers }, pending)
    }

    pub(crate) fn set_interval(&self, interval: Duration) {
        self.interval.store(interval.as_micros() as u64, Relaxed);
    }

    pub(crate) fn placement_changed(&self, now: Stamp) {
        self.reshuffled.store(now.0, Relaxed);
    }

    pub(super) fn after_hit(&self, ask: &CacheRequest, variant: VariantId, record: &Arc<Record>) {
        let interval = Duration::from_micros(self.interval.load(Relaxed));
        let since_reshuffle = ask.arrived.since(Stamp(self.reshuffled.load(Relaxed)));
        if record.offer.claim(ask.arrived, interval.min(since_reshuffle)) {
            self.enqueue(ask.key, variant, record);
        }
    }

    pub(super) fn enqueue(&self, key: Key, variant: VariantId, record: &Arc<Record>) {
        if self.queue.try_send(Pending { key, variant, record: record.clone() }).is_err() {
            record.offer.reset();
            METRICS.offers_dropped.add(1);
        }
    }

    /// Waits until `bytes` more may be sent at this pace.
    pub(crate) async fn pace(&self, node: &Node, pace: Pace, bytes: u64) {
        let (pacer, rate) = match pace {
            Pace::Client => return,
            Pace::Copy => (&self.pacers[0], node.settings.load().config.cluster.copy_bandwidth.0),
            Pace::HandOver(rate) => (&self.pacers[1], rate),
        };
        let wait = pacer.lock().book(bytes, rate, node.clock.now());
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
    }
}

/// Sends the offers that hits have queued.
pub(crate) async fn send_offers(node: &'static Node, mut pending: mpsc::Receiver<Pending>) {
    let send = |Pending { key, variant, record }| async move {
        let view = node.membership.view();
        let Some(place) = node.place_of(&key, &record) else { return };
        let (mut others, mut has_failed) = (place.keepers(&view), false);
        // A copy elsewhere, as of a spread object, needs only one beside it.
        let wanted =
            if others.iter().any(|keeper| keeper.id == node.id) { others.len() } else { 1 };
        others.retain(|keeper| keeper.id != node.id);
        for other in others.into_iter().take(wanted) {
            METRICS.offers.add(1);
            has_failed |= offer(node, other.id, key, variant, &record, Pace::Copy).await
                == OfferReply::Failed;
        }
        if has_failed {
            // Not at once: a peer with a full disk must not be sent the object on every hit.
            tokio::time::sleep(Duration::from_millis(250)).await;
            record.offer.reset();
        }
    };
    stream::poll_fn(|cx| pending.poll_recv(cx)).for_each_concurrent(AT_ONCE, send).await;
}

/// Returns when the peer has stored the entry, or has failed to.
pub(super) async fn offer(
    node: &'static Node,
    to: NodeId,
    key: Key,
    variant: VariantId,
    record: &Record,
    pace: Pace,
) -> OfferReply {
    let requested = Age::of_request(record.requested, node.clock.now(), node.clock.steady_since);
    let offer =
        Offer { from: node.id, key, variant, version: record.facts.version, requested, pace };
    let answer = peer::offer(node, to, offer).await;
    debug!(target = record.facts.target, %to, ?answer, "offered a copy");
    let uptake = answer.unwrap_or(OfferReply::Failed);
    // Larger bodies are paced as they are read.
    if let OfferReply::Pulled(bytes @ ..=INLINE) = uptake {
        node.duplicator.pace(node, pace, bytes).await;
    }
    uptake
}
