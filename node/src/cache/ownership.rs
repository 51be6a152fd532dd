//! Following placement: after a change, copies go to new places and the old ones are evicted first.

use std::{ops::ControlFlow, time::Duration};

use shoal_membership::{Member, View};
use shoal_storage::Listing;
use tokio::sync::Notify;

use super::{Record, scan};
use crate::node::Node;

/// Nodes often come and go in groups.
const SETTLING: Duration = Duration::from_secs(2);

pub(crate) async fn follow_placement(node: &'static Node) {
    let (mut changes, changed) = (node.membership.changes(), Notify::new());
    let watching = async {
        let mut before = Vec::new();
        loop {
            let now = placement(&node.membership.view());
            if std::mem::replace(&mut before, now) != before {
                node.duplicator.placement_changed(node.clock.now());
                changed.notify_one();
            }
            let Ok(()) = changes.changed().await else { return };
        }
    };
    let marking = async {
        loop {
            tokio::select! { () = changed.notified() => {}, () = node.crowds.pins.changed.notified() => {} }
            tokio::time::sleep(SETTLING).await;
            if !node.membership.glance().peers.is_empty() {
                let visit = |listing: &_| {
                    mark_if_unowned(node, listing);
                    ControlFlow::Continue(())
                };
                scan(node, || false, visit).await;
                tracing::debug!("marked unowned copies for eviction");
            }
        }
    };
    tokio::select! { () = watching => {}, () = marking => {} }
}

fn placement(view: &View) -> Vec<impl PartialEq + use<>> {
    let owners = view.members().filter(|member| member.is_up() && member.profile.role.owns_keys());
    owners
        .map(|Member { id, boot, profile, .. }| (*id, *boot, profile.weight, profile.zone.clone()))
        .collect()
}

fn mark_if_unowned(node: &Node, listing: &Listing<Record>) {
    let view = node.membership.view();
    let owners = node.place_of(&listing.key, &listing.meta).map(|place| place.keepers(&view));
    let is_owned = owners.iter().flatten().any(|owner| owner.id == node.id);
    node.store.set_unwanted(&listing.key, !is_owned);
}
