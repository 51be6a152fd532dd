//! Storing what a full or failing disk has refused, once it takes writes again.
//!
//! Peers count such an entry as a copy, so left in memory it would vanish without being made again.

use std::time::Duration;

use shoal_storage::{Key, Stored};

use super::verification::DigestCheck;
use crate::{disk_threads::blocking, node::Node};

const INTERVAL: Duration = Duration::from_millis(500);

pub(crate) async fn write_back(node: &'static Node) {
    loop {
        tokio::time::sleep(INTERVAL).await;
        if !node.store.take_unwritten() {
            continue;
        }
        let keys = || node.store.all_in_memory().map(|object| object.key);
        let unwritten: Vec<_> =
            blocking(move || keys().filter(|key| !node.store.may_hold(key)).collect()).await;
        for key in unwritten {
            if !write(node, key).await {
                break;
            }
        }
    }
}

/// False if the disk refuses again, in which case the store will ask for another round.
async fn write(node: &'static Node, key: Key) -> bool {
    let _hold = node.invalidator.hold_sweeps();
    let Some(object) = node.store.in_memory(&key) else { return true };
    for entry in object.entries.iter().rev() {
        if !node.invalidator.is_dead(node, &entry.meta)
            && let Some(proof) = DigestCheck::of(node, &entry.meta).passed()
            && let Stored::InMemory(_) = node.cache.put(node, key, entry.clone(), proof).await
        {
            return false;
        }
    }
    true
}
