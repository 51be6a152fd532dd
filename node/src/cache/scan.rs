//! Going through everything on disk without getting in the way of requests.

use std::time::Instant;

use shoal_storage::Listing;

use super::Record;
use crate::{disk_threads::blocking, node::Node};

const PAGE: usize = 512;
/// A scan rests so many times as long as it works.
const REST: u32 = 30;

/// `visit` runs where it may block.
pub(crate) async fn scan(node: &'static Node, visit: fn(&Node, &Listing<Record>)) {
    let mut after = None;
    loop {
        let began = Instant::now();
        after = blocking(move || {
            let page = node.store.list(after.as_ref(), PAGE).ok()?;
            page.iter().inspect(|listing| visit(node, listing)).last().map(|listing| listing.key)
        })
        .await;
        if after.is_none() {
            return;
        }
        tokio::time::sleep(began.elapsed() * REST).await;
    }
}
