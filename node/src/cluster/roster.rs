//! Following the membership: meeting the peers at the start, and remembering them for the next.

use std::time::{Duration, SystemTime};

use shoal_membership::{Liveness, Member, Role, View};
use tokio::time::{sleep, timeout};
use tracing::warn;

use super::{Cluster, identity::Identity};
use crate::base::state_files::SaveError;

/// How long requests wait for the first peer.
const JOIN_TIMEOUT: Duration = Duration::from_secs(1);
/// A view that has not changed for this long is taken to be complete.
const SETTLING: Duration = Duration::from_millis(150);
/// How long after taking up keys a node looks beyond the next owner for their objects.
const WARMING: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
#[error("it has taken the new role, but a restart would undo that: {0}")]
pub(crate) struct RoleNotSaved(#[from] SaveError);

impl Cluster {
    /// Waits a moment for the peers that the node expects. Says whether it has met any.
    pub(crate) async fn meet_peers(&self) -> bool {
        let mut changes = self.membership.changes();
        let view = self.membership.view();
        let own_address = view.me.addr.to_string();
        let has_seeds = self.settings.load().config.seeds.iter().any(|seed| seed.0 != own_address);
        if !has_seeds && view.peers.is_empty() {
            return false;
        }
        let settled = async {
            while timeout(SETTLING, changes.changed()).await.is_ok() || !self.has_live_peer() {}
        };
        let _ = timeout(JOIN_TIMEOUT, settled).await;
        let has_met_any = self.has_live_peer();
        if !has_met_any {
            warn!("no peer answers; serving alone, and trying again");
        }
        has_met_any
    }

    /// Waits a moment until this node knows as many peers as a caller does.
    ///
    /// A new node may be given keys before it has met all the peers that hold their objects.
    pub(crate) async fn wait_for_peers(&self, peers: usize) {
        self.lifecycle.joined().await;
        let is_missing_some = || {
            let view = self.membership.glance();
            view.peers.len() < peers && view.me.profile.role == Role::Warming
        };
        if is_missing_some() {
            let mut changes = self.membership.changes();
            let meeting = async { while is_missing_some() && changes.changed().await.is_ok() {} };
            let _ = timeout(JOIN_TIMEOUT, meeting).await;
        }
    }

    /// Saves each change of the membership, and ends this node's warming. Never returns.
    pub(crate) async fn follow_membership(&self) {
        let mut changes = self.membership.changes();
        loop {
            let view = self.membership.view();
            for replaced in view.peers.iter().filter(|peer| is_replaced(peer, &view)) {
                self.membership.forget(replaced.id).await;
            }
            if let Err(error) = self.save_identity().await {
                warn!(%error, "cannot save the list of members");
            }
            let is_warm =
                self.identity.lock().await.since.elapsed().is_ok_and(|time| time > WARMING);
            if is_warm && view.me.profile.role == Role::Warming {
                // Checked again within the edit, since a drain may have been ordered meanwhile.
                let settle = |role| if role == Role::Warming { Role::Serving } else { role };
                self.membership.edit(move |me| me.role = settle(me.role)).await;
            }
            tokio::select! {
                _ = changes.changed() => {}
                () = sleep(Duration::from_secs(60)) => {}
            }
        }
    }

    /// Tells the peers, and returns once the role would survive a restart.
    pub(crate) async fn take_role(&self, role: Role) -> Result<(), RoleNotSaved> {
        self.membership.edit(move |me| me.role = role).await;
        Ok(self.save_identity().await?)
    }

    /// Saves the node's role and its peers, if they have changed.
    async fn save_identity(&self) -> Result<(), SaveError> {
        let mut saved = self.identity.lock().await;
        let view = self.membership.view();
        let role = view.me.profile.role;
        // A node that was alone has its keys to itself. They change hands when it meets others.
        let takes_up_keys = (role.owns_keys() && !saved.role.owns_keys())
            || (role == Role::Warming && saved.peers.is_empty() && !view.peers.is_empty());
        let since = if takes_up_keys { SystemTime::now() } else { saved.since };
        let peers =
            view.peers.iter().map(|peer| Member { liveness: Liveness::Down, ..peer.clone() });
        let current = Identity { role, since, peers: peers.collect(), ..*saved };
        if current != *saved {
            current.save(self.files).await?;
            *saved = current;
        }
        Ok(())
    }
}

/// A member whose data directory was wiped comes back on its address with a new id.
fn is_replaced(member: &Member, view: &View) -> bool {
    let succeeds =
        |other: &Member| other.addr == member.addr && other.profile.name == member.profile.name;
    !member.is_up() && view.members().any(|other| other.is_up() && succeeds(other))
}
