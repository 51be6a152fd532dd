//! Invalidation: drives the ledger of marks, and says what they mean for an entry.
//!
//! The ledger, in `shoal-policy`, decides. This layer gives it the time, saves its rows and carries
//! its exchanges to the peers. It never touches the store: the cache asks it for verdicts, and
//! applies them.

mod delivery;
mod exchange;
mod journal;
mod peer;
mod reconcile;
mod recovery;
mod sweeps;
mod trust;
mod verdicts;
mod writes;

use std::sync::{Arc, atomic::AtomicU64};

use arc_swap::ArcSwap;
use dashmap::DashMap;
use journal::LedgerJournal;
use parking_lot::Mutex;
use peer::Peer;
pub(crate) use recovery::SavedLedger;
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{Ledger, Mark, Marks, VersionVector},
};
pub(crate) use sweeps::{SweepHold, SweepSchedule};
use tokio::sync::Notify;
pub(crate) use trust::HEARTBEAT;
use trust::Trust;
pub(crate) use writes::{DELIVERY_TIME, Write};

use crate::{
    base::{clock::Clock, lifecycle::Lifecycle, state_files::StateFiles},
    cluster::Cluster,
    site::LiveSettings,
};

pub(crate) struct Invalidator {
    ledger: Mutex<Ledger>,
    /// The ledger's own, for look-ups that do not take its lock.
    marks: Arc<Marks>,
    journal: LedgerJournal,
    trust: Trust,
    peers: DashMap<NodeId, Arc<Peer>>,
    /// Wakes delivery: a wait has begun, or there is something to send.
    has_work: Notify,
    /// What new [`SweepHold`]s count a reference to.
    generation: ArcSwap<()>,
    /// The number of the store's repairs that have been acted on.
    repairs: AtomicU64,
    cluster: &'static Cluster,
    files: &'static StateFiles,
    settings: &'static LiveSettings,
    clock: &'static Clock,
    lifecycle: &'static Lifecycle,
}

impl Invalidator {
    pub(crate) fn new(
        saved: SavedLedger,
        cluster: &'static Cluster,
        files: &'static StateFiles,
        settings: &'static LiveSettings,
        clock: &'static Clock,
        lifecycle: &'static Lifecycle,
    ) -> Self {
        let SavedLedger { ledger, journal, trust } = saved;
        Self {
            marks: ledger.marks().clone(),
            ledger: Mutex::new(ledger),
            journal,
            trust,
            peers: DashMap::new(),
            has_work: Notify::new(),
            generation: ArcSwap::default(),
            repairs: AtomicU64::new(0),
            cluster,
            files,
            settings,
            clock,
            lifecycle,
        }
    }

    /// The marks that were logged last, newest first.
    pub(crate) fn latest(&self, count: usize) -> Vec<(Mark, Stamp)> {
        self.ledger.lock().latest(count)
    }

    pub(crate) fn vector(&self) -> VersionVector {
        self.ledger.lock().vector()
    }

    pub(crate) fn report(&self) -> shoal_api::Invalidation {
        let ledger = self.ledger.lock();
        shoal_api::Invalidation {
            marks: self.marks.selectors() as u64,
            waiting: ledger.waiting() as u64,
            published: ledger.published().0,
            catching_up: self.trust.is_doubting(),
        }
    }
}
