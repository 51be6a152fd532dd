//! Frees the space of dead entries. Look-ups do not depend on it.

use std::time::Duration;

use shoal_storage::Listing;

use crate::{
    cache::{Record, scan},
    node::Node,
};

const PAUSE: Duration = Duration::from_secs(5);

pub(crate) async fn sweep(node: &'static Node) {
    let (marks, mut swept) = (&node.invalidator.marks, None);
    loop {
        tokio::time::sleep(PAUSE).await;
        if marks.selectors() > 0 && swept.replace(marks.epoch()) != Some(marks.epoch()) {
            scan(node, remove_if_dead).await;
        }
    }
}

fn remove_if_dead(node: &Node, listing: &Listing<Record>) {
    let is_dead = |record: &_| node.invalidator.is_dead(node, record);
    if is_dead(&listing.meta) {
        // If the disk refuses, the entry stays, and is no less dead.
        let _ = node.store.remove(&listing.key, is_dead);
    }
}
