//! Getting every mark to every node: pushed when it is published, and repaired by version vector.

use std::{sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use rand::seq::IteratorRandom;
use serde::{Deserialize, Serialize};
use shoal_membership::{Boot, NodeId};
use shoal_policy::{
    Stamp,
    invalidation::{Aim, Epoch, Exchange, Ledger, LogId, Mark, Position, Progress, Seq, Trade},
};
use tokio::sync::OwnedMutexGuard;

use super::Invalidator;
use crate::{codec::Appended, metrics::METRICS, node::Node, peer};

const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
/// Exchanges with one peer in one go. Each carries a bounded share of what it lacks.
pub(super) const MAX_EXCHANGES: usize = 1024;

/// An exchange, and what else its sender has to say about itself.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MarkExchange {
    from: NodeId,
    exchange: Exchange,
    caught_up: bool,
    /// The sender's log and clock, by which the times in its cookies are read.
    log: LogId,
    clock: Stamp,
    /// In an answer: whether all the marks that the sender has are durable there.
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    is_saved: Appended<bool>,
}

/// What a peer has answered to one exchange. The marks that it brought have been taken in.
pub(super) struct Heard {
    pub(super) position: Position,
    pub(super) caught_up: bool,
    pub(super) is_saved: bool,
}

#[derive(Default)]
pub(super) struct Peer {
    /// Held while trading with it. Whoever waits for this often finds its marks delivered.
    pub(super) trading: Arc<tokio::sync::Mutex<()>>,
    pub(super) known: Mutex<Known>,
}

#[derive(Default)]
pub(super) struct Known {
    progress: Progress,
    /// How far it has saved this run's log. It may have applied more, in memory.
    saved: Progress,
    /// A life of the peer, and the epoch up to which it had every mark that is logged here.
    pub(super) acknowledged: Option<(Boot, Epoch)>,
    /// The next trade with it is a repair, whoever begins it.
    repair: bool,
    /// The life of the peer whose marks this node last had in full.
    boot: Option<Boot>,
    /// Its log, a time on its clock, and a time here that was no earlier.
    clock: Option<(LogId, Stamp, Stamp)>,
}

impl Invalidator {
    /// Answers a peer's exchange, once what that brought is durable or has proved not to be.
    ///
    /// An earlier release would take any answer to its marks for durable, so it may get none.
    pub(crate) async fn trade(
        &'static self,
        node: &'static Node,
        theirs: MarkExchange,
    ) -> Option<MarkExchange> {
        let position = theirs.exchange.position.clone();
        let needs_durable = theirs.is_saved.is_absent() && theirs.exchange.marks() > 0;
        self.take_in(node, theirs);
        // Made first, so that it speaks of no mark which arrives during the commit.
        let mut ours = self.gossip(node, |ledger, now| ledger.answer(&position, now));
        let is_saved = self.save(node).await;
        ours.is_saved = Appended(Some(is_saved));
        (is_saved || !needs_durable).then_some(ours)
    }

    /// Applies marks now and tells the peers. Returns the nodes where they are durable.
    pub(crate) async fn publish(
        &'static self,
        node: &'static Node,
        marks: Vec<Mark>,
    ) -> Vec<NodeId> {
        METRICS.invalidations.add(1);
        for mark in marks {
            self.ledger.lock().publish(mark, node.clock.now());
        }
        self.flush(node).await
    }

    /// Saves what is published and sends it to every live peer. Returns the nodes where it is durable.
    pub(crate) async fn flush(&'static self, node: &'static Node) -> Vec<NodeId> {
        let (_, seq) = self.own_head();
        let view = node.membership.view();
        let pushes = view.live_peers().map(|member| async move {
            let peer = self.peer(member.id);
            let turn = peer.trading.clone().lock_owned().await;
            if !peer.has_saved(seq) {
                self.trade_with(node, member.id, Aim::Push, turn).await;
            }
            peer.has_saved(seq).then_some(member.id)
        });
        let (peers, is_saved) = tokio::join!(join_all(pushes), self.save(node));
        peers.into_iter().flatten().chain(is_saved.then_some(node.id)).collect()
    }

    /// Ends every wait, as a node does before it stops.
    pub(crate) async fn flush_all(&'static self, node: &'static Node) {
        self.ledger.lock().end_all_waits();
        self.flush(node).await;
    }

    /// The latest time here that `time` on the clock of `log`'s node can have been.
    pub(super) fn translate(&self, log: LogId, time: Stamp) -> Option<Stamp> {
        if log == self.own_head().0 {
            return Some(time);
        }
        let (_, theirs, ours) =
            self.peers.iter().find_map(|p| p.known.lock().clock.filter(|c| c.0 == log))?;
        Some(ours + time.since(theirs) - theirs.since(time))
    }

    /// The marks that `peer` lacked when it was last heard from.
    pub(crate) fn lag_of(&self, peer: NodeId) -> Option<u64> {
        let progress = self.peers.get(&peer)?.known.lock().progress;
        progress.lag(&self.ledger.lock())
    }

    pub(super) fn own_head(&self) -> (LogId, Seq) {
        let ledger = self.ledger.lock();
        (ledger.own_log(), ledger.published())
    }

    pub(super) fn peer(&self, id: NodeId) -> Arc<Peer> {
        self.peers.entry(id).or_default().clone()
    }

    async fn trade_with(
        &'static self,
        node: &'static Node,
        id: NodeId,
        aim: Aim,
        _turn: OwnedMutexGuard<()>,
    ) {
        let (peer, boot) = (self.peer(id), node.membership.glance().member(id).map(|m| m.boot));
        let aim = if std::mem::take(&mut peer.known.lock().repair) { Aim::Repair } else { aim };
        let mut trade = Trade::new(aim, &self.ledger.lock());
        for _ in 0..MAX_EXCHANGES {
            let asked = node.clock.now();
            let mut progress = peer.known.lock().progress;
            let question = |ledger: &Ledger, now| trade.ask(ledger, progress, now);
            let Some(Heard { position, caught_up, is_saved }) =
                self.exchange_with(node, id, question).await
            else {
                return;
            };
            let outcome = trade.hear(&self.ledger.lock(), &mut progress, &position);
            if outcome.has_all {
                self.trust.has_read(id, caught_up, asked, node);
            }
            let mut known = peer.known.lock();
            known.progress = progress;
            if is_saved {
                known.saved = progress;
            }
            if outcome.has_all {
                known.boot = boot;
            }
            if outcome.done {
                return;
            }
        }
    }

    /// One question and its answer.
    pub(super) async fn exchange_with(
        &'static self,
        node: &'static Node,
        id: NodeId,
        ask: impl FnOnce(&Ledger, Stamp) -> Exchange,
    ) -> Option<Heard> {
        let boot = node.membership.glance().member(id)?.boot;
        let mut epoch = Epoch::NONE;
        let ours = self.gossip(node, |ledger, now| {
            epoch = ledger.marks().epoch();
            ask(ledger, now)
        });
        let asked_from = ours.exchange.position.clone();
        let theirs = peer::trade_marks(node, id, ours).await.ok()?;
        let heard = Heard {
            position: theirs.exchange.position.clone(),
            caught_up: theirs.caught_up,
            is_saved: theirs.is_saved.0.unwrap_or(true),
        };
        if heard.position.covers(&asked_from) {
            self.peer(id).known.lock().acknowledged = Some((boot, epoch));
        }
        if self.take_in(node, theirs) {
            self.save(node).await;
        }
        Some(heard)
    }

    fn gossip(&self, node: &Node, say: impl FnOnce(&Ledger, Stamp) -> Exchange) -> MarkExchange {
        let (ledger, clock) = (self.ledger.lock(), node.clock.now());
        let exchange = say(&ledger, clock);
        METRICS.marks_sent.add(exchange.marks() as u64);
        let caught_up = self.trust.is_caught_up(clock);
        MarkExchange {
            from: node.id,
            exchange,
            caught_up,
            log: ledger.own_log(),
            clock,
            is_saved: Appended(Some(false)),
        }
    }

    /// Says whether any mark was new.
    fn take_in(&self, node: &Node, theirs: MarkExchange) -> bool {
        let now = node.clock.now();
        self.peer(theirs.from).known.lock().clock = Some((theirs.log, theirs.clock, now));
        let new = self.ledger.lock().receive(theirs.exchange, now);
        for (_, tou) in &new {
            METRICS.invalidation_lag.observe(now.since(*tou));
        }
        !new.is_empty()
    }
}

impl Peer {
    fn has(&self, seq: Seq) -> bool {
        self.known.lock().progress.has(seq)
    }

    fn has_saved(&self, seq: Seq) -> bool {
        self.known.lock().saved.has(seq)
    }
}

/// Ends waits when their TTI is over, pushes what is new, and repairs with one peer a second.
pub(crate) async fn deliver(node: &'static Node) {
    let (invalidator, mut changes) = (&node.invalidator, node.membership.changes());
    let mut next_repair = Stamp::NEVER;
    loop {
        let (now, view) = (node.clock.now(), node.membership.view());
        invalidator.ledger.lock().advance(now);
        let (_, seq) = invalidator.own_head();
        let repair = (now >= next_repair).then(|| {
            next_repair = now + REPAIR_INTERVAL;
            invalidator.peers.retain(|id, _| view.member(*id).is_some());
            view.live_peers().map(|peer| peer.id).choose(&mut rand::rng())
        });
        if let Some(Some(id)) = repair {
            // Noted, not begun: under steady writes a push often holds the turn.
            invalidator.peer(id).known.lock().repair = true;
        }

        let mut owed = false;
        for member in view.live_peers() {
            let (id, peer) = (member.id, invalidator.peer(member.id));
            let is_unread =
                peer.known.lock().boot != Some(member.boot) || invalidator.trust.awaits(id);
            let is_due = is_unread || !peer.has(seq);
            owed |= is_due;
            if (is_due || peer.known.lock().repair)
                && let Ok(turn) = peer.trading.clone().try_lock_owned()
            {
                let aim = if is_unread { Aim::Repair } else { Aim::Push };
                tokio::spawn(invalidator.trade_with(node, id, aim, turn));
            }
        }
        tokio::spawn(invalidator.save(node));

        let retry = if owed { now + Duration::from_millis(50) } else { next_repair };
        let deadline = invalidator.ledger.lock().deadline().map_or(retry, |due| due.min(retry));
        tokio::select! {
            () = tokio::time::sleep(deadline.since(node.clock.now())) => {}
            () = invalidator.news.notified() => {}
            _ = changes.changed() => {}
        }
    }
}
