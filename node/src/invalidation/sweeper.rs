//! Frees the space of dead entries. Look-ups do not depend on it.

use std::time::{Duration, Instant};

use shoal_policy::invalidation::Verdict;
use shoal_storage::Key;

use crate::node::{Node, blocking};

const PAUSE: Duration = Duration::from_secs(5);
const PAGE: usize = 512;
/// The sweeper rests so many times as long as it works.
const REST: u32 = 30;

pub(crate) async fn sweep(node: &'static Node) {
    let marks = &node.invalidator.marks;
    let mut swept = None;
    loop {
        tokio::time::sleep(PAUSE).await;
        if marks.selectors() == 0 || swept.replace(marks.epoch()) == Some(marks.epoch()) {
            continue;
        }
        let mut after = None;
        loop {
            let began = Instant::now();
            after = blocking(move || sweep_page(node, after)).await;
            tokio::time::sleep(began.elapsed() * REST).await;
            if after.is_none() {
                break;
            }
        }
    }
}

/// Returns the last key that it saw. Blocks.
fn sweep_page(node: &Node, after: Option<Key>) -> Option<Key> {
    let is_dead = |record: &_| node.invalidator.verdict(node, record) == Verdict::Dead;
    let page = node.store.list(after.as_ref(), PAGE).ok()?;
    for listing in page.iter().filter(|listing| is_dead(&listing.meta)) {
        node.store.remove(&listing.key, is_dead).ok()?;
    }
    page.last().map(|listing| listing.key)
}
