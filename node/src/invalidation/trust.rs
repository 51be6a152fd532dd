//! Whether this node may trust what it stored before it was last away: stopped, or frozen.

use std::{
    sync::atomic::{AtomicU64, Ordering::SeqCst},
    time::Duration,
};

use parking_lot::Mutex;
use shoal_membership::{NodeId, View};
use shoal_policy::{Stamp, invalidation::CatchUp};
use tokio::sync::Notify;
use tracing::{info, warn};

use super::Invalidator;
use crate::{cache::Record, node::Node};

const HEARTBEAT: Duration = Duration::from_millis(100);
/// Shorter than the silence after which a purge passes a node over.
const STALL: Duration = Duration::from_millis(600);
/// How long requests wait for a catch-up before they revalidate instead.
const PATIENCE: Duration = Duration::from_secs(2);

pub(super) struct Trust {
    /// Entries requested up to this time are in doubt.
    doubt: AtomicU64,
    heartbeat: AtomicU64,
    catch_up: Mutex<Option<CatchUp<NodeId>>>,
    changed: Notify,
}

impl Trust {
    pub(super) fn new(now: Stamp, remembered: impl IntoIterator<Item = NodeId>) -> Self {
        Self {
            doubt: now.0.into(),
            heartbeat: now.0.into(),
            catch_up: Mutex::new(Some(CatchUp::new(now, remembered))),
            changed: Notify::new(),
        }
    }

    /// A request may run before the heartbeat does after a stall, so it checks for one itself.
    pub(super) fn doubt(&self, now: Stamp) -> Stamp {
        let stalled = now.since(Stamp(self.heartbeat.load(SeqCst))) > STALL;
        if stalled { now } else { Stamp(self.doubt.load(SeqCst)) }
    }

    pub(super) fn is_caught_up(&self) -> bool {
        self.doubt.load(SeqCst) == Stamp::NEVER.0
    }

    /// Whether `peer` must be asked, and has not been since the catch-up began.
    pub(super) fn awaits(&self, peer: NodeId) -> bool {
        self.catch_up.lock().as_ref().is_some_and(|catch_up| !catch_up.has_read(peer))
    }

    pub(super) fn has_read(
        &self,
        peer: NodeId,
        peer_is_caught_up: bool,
        asked: Stamp,
        node: &Node,
    ) {
        if let Some(catch_up) = &mut *self.catch_up.lock() {
            catch_up.read_all_of(peer, peer_is_caught_up, asked);
        }
        self.review(node);
    }

    fn review(&self, node: &Node) {
        let mut catch_up = self.catch_up.lock();
        let view = node.membership.glance();
        // A silent peer counts as down: gossip would only take longer to say the same.
        let answers =
            |id: &NodeId| node.membership.link(*id).is_some_and(|link| link.is_responsive());
        let live = view.live_peers().map(|peer| peer.id).filter(answers);
        if catch_up.take_if(|it| it.is_complete(live, |id| view.member(id).is_some())).is_some() {
            self.doubt.store(Stamp::NEVER.0, SeqCst);
            self.changed.notify_waiters();
            if !view.peers.is_empty() {
                info!("caught up on invalidations");
            }
        }
    }

    fn begin_anew(&self, now: Stamp, view: &View) {
        let mut catch_up = self.catch_up.lock();
        let awaited = catch_up.iter().flat_map(CatchUp::awaited);
        let expected: Vec<_> = awaited.chain(view.live_peers().map(|peer| peer.id)).collect();
        *catch_up = Some(CatchUp::new(now, expected));
        self.doubt.store(now.0, SeqCst);
    }
}

impl Invalidator {
    /// Waits for a catch-up that puts `record` in doubt, unless that has taken too long already.
    pub(crate) async fn settled(&self, node: &Node, record: &Record) {
        self.caught_up_for(node, record.requested).await;
    }

    pub(crate) async fn caught_up_for(&self, node: &Node, requested: Stamp) {
        loop {
            let (changed, now) = (self.trust.changed.notified(), node.clock.now());
            let doubt = self.trust.doubt(now);
            if doubt < requested || now.since(doubt) >= PATIENCE {
                return;
            }
            let _ = tokio::time::timeout(HEARTBEAT, changed).await;
        }
    }

    /// The members without whose word the catch-up cannot end.
    pub(crate) fn awaited(&self) -> Vec<NodeId> {
        self.trust.catch_up.lock().iter().flat_map(CatchUp::awaited).collect()
    }
}

/// Beats the heart, and starts a catch-up whenever it has missed too many beats.
pub(crate) async fn keep_watch(node: &'static Node) {
    let (invalidator, mut first) = (&node.invalidator, true);
    let trust = &invalidator.trust;
    loop {
        let (now, view) = (node.clock.now(), node.membership.view());
        let away = now.since(Stamp(trust.heartbeat.load(SeqCst)));
        if away > STALL && !first && view.live_peers().next().is_some() {
            warn!(?away, "this node was stalled; catching up on invalidations");
            trust.begin_anew(now, &view);
            invalidator.news.notify_one();
        }
        trust.heartbeat.store(now.0, SeqCst);
        trust.review(node);
        first = false;
        tokio::time::sleep(HEARTBEAT).await;
    }
}
