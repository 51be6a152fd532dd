//! Following placement: after a change, the copies that this node no longer owns are evicted first.

use std::{ops::ControlFlow, time::Duration};

use shoal_storage::Listing;
use tokio::time::sleep;
use tracing::debug;

use crate::{cache::Cache, model::Record};

/// Nodes often come and go in groups.
const SETTLING: Duration = Duration::from_secs(2);

impl Cache {
    /// Never returns.
    pub(crate) async fn follow_placement(&'static self) {
        loop {
            self.placement.changed().await;
            sleep(SETTLING).await;
            if !self.cluster.membership.glance().peers.is_empty() {
                let visit = |listing: &_| {
                    self.mark_if_unowned(listing);
                    ControlFlow::Continue(())
                };
                self.disks.scan(|| false, visit).await;
                debug!("marked unowned copies for eviction");
            }
        }
    }

    fn mark_if_unowned(&self, listing: &Listing<Record>) {
        let view = self.cluster.membership.view();
        let keepers =
            self.placement.of_record(&listing.key, &listing.meta).map(|place| place.keepers(&view));
        let is_owned = keepers.iter().flatten().any(|keeper| keeper.id == self.cluster.id);
        self.disks.of(&listing.key).store.set_unwanted(&listing.key, !is_owned);
    }
}
