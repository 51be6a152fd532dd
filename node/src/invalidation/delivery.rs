//! Getting every mark to every node: pushed when it is published, and repaired by version vector.

use std::time::Duration;

use rand::seq::IteratorRandom;
use shoal_membership::View;
use shoal_policy::{Stamp, invalidation::Aim};

use super::Invalidator;

const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
const RETRY_INTERVAL: Duration = Duration::from_millis(50);

impl Invalidator {
    /// Ends waits when their TTI is over, pushes what is new, and repairs with one peer a second.
    /// Never returns.
    pub(crate) async fn deliver(&'static self) {
        let mut changes = self.cluster.membership.changes();
        let mut next_repair = Stamp::NEVER;
        loop {
            let now = self.clock.now();
            let view = self.cluster.membership.view();
            self.ledger.lock().advance(now);
            if now >= next_repair {
                next_repair = now + REPAIR_INTERVAL;
                self.schedule_repair(&view);
            }
            let is_behind = self.start_syncs(&view);
            tokio::spawn(self.save());

            let retry = if is_behind { now + RETRY_INTERVAL } else { next_repair };
            let deadline = self.ledger.lock().deadline().map_or(retry, |due| due.min(retry));
            tokio::select! {
                () = tokio::time::sleep(deadline.since(self.clock.now())) => {}
                () = self.has_work.notified() => {}
                _ = changes.changed() => {}
            }
        }
    }

    fn schedule_repair(&self, view: &View) {
        self.peers.retain(|id, _| view.member(*id).is_some());
        if let Some(chosen) = view.live_peers().choose(&mut rand::rng()) {
            // Noted, not begun: under steady writes a push often holds the peer's lock.
            self.peer(chosen.id).state.lock().repair = true;
        }
    }

    /// Says whether some peer lacks marks of this node, or has some that were not read yet.
    fn start_syncs(&'static self, view: &View) -> bool {
        let (_, published) = self.own_head();
        let mut is_behind = false;
        for member in view.live_peers() {
            let peer = self.peer(member.id);
            let is_unread =
                peer.state.lock().boot != Some(member.boot) || self.trust.awaits(member.id);
            let is_due = is_unread || !peer.has(published);
            is_behind |= is_due;
            if (is_due || peer.state.lock().repair)
                && let Ok(turn) = peer.exchange_lock.clone().try_lock_owned()
            {
                let aim = if is_unread { Aim::Repair } else { Aim::Push };
                tokio::spawn(self.sync_with(member.id, aim, turn));
            }
        }
        is_behind
    }
}
