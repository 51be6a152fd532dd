//! Exchanging bulletins with peers: demand and load once a second, and pins whenever they differ.

use std::{
    collections::HashMap,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use parking_lot::Mutex;
use shoal_membership::NodeId;
use shoal_policy::crowd::{Condition, Pins};

use super::Crowds;
use crate::{
    cluster::OpenTransfer,
    model::{Bulletin, DemandReport},
};

/// A report that is older says nothing.
const VALIDITY: Duration = Duration::from_secs(3);

/// The latest report of each node.
#[derive(Default)]
pub(super) struct DemandReports {
    pub(super) own: Mutex<DemandReport>,
    of_peers: Mutex<HashMap<NodeId, (Instant, DemandReport)>>,
}

impl DemandReports {
    pub(super) fn of_peers(&self) -> Vec<DemandReport> {
        let mut reports = self.of_peers.lock();
        reports.retain(|_, (received, _)| received.elapsed() < VALIDITY);
        reports.values().map(|(_, report)| report.clone()).collect()
    }
}

impl Crowds {
    /// Exchanges bulletins with `peers`, and returns those that now have the same pins.
    pub(crate) async fn send_bulletins(
        &self,
        peers: Vec<NodeId>,
        timeout: Duration,
    ) -> Vec<NodeId> {
        let own_condition = condition_of(&self.bulletin(None), Duration::ZERO);
        self.targets.lock().hear(self.cluster.id, own_condition);
        let exchanges = peers.into_iter().map(|peer| self.exchange_with(peer, timeout));
        join_all(exchanges).await.into_iter().flatten().collect()
    }

    /// The answer to a peer's bulletin.
    pub(crate) async fn answer_bulletin(&self, theirs: Bulletin) -> Bulletin {
        let their_digest = self.receive(theirs).await;
        self.bulletin(Some(their_digest))
    }

    /// Returns the peer if it now has the same pins.
    async fn exchange_with(&self, peer: NodeId, timeout: Duration) -> Option<NodeId> {
        let pins = &self.placement.pins;
        let began = Instant::now();
        let answer = self.cluster.exchange_bulletins(peer, self.bulletin(None), timeout).await;
        let condition = answer
            .as_ref()
            .map_or(Condition::SILENT, |theirs| condition_of(theirs, began.elapsed()));
        self.targets.lock().hear(peer, condition);
        let mut their_digest = self.receive(answer.ok()?).await;
        if their_digest != pins.digest() {
            let ours = self.bulletin(Some(their_digest));
            let answer = self.cluster.exchange_bulletins(peer, ours, timeout).await.ok()?;
            their_digest = self.receive(answer).await;
        }
        (their_digest == pins.digest()).then_some(peer)
    }

    fn bulletin(&self, their_digest: Option<u64>) -> Bulletin {
        let pins = &self.placement.pins;
        let pins_digest = pins.digest();
        let pins_differ = their_digest.is_some_and(|theirs| theirs != pins_digest);
        Bulletin {
            from: self.cluster.id,
            news: self.reports.own.lock().clone(),
            transfers: OpenTransfer::count(),
            is_saturated: self.cluster.health.lock().cause.is_some(),
            pins_digest,
            pins: pins_differ.then(|| Pins::clone(&pins.current())),
        }
    }

    /// Returns the digest of the sender's pins.
    async fn receive(&self, bulletin: Bulletin) -> u64 {
        self.reports.of_peers.lock().insert(bulletin.from, (Instant::now(), bulletin.news));
        if let Some(theirs) = bulletin.pins {
            // If they cannot be saved, the digests still differ and they come again.
            let _ = self.placement.merge_pins(theirs).await;
        }
        bulletin.pins_digest
    }
}

fn condition_of(bulletin: &Bulletin, delay: Duration) -> Condition {
    Condition { transfers: bulletin.transfers, is_saturated: bulletin.is_saturated, delay }
}
