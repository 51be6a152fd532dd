//! Exchanging marks with a peer. Exchanges may be lost, repeated or reordered without harm.

use std::sync::Arc;

use futures_util::future::join_all;
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{
        Aim, CATCH_UP_TIMEOUT, Epoch, Exchange, Ledger, LogId, Mark, PeerSync, Position, Seq,
    },
};
use tokio::{sync::OwnedMutexGuard, time::timeout};

use super::{
    Invalidator,
    peer::{ClockReading, Peer},
};
use crate::{
    base::{codec::Appended, metrics::METRICS},
    model::MarkExchange,
};

/// Exchanges with one peer in one go. Each carries a bounded share of what it lacks.
pub(super) const MAX_EXCHANGES: usize = 1024;

/// What a peer has answered to one exchange. The marks that it brought have been taken in.
pub(super) struct PeerAnswer {
    pub(super) position: Position,
    pub(super) caught_up: bool,
    pub(super) is_saved: bool,
}

impl Invalidator {
    /// Answers a peer's exchange, once what that brought is durable or has proved not to be.
    ///
    /// An earlier release would take any answer to its marks for durable, so it may get none.
    pub(crate) async fn answer_exchange(
        &'static self,
        theirs: MarkExchange,
    ) -> Option<MarkExchange> {
        let position = theirs.exchange.position.clone();
        let needs_durable = theirs.is_saved.is_absent() && theirs.exchange.marks() > 0;
        self.receive(theirs);
        // Made first, so that it speaks of no mark which arrives during the commit.
        let mut ours = self.prepare_exchange(|ledger, now| ledger.answer(&position, now));
        let is_saved = self.save().await;
        ours.is_saved = Appended(Some(is_saved));
        (is_saved || !needs_durable).then_some(ours)
    }

    /// Applies marks now and tells the peers. Returns the nodes where they are durable.
    pub(crate) async fn publish(&'static self, marks: Vec<Mark>) -> Vec<NodeId> {
        METRICS.invalidations.add(1);
        for mark in marks {
            self.ledger.lock().publish(mark, self.clock.now());
        }
        self.flush().await
    }

    /// Saves what is published and sends it to every live peer. Returns the nodes where it is durable.
    pub(crate) async fn flush(&'static self) -> Vec<NodeId> {
        let (_, seq) = self.own_head();
        let view = self.cluster.membership.view();
        let pushes = view.live_peers().map(|member| async move {
            let peer = self.peer(member.id);
            let turn = peer.exchange_lock.clone().lock_owned().await;
            if !peer.has_saved(seq) {
                self.sync_with(member.id, Aim::Push, turn).await;
            }
            peer.has_saved(seq).then_some(member.id)
        });
        let (peers, is_saved) = tokio::join!(join_all(pushes), self.save());
        peers.into_iter().flatten().chain(is_saved.then_some(self.cluster.id)).collect()
    }

    /// Ends every wait, as a node does before it stops.
    pub(crate) async fn flush_all(&'static self) {
        self.ledger.lock().end_all_waits();
        self.flush().await;
    }

    /// Reads the marks that the peers have now. All who wait at one moment share an exchange.
    ///
    /// Peers that do not answer are passed over, as they are by a node that is cut off.
    pub(crate) async fn pull_marks(&'static self) {
        let now = self.clock.now();
        let view = self.cluster.membership.view();
        let pulls = view.live_peers().map(|member| async move {
            let peer = self.peer(member.id);
            let turn = peer.exchange_lock.clone().lock_owned().await;
            let is_read = peer.state.lock().all_read_at.is_some_and(|at| at > now);
            if !is_read && self.cluster.is_responsive(member.id) {
                self.sync_with(member.id, Aim::Repair, turn).await;
            }
        });
        let _ = timeout(CATCH_UP_TIMEOUT, join_all(pulls)).await;
    }

    /// The latest time here that `time` on the clock of `log`'s node can have been.
    pub(super) fn translate(&self, log: LogId, time: Stamp) -> Option<Stamp> {
        if log == self.own_head().0 {
            return Some(time);
        }
        let reading_of = |peer: &Peer| peer.state.lock().clock.filter(|reading| reading.log == log);
        let ClockReading { theirs, ours, .. } =
            self.peers.iter().find_map(|peer| reading_of(&peer))?;
        Some(ours + time.since(theirs) - theirs.since(time))
    }

    /// The marks that `peer` lacked when it was last heard from.
    pub(crate) fn lag_of(&self, peer: NodeId) -> Option<u64> {
        let progress = self.peers.get(&peer)?.state.lock().progress;
        progress.lag(&self.ledger.lock())
    }

    pub(super) fn own_head(&self) -> (LogId, Seq) {
        let ledger = self.ledger.lock();
        (ledger.own_log(), ledger.published())
    }

    pub(super) fn peer(&self, id: NodeId) -> Arc<Peer> {
        self.peers.entry(id).or_default().clone()
    }

    /// Exchanges marks with one peer until `aim` is reached, or the peer fails.
    pub(super) async fn sync_with(&'static self, id: NodeId, aim: Aim, _turn: OwnedMutexGuard<()>) {
        let peer = self.peer(id);
        let boot = self.cluster.membership.glance().member(id).map(|m| m.boot);
        let aim = if std::mem::take(&mut peer.state.lock().repair) { Aim::Repair } else { aim };
        let mut sync = PeerSync::new(aim, &self.ledger.lock());
        for _ in 0..MAX_EXCHANGES {
            let asked = self.clock.now();
            let mut progress = peer.state.lock().progress;
            let question = |ledger: &Ledger, now| sync.ask(ledger, progress, now);
            let Some(PeerAnswer { position, caught_up, is_saved }) =
                self.exchange_with(id, question).await
            else {
                return;
            };
            let outcome = sync.hear(&self.ledger.lock(), &mut progress, &position);
            if outcome.has_all {
                self.note_all_read(id, caught_up, asked);
            }
            let mut state = peer.state.lock();
            state.progress = progress;
            if is_saved {
                state.saved = progress;
            }
            if outcome.has_all {
                state.boot = boot;
                state.all_read_at = Some(asked);
            }
            if outcome.done {
                return;
            }
        }
    }

    /// One question and its answer.
    pub(super) async fn exchange_with(
        &'static self,
        id: NodeId,
        question: impl FnOnce(&Ledger, Stamp) -> Exchange,
    ) -> Option<PeerAnswer> {
        let boot = self.cluster.membership.glance().member(id)?.boot;
        let mut epoch = Epoch::NONE;
        let ours = self.prepare_exchange(|ledger, now| {
            epoch = ledger.marks().epoch();
            question(ledger, now)
        });
        let asked_from = ours.exchange.position.clone();
        let theirs = self.cluster.exchange_marks(id, ours).await.ok()?;
        let answer = PeerAnswer {
            position: theirs.exchange.position.clone(),
            caught_up: theirs.caught_up,
            is_saved: theirs.is_saved.0.unwrap_or(true),
        };
        if answer.position.covers(&asked_from) {
            self.peer(id).state.lock().acknowledged = Some((boot, epoch));
        }
        if self.receive(theirs) {
            self.save().await;
        }
        Some(answer)
    }

    fn prepare_exchange(&self, compose: impl FnOnce(&Ledger, Stamp) -> Exchange) -> MarkExchange {
        let ledger = self.ledger.lock();
        let clock = self.clock.now();
        let exchange = compose(&ledger, clock);
        METRICS.marks_sent.add(exchange.marks() as u64);
        let caught_up = self.trust.is_caught_up(clock);
        MarkExchange {
            from: self.cluster.id,
            exchange,
            caught_up,
            log: ledger.own_log(),
            clock,
            is_saved: Appended(Some(false)),
        }
    }

    /// Says whether any mark was new.
    fn receive(&self, theirs: MarkExchange) -> bool {
        let now = self.clock.now();
        let reading = ClockReading { log: theirs.log, theirs: theirs.clock, ours: now };
        self.peer(theirs.from).state.lock().clock = Some(reading);
        let new = self.ledger.lock().receive(theirs.exchange, now);
        for (_, updated) in &new {
            METRICS.invalidation_lag.observe(now.since(*updated));
        }
        !new.is_empty()
    }
}
