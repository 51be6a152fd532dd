//! Whether this node may trust what it stored before it was last away: stopped, or frozen.
//!
//! Marks may have been published meanwhile. Until the node has read them from its peers, which is a
//! catch-up, everything that it requested earlier is in doubt. That doubt is never sent to a peer.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{Absences, CATCH_UP_TIMEOUT},
};
use shoal_storage::DataDir;
use tokio::{
    sync::Notify,
    time::{sleep, timeout},
};
use tracing::{info, warn};

use super::Invalidator;
use crate::model::Record;

/// How often the node notes that it is running.
pub(crate) const HEARTBEAT: Duration = Duration::from_millis(100);
/// Shorter than the silence after which a purge passes a node over.
const STALL: Duration = Duration::from_millis(600);
const SAVE_RETRY: Duration = Duration::from_secs(2);
/// Holds the catch-ups that are overdue.
const FILE: &str = "overdue.json";

pub(super) struct Trust {
    /// Entries requested up to this time are in doubt. It is `absences`' own, for hits to read.
    doubt: AtomicU64,
    heartbeat: AtomicU64,
    absences: Mutex<Absences<NodeId>>,
    changed: Notify,
}

impl Trust {
    /// Blocks.
    pub(super) fn new(
        dir: &DataDir,
        now: Stamp,
        remembered: impl IntoIterator<Item = NodeId>,
    ) -> Self {
        // Without the file, a member that is still down causes all its doubt over again.
        let saved = dir.read(FILE).ok().flatten();
        let overdue = saved.and_then(|json| serde_json::from_slice(&json).ok()).unwrap_or_default();
        Self {
            doubt: now.0.into(),
            heartbeat: now.0.into(),
            absences: Mutex::new(Absences::new(now, remembered, overdue)),
            changed: Notify::new(),
        }
    }

    /// A request may run before the heartbeat does after a stall, so it checks for one itself.
    pub(super) fn doubt(&self, now: Stamp) -> Stamp {
        let stalled = now.since(Stamp(self.heartbeat.load(SeqCst))) > STALL;
        if stalled { now } else { Stamp(self.doubt.load(SeqCst)) }
    }

    pub(super) fn is_doubting(&self) -> bool {
        self.doubt.load(SeqCst) != Stamp::NEVER.0
    }

    pub(super) fn is_caught_up(&self, now: Stamp) -> bool {
        self.doubt(now) == Stamp::NEVER && self.absences.lock().is_caught_up()
    }

    /// Whether `peer` must be asked, and has not been since a catch-up began.
    pub(super) fn awaits(&self, peer: NodeId) -> bool {
        self.absences.lock().awaits(peer)
    }

    fn change(&self, change: impl FnOnce(&mut Absences<NodeId>)) {
        let mut absences = self.absences.lock();
        change(&mut absences);
        let doubt = absences.doubt().0;
        if self.doubt.swap(doubt, SeqCst) != doubt {
            self.changed.notify_waiters();
        }
    }
}

impl Invalidator {
    /// Waits for a catch-up that doubts entries requested at `requested`, unless it is overdue.
    pub(crate) async fn catch_up_for(&self, requested: Stamp) {
        loop {
            let changed = self.trust.changed.notified();
            let now = self.clock.now();
            let doubt = self.trust.doubt(now);
            if doubt < requested {
                return;
            }
            if now.since(doubt) >= CATCH_UP_TIMEOUT {
                // Setting the catch-up aside may lift the doubt, and the heartbeat is yet to do so.
                return self.review_absences();
            }
            let _ = timeout(HEARTBEAT, changed).await;
        }
    }

    /// Waits for any catch-up, unless it is overdue.
    pub(crate) async fn catch_up(&self) {
        self.catch_up_for(Stamp::LONG_AGO).await;
    }

    /// Whether `record` is in a doubt that a catch-up may yet lift.
    pub(crate) fn awaits_catch_up(&self, record: &Record) -> bool {
        record.requested <= self.trust.doubt(self.clock.now()) && !self.is_dead(record)
    }

    /// The names of the members that are down, and without which some entries stay in doubt.
    pub(crate) fn missed_members(&self) -> Vec<String> {
        let view = self.cluster.membership.view();
        let awaited: Vec<_> = self.trust.absences.lock().awaited().collect();
        let missed = view.peers.iter().filter(|peer| !peer.is_up() && awaited.contains(&peer.id));
        missed.filter(|_| self.trust.is_doubting()).map(|peer| peer.profile.name.clone()).collect()
    }

    /// Catch-ups that are overdue doubt the entries that were requested up to this time.
    pub(crate) fn overdue_doubt(&self) -> Option<Stamp> {
        Some(self.trust.absences.lock().overdue_doubt()).filter(|&until| until != Stamp::NEVER)
    }

    /// Every entry that was requested up to `time` has been revalidated, or is gone.
    pub(crate) fn note_none_doubted_until(&self, time: Stamp) {
        self.trust.change(|absences| absences.note_none_until(time));
    }

    /// Notes each [`HEARTBEAT`] that the node is running. Never returns.
    ///
    /// If its own timer is late, the node was stalled and may have missed purges, so it catches up.
    pub(crate) async fn watch_for_stalls(&self) {
        // The start has its own catch-up, and may well have taken long.
        let mut is_first = true;
        loop {
            let now = self.clock.now();
            let view = self.cluster.membership.view();
            let away = now.since(Stamp(self.trust.heartbeat.load(SeqCst)));
            if away > STALL && !is_first && view.live_peers().next().is_some() {
                warn!(?away, "this node was stalled; catching up on invalidations");
                let peers = view.live_peers().map(|peer| peer.id);
                self.trust.change(|absences| absences.begin(now, peers));
                self.has_work.notify_one();
            }
            // Only now, so that a request sees either the stall or the catch-up that it has begun.
            self.trust.heartbeat.store(now.0, SeqCst);
            self.review_absences();
            is_first = false;
            sleep(HEARTBEAT).await;
        }
    }

    /// Keeps the list of overdue catch-ups on disk. Never returns.
    pub(crate) async fn save_overdue_catch_ups(&self) {
        let mut saved = self.trust.absences.lock().overdue().to_vec();
        loop {
            sleep(HEARTBEAT).await;
            let overdue = self.trust.absences.lock().overdue().to_vec();
            if overdue != saved {
                let json = serde_json::to_vec(&overdue).unwrap_or_default();
                match self.files.save(FILE, json).await {
                    Ok(()) => saved = overdue,
                    Err(_) => sleep(SAVE_RETRY).await,
                }
            }
        }
    }

    /// This node has every mark that `peer` had at `asked`.
    pub(super) fn note_all_read(&self, peer: NodeId, peer_is_caught_up: bool, asked: Stamp) {
        self.trust.absences.lock().read_all_of(peer, peer_is_caught_up, asked);
        self.review_absences();
    }

    fn review_absences(&self) {
        if self.trust.absences.lock().is_caught_up() {
            return;
        }
        let view = self.cluster.membership.glance();
        // A silent peer counts as down: gossip would only take longer to say the same.
        let live = view.live_peers().map(|peer| peer.id);
        let live: Vec<_> = live.filter(|&id| self.cluster.is_responsive(id)).collect();
        self.trust.change(|absences| {
            let was_caught_up = absences.is_caught_up();
            absences.review(self.clock.now(), &live, |id| view.member(id).is_some());
            if absences.is_caught_up() && !was_caught_up && !view.peers.is_empty() {
                info!("caught up on invalidations");
            }
        });
    }
}
