//! Handing every object to its new owner, hottest first.
//!
//! The node's role is all that a drain remembers. After a restart it begins again, and the owners
//! answer that they have most of it.

mod hand_over;

use std::time::Duration;

use futures_util::{StreamExt, stream};
use hand_over::{Conditions, HandOver, Handed, Round};
use parking_lot::Mutex;
use shoal_api::{Bandwidth, DrainProgress};
use shoal_membership::Role;
use shoal_storage::Key;
use tokio::{sync::Notify, time::sleep};
use tracing::info;

use super::{Cache, variant::CachedVariant};
use crate::{cluster::RoleNotSaved, model::Pace};

const AT_ONCE: usize = 16;
/// Lets the peers hear of the new role, and a failed owner recover.
const PAUSE: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(super) struct Drain {
    order: Mutex<Order>,
    progress: Mutex<DrainProgress>,
    ordered: Notify,
}

/// How the operator wants it done.
#[derive(Clone, Copy, Default)]
struct Order {
    is_forced: bool,
    bandwidth: Option<Bandwidth>,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum DrainError {
    #[error("it is the last node that owns keys; add another first, or give --force")]
    NoHeir,
    /// With the names of the members that are down.
    #[error(
        "it cannot tell which of its objects were purged while it was stopped, because {} is down; \
         start or remove that, or give --force to hand them over for revalidation",
        .0.join(" and ")
    )]
    InDoubt(Vec<String>),
    /// The drain has begun all the same.
    #[error(transparent)]
    NotSaved(#[from] RoleNotSaved),
}

impl Cache {
    pub(crate) async fn begin_drain(
        &'static self,
        is_forced: bool,
        bandwidth: Option<Bandwidth>,
    ) -> Result<(), DrainError> {
        if !is_forced {
            if !self.has_heir() {
                return Err(DrainError::NoHeir);
            }
            let awaited = self.members_that_doubt_awaits().await;
            if !awaited.is_empty() {
                return Err(DrainError::InDoubt(awaited));
            }
        }
        *self.drain.order.lock() = Order { is_forced, bandwidth };
        if self.cluster.role() != Role::Draining {
            *self.drain.progress.lock() = DrainProgress::default();
        }
        let saved = self.cluster.take_role(Role::Draining).await;
        self.drain.ordered.notify_one();
        Ok(saved?)
    }

    /// `None` while the node owns keys.
    pub(crate) fn drain_progress(&self) -> Option<DrainProgress> {
        let role = self.cluster.role();
        (!role.owns_keys())
            .then(|| DrainProgress { done: role == Role::Drained, ..*self.drain.progress.lock() })
    }

    /// Hands the objects over whenever the node's role is to drain. Never returns.
    pub(crate) async fn drain_when_told(&'static self) {
        self.lifecycle.joined().await;
        let is_draining = || self.cluster.role() == Role::Draining;
        let mut changes = self.cluster.membership.changes();
        loop {
            if !is_draining() {
                self.drain.ordered.notified().await;
                continue;
            }
            let called_off = async { while changes.changed().await.is_ok() && is_draining() {} };
            tokio::select! {
                DrainProgress { objects, bytes, .. } = self.hand_over_all() => {
                    info!(objects, bytes, "drained; this node is safe to stop");
                    // Unsaved, it only means that the drain runs again after a restart.
                    let _ = self.cluster.take_role(Role::Drained).await;
                }
                () = called_off => {}
            }
        }
    }

    async fn hand_over_all(&'static self) -> DrainProgress {
        let mut hand_over = HandOver::default();
        let publish = |hand_over: &HandOver| *self.drain.progress.lock() = hand_over.progress;
        let conditions = |is_recovering| Conditions {
            has_heir: self.has_heir(),
            is_forced: self.drain.order.lock().is_forced,
            is_recovering,
        };
        loop {
            publish(&hand_over);
            sleep(PAUSE).await;
            // Before the disk is asked, so that a hung one cannot hold up a forced drain.
            if conditions(false).end_the_drain() {
                return hand_over.progress;
            }
            let listing = self.disks.bulk(|| (self.disks.hottest_first(), self.disks.stats()));
            let Ok((keys, stats)) = listing.await else { continue };
            let round = hand_over.begin_round(keys, conditions(stats.recovering));
            publish(&hand_over);
            let keys = match round {
                Round::Offer(keys) => keys,
                Round::Wait => continue,
                Round::Done => return hand_over.progress,
            };

            // What is in doubt would have to be revalidated, so a catch-up should end first if it can.
            self.invalidator.catch_up().await;
            let offers =
                stream::iter(keys).map(|key| async move { (key, self.hand_over(key).await) });
            let mut offers = offers.buffer_unordered(AT_ONCE);
            while let Some((key, handed)) = offers.next().await {
                hand_over.note(key, handed);
                publish(&hand_over);
            }
            hand_over.end_round();
        }
    }

    async fn hand_over(&'static self, key: Key) -> Handed {
        let disk = self.disks.of(&key);
        let Ok(object) = disk.threads.read(move || disk.store.inspect(&key)).await else {
            return Handed::Refused;
        };
        let mut handed = Handed::Nothing;
        for entry in object.iter().flat_map(|object| &object.entries) {
            let Some(place) = self.placement.of_record(&key, &entry.meta) else { continue };
            let order = *self.drain.order.lock();
            let must_wait = !order.is_forced && self.invalidator.awaits_catch_up(&entry.meta);
            let owner =
                place.owners(&self.cluster.membership.glance()).first().map(|owner| owner.id);
            let Some(owner) = owner.filter(|_| !must_wait) else { return Handed::Refused };

            let Bandwidth(rate) =
                order.bandwidth.unwrap_or(self.settings.load().config.cluster.drain_bandwidth);
            let reply =
                self.offer(owner, key, entry.variant, &entry.meta, Pace::HandOver(rate)).await;
            handed = handed.and(reply, CachedVariant::stored(key, entry).content.size_here());
            if handed == Handed::Refused {
                break;
            }
        }
        handed
    }

    fn has_heir(&self) -> bool {
        self.cluster.membership.glance().live_peers().any(|peer| peer.profile.role.owns_keys())
    }
}
