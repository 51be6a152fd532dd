//! Which of this node's marks a peer has, and bringing it the rest when a request depends on that.

use std::time::Duration;

use shoal_membership::NodeId;
use shoal_policy::invalidation::{Epoch, VersionVector};

use super::{Invalidator, exchange::MAX_EXCHANGES};

/// How long a request waits for a peer to be brought up to date.
const TIMEOUT: Duration = Duration::from_secs(5);

impl Invalidator {
    /// The epoch up to which `peer` is known to have every mark that is logged here.
    pub(crate) fn acknowledged_by(&self, peer: NodeId) -> Epoch {
        let acknowledged = self.peers.get(&peer).and_then(|peer| peer.state.lock().acknowledged);
        let boot = self.cluster.membership.glance().member(peer).map(|member| member.boot);
        // A restart may have lost what it had not saved.
        acknowledged.filter(|&(then, _)| Some(then) == boot).map_or(Epoch::NONE, |(_, epoch)| epoch)
    }

    /// Tries to have `peer` acknowledge every mark that is logged here now.
    pub(crate) async fn reconcile(&'static self, peer: NodeId) {
        // A task of its own, so that the work is not lost to the next request if this one gives up.
        let task = tokio::spawn(self.bring_up_to(peer, self.marks.epoch()));
        let _ = tokio::time::timeout(TIMEOUT, task).await;
    }

    async fn bring_up_to(&'static self, id: NodeId, epoch: Epoch) {
        let turn = self.peer(id).exchange_lock.clone().lock_owned();
        let Ok(_turn) = tokio::time::timeout(TIMEOUT, turn).await else { return };
        let mut theirs: Option<VersionVector> = None;
        for _ in 0..MAX_EXCHANGES {
            if self.acknowledged_by(id) >= epoch {
                return;
            }
            let answer =
                self.exchange_with(id, |ledger, now| ledger.exchange(theirs.as_ref(), now));
            let Some(answer) = answer.await else { return };
            let reached = answer.position.vector().cloned();
            if reached == theirs {
                return;
            }
            theirs = reached;
        }
    }
}
