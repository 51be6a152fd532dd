//! Whether this node may trust what it stored before it was last away: stopped, or frozen.

use std::{
    ops::ControlFlow,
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
use crate::{
    cache::{Record, Scanned, scan},
    disk_threads::{blocking, saving},
    node::Node,
};

const HEARTBEAT: Duration = Duration::from_millis(100);
/// Shorter than the silence after which a purge passes a node over.
const STALL: Duration = Duration::from_millis(600);
/// How often the store is searched for entries that an overdue catch-up still doubts.
const SEARCH_INTERVAL: Duration = Duration::from_secs(2);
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

    pub(super) fn has_read(
        &self,
        peer: NodeId,
        peer_is_caught_up: bool,
        asked: Stamp,
        node: &Node,
    ) {
        self.absences.lock().read_all_of(peer, peer_is_caught_up, asked);
        self.review(node);
    }

    fn review(&self, node: &Node) {
        if self.absences.lock().is_caught_up() {
            return;
        }
        let view = node.membership.glance();
        // A silent peer counts as down: gossip would only take longer to say the same.
        let answers =
            |id: &NodeId| node.membership.link(*id).is_some_and(|link| link.is_responsive());
        let live: Vec<_> = view.live_peers().map(|peer| peer.id).filter(answers).collect();
        self.change(|absences| {
            let was_caught_up = absences.is_caught_up();
            absences.review(node.clock.now(), &live, |id| view.member(id).is_some());
            if absences.is_caught_up() && !was_caught_up && !view.peers.is_empty() {
                info!("caught up on invalidations");
            }
        });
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
    /// Waits for a catch-up that puts `record` in doubt, unless that has taken too long already.
    pub(crate) async fn settled(&self, node: &Node, record: &Record) {
        self.caught_up_for(node, record.requested).await;
    }

    pub(crate) async fn caught_up_for(&self, node: &Node, requested: Stamp) {
        loop {
            let changed = self.trust.changed.notified();
            let now = node.clock.now();
            let doubt = self.trust.doubt(now);
            if doubt < requested {
                return;
            } else if now.since(doubt) >= CATCH_UP_TIMEOUT {
                // Setting the catch-up aside may lift the doubt, and the heartbeat is yet to do so.
                return self.trust.review(node);
            }
            let _ = timeout(HEARTBEAT, changed).await;
        }
    }

    /// Whether `record` is in a doubt that a catch-up may yet lift.
    pub(crate) fn awaits_catch_up(&self, node: &Node, record: &Record) -> bool {
        record.requested <= self.trust.doubt(node.clock.now()) && !self.is_dead(node, record)
    }

    /// The names of the members that are down, and without which some entries stay in doubt.
    pub(crate) fn missed_members(&self, node: &Node) -> Vec<String> {
        let view = node.membership.view();
        let awaited: Vec<_> = self.trust.absences.lock().awaited().collect();
        let missed = view.peers.iter().filter(|peer| !peer.is_up() && awaited.contains(&peer.id));
        missed.filter(|_| self.trust.is_doubting()).map(|peer| peer.profile.name.clone()).collect()
    }

    /// As [`Self::missed_members`], but only once a catch-up has had its time.
    pub(crate) async fn doubt_needs(&self, node: &'static Node) -> Option<String> {
        self.caught_up_for(node, Stamp::LONG_AGO).await;
        let _ = timeout(SEARCH_INTERVAL, self.end_needless_doubt(node)).await;
        Some(self.missed_members(node).join(" and ")).filter(|names| !names.is_empty())
    }

    /// Ends the doubt of overdue catch-ups if all that they doubted is revalidated or gone.
    async fn end_needless_doubt(&self, node: &'static Node) {
        let until = self.trust.absences.lock().overdue_doubt();
        if until == Stamp::NEVER {
            return;
        }
        let is_doubted = move |record: &Record| {
            record.requested <= until && !node.invalidator.is_dead(node, record)
        };
        let visit = move |listing: &shoal_storage::Listing<Record>| match is_doubted(&listing.meta)
        {
            true => ControlFlow::Break(()),
            false => ControlFlow::Continue(()),
        };
        let any_in_memory = move || {
            node.cache.forget_local(is_doubted);
            node.store
                .all_in_memory()
                .any(|object| object.entries.iter().any(|entry| is_doubted(&entry.meta)))
        };
        if scan(node, || false, visit).await == Scanned::All && !blocking(any_in_memory).await {
            self.trust.change(|absences| absences.note_none_until(until));
        }
    }
}

/// Notices that the node has been stalled, by its own timer being late, and starts a catch-up.
pub(crate) async fn keep_watch(node: &'static Node) {
    let invalidator = &node.invalidator;
    let trust = &invalidator.trust;
    let mut is_first = true;
    loop {
        let now = node.clock.now();
        let view = node.membership.view();
        let away = now.since(Stamp(trust.heartbeat.load(SeqCst)));
        if away > STALL && !is_first && view.live_peers().next().is_some() {
            warn!(?away, "this node was stalled; catching up on invalidations");
            trust.change(|absences| absences.begin(now, view.live_peers().map(|peer| peer.id)));
            invalidator.news.notify_one();
        }
        trust.heartbeat.store(now.0, SeqCst);
        trust.review(node);
        invalidator.notice_repairs(node);
        is_first = false;
        sleep(HEARTBEAT).await;
    }
}

/// Keeps the overdue catch-ups on disk, and ends their doubt once it applies to nothing.
pub(crate) async fn track_overdue(node: &'static Node) {
    let invalidator = &node.invalidator;
    let searching = async {
        loop {
            sleep(SEARCH_INTERVAL).await;
            invalidator.end_needless_doubt(node).await;
        }
    };
    let keeping = async {
        let mut saved = invalidator.trust.absences.lock().overdue().to_vec();
        loop {
            sleep(HEARTBEAT).await;
            let overdue = invalidator.trust.absences.lock().overdue().to_vec();
            if overdue != saved {
                let json = serde_json::to_vec(&overdue).unwrap_or_default();
                match saving(move || node.dir.write(FILE, &json)).await {
                    Ok(Ok(())) => saved = overdue,
                    _ => sleep(SEARCH_INTERVAL).await,
                }
            }
        }
    };
    tokio::join!(searching, keeping);
}
