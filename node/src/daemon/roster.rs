//! Following the membership: joining at the start, and remembering the members for the next.

use std::time::{Duration, SystemTime};

use shoal_membership::{Liveness, Member, Role, View};
use shoal_policy::Stamp;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::identity::Identity;
use crate::node::{Node, blocking};

/// How long requests wait for the first peer.
const JOIN_PATIENCE: Duration = Duration::from_secs(1);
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
        let _ = timeout(JOIN_PATIENCE, settled).await;
        if has_peer() {
            node.invalidator.caught_up_for(node, Stamp::LONG_AGO).await;
        } else {
            warn!("no peer answers; serving alone, and trying again");
        }
    }
    let _ = node.has_joined.set(());
    info!(members = 1 + node.membership.view().live_peers().count(), "ready");
}

pub(super) async fn follow(node: &'static Node, mut saved: Identity) {
    let (mut changes, mut owners) = (node.membership.changes(), Vec::new());
    loop {
        let view = node.membership.view();
        for replaced in view.peers.iter().filter(|peer| is_replaced(peer, &view)) {
            node.membership.forget(replaced.id).await;
        }
        let placed = view.members().filter(|m| m.is_up() && m.profile.role.owns_keys());
        let placed: Vec<_> =
            placed.map(|m| (m.id, m.profile.weight, m.profile.zone.clone())).collect();
        if std::mem::replace(&mut owners, placed) != owners {
            node.duplicator.placement_changed(node.clock.now());
        }

        let role = view.me.profile.role;
        let since = if role.owns_keys() && !saved.role.owns_keys() {
            SystemTime::now()
        } else {
            saved.since
        };
        let as_down = |peer: &Member| Member { liveness: Liveness::Down, ..peer.clone() };
        let current =
            Identity { role, since, peers: view.peers.iter().map(as_down).collect(), ..saved };
        if current != saved {
            let copy = current.clone();
            match blocking(move || copy.save(&node.dir)).await {
                Ok(()) => saved = current,
                Err(error) => warn!(%error, "cannot save the list of members"),
            }
        }
        if role == Role::Warming && since.elapsed().is_ok_and(|time| time > WARMING) {
            node.membership.edit(|me| me.role = Role::Serving).await;
        }
        tokio::select! {
            _ = changes.changed() => {}
            () = sleep(Duration::from_secs(60)) => {}
        }
    }
}

/// A member whose data directory was wiped comes back on its address with a new id.
fn is_replaced(member: &Member, view: &View) -> bool {
    let succeeds =
        |other: &Member| other.addr == member.addr && other.profile.name == member.profile.name;
    !member.is_up() && view.members().any(|other| other.is_up() && succeeds(other))
}
