//! Following placement: after a change, each object's place in eviction is decided again.
//!
//! A second copy becomes an owned object when this node takes over from its primary, and a copy
//! again when that is back. What this node is no keeper of any more is evicted first.

use std::{ops::ControlFlow, sync::atomic::Ordering::Relaxed, time::Duration};

use shoal_storage::Listing;
use tokio::time::sleep;
use tracing::debug;

use crate::{base::blocking::blocking, cache::Cache, model::Record};

/// Nodes often come and go in groups.
const SETTLING: Duration = Duration::from_secs(2);

impl Cache {
    /// Never returns.
    pub(crate) async fn follow_placement(&'static self) {
        let mut is_first = true;
        loop {
            self.placement.changed().await;
            let has_copies = blocking(|| self.disks.copy_bytes().0 > 0).await;
            self.is_classifying.store(has_copies, Relaxed);
            sleep(SETTLING).await;
            // Until then the evictor does not know all objects.
            while blocking(|| self.disks.stats().recovering).await {
                sleep(SETTLING).await;
            }
            let has_peers = !self.cluster.membership.glance().peers.is_empty();
            if has_peers || has_copies {
                let visit = move |listing: &_| {
                    self.classify(listing, is_first);
                    ControlFlow::Continue(())
                };
                self.disks.scan(|| false, visit).await;
                is_first &= !self.cluster.has_live_peer();
                debug!("marked unowned copies for eviction");
            }
            self.is_classifying.store(false, Relaxed);
        }
    }

    /// Whether an object that this node has taken over may still count as a copy.
    pub(super) fn are_classes_outdated(&self) -> bool {
        self.is_classifying.load(Relaxed)
    }

    /// Classes are not stored, so after a start all that has its primary elsewhere is taken for a copy.
    fn classify(&self, listing: &Listing<Record>, is_after_start: bool) {
        let Listing { key, meta } = listing;
        let view = self.cluster.membership.view();
        let place = self.placement.of_record(key, meta);
        let keepers = place.as_ref().map(|place| place.keepers(&view)).unwrap_or_default();
        let is_kept = keepers.iter().any(|keeper| keeper.id == self.cluster.id);
        let primary = place.and_then(|place| place.primary_among(&keepers, self.cluster.id));
        let store = &self.disks.of(key).store;
        store.set_unwanted(key, !is_kept);
        store.set_primary_here(key, primary.is_none());
        if is_after_start && primary.is_some() {
            store.mark_as_copy(key);
        }
    }
}
