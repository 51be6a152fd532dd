//! Following the membership: joining at the start, and remembering the members for the next.

use std::time::{Duration, SystemTime};

use shoal_membership::{Liveness, Member, Role, View};
use shoal_policy::Stamp;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::identity::Identity;
use crate::{disk_threads::saving, node::Node};

/// How long requests wait for the first peer.
const JOIN_TIMEOUT: Duration = Duration::from_secs(1);
/// A view that has not changed for this long is taken to be complete.
const SETTLING: Duration = Duration::from_millis(150);
/// How long after taking up keys a node looks beyond the next owner for their objects.
const WARMING: Duration = Duration::from_secs(3600);

pub(super) async fn join(node: &'static Node) {
    let mut changes = node.membership.changes();
    let own = node.membership.view().me.addr.to_string();
    let has_seeds = node.settings.load().config.seeds.iter().any(|seed| seed.0 != own);
    let has_peer = || node.membership.glance().live_peers().next().is_some();
    if has_seeds || !node.membership.view().peers.is_empty() {
        let settled =
            async { while timeout(SETTLING, changes.changed()).await.is_ok() || !has_peer() {} };
        let _ = timeout(JOIN_TIMEOUT, settled).await;
        if has_peer() {
            node.invalidator.caught_up_for(node, Stamp::LONG_AGO).await;
        } else {
            warn!("no peer answers; serving alone, and trying again");
        }
    }
    let _ = node.has_joined.set(());
    info!(members = node.membership.view().live_count(), "ready");
}

pub(super) async fn follow(node: &'static Node) {
    let mut changes = node.membership.changes();
    loop {
        let view = node.membership.view();
        for replaced in view.peers.iter().filter(|peer| is_replaced(peer, &view)) {
            node.membership.forget(replaced.id).await;
        }
        if let Err(error) = node.remember().await {
            warn!(error, "cannot save the list of members");
        }
        let is_warm = node.identity.lock().await.since.elapsed().is_ok_and(|time| time > WARMING);
        if is_warm && view.me.profile.role == Role::Warming {
            let settle = |role| if role == Role::Warming { Role::Serving } else { role };
            node.membership.edit(move |me| me.role = settle(me.role)).await;
        }
        tokio::select! {
            _ = changes.changed() => {}
            () = sleep(Duration::from_secs(60)) => {}
        }
    }
}

impl Node {
    /// A new node may be given keys before it has met all the `peers` that hold their objects.
    pub(crate) async fn has_met(&self, peers: usize) {
        self.joined().await;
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

    /// Tells the peers, and returns once the role would survive a restart.
    pub(crate) async fn take_role(&'static self, role: Role) -> Result<(), String> {
        self.membership.edit(move |me| me.role = role).await;
        self.remember().await.map_err(|error| {
            format!("it has taken the new role, but a restart would undo that: {error}")
        })
    }

    /// Saves the node's role and its peers, if they have changed.
    async fn remember(&'static self) -> Result<(), String> {
        let (mut saved, view) = (self.identity.lock().await, self.membership.view());
        let role = view.me.profile.role;
        // A node that was alone has its keys to itself. They change hands when it meets others.
        let takes_up_keys = (role.owns_keys() && !saved.role.owns_keys())
            || (role == Role::Warming && saved.peers.is_empty() && !view.peers.is_empty());
        let since = if takes_up_keys { SystemTime::now() } else { saved.since };
        let peers =
            view.peers.iter().map(|peer| Member { liveness: Liveness::Down, ..peer.clone() });
        let current = Identity { role, since, peers: peers.collect(), ..*saved };
        if current != *saved {
            let written = saving(move || current.save(&self.dir).map(|()| current)).await;
            *saved =
                written.map_err(|hung| hung.to_string())?.map_err(|error| error.to_string())?;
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
