//! What the store tells the invalidator about doubt: when a repair begins one, and when none is left.

use std::{ops::ControlFlow, time::Duration};

use shoal_storage::Listing;
use tokio::time::{sleep, timeout};

use super::{Cache, disks::Scanned};
use crate::{base::blocking::blocking, invalidation::HEARTBEAT, model::Record};

const SEARCH_INTERVAL: Duration = Duration::from_secs(2);

impl Cache {
    /// Puts in doubt whatever a repair of the index may have brought back.
    pub(crate) fn notice_repairs(&self) {
        self.invalidator.notice_repairs(self.disks.repairs());
    }

    /// Notices the repairs that no look-up has caused. Never returns.
    pub(crate) async fn watch_for_repairs(&self) {
        loop {
            sleep(HEARTBEAT).await;
            self.notice_repairs();
        }
    }

    /// Ends the doubt of overdue catch-ups once it applies to nothing. Never returns.
    pub(crate) async fn watch_overdue_doubt(&'static self) {
        loop {
            sleep(SEARCH_INTERVAL).await;
            self.end_needless_doubt().await;
        }
    }

    /// The members that are down, and without which some entries stay in doubt.
    /// A catch-up is given its time first.
    pub(super) async fn members_that_doubt_awaits(&'static self) -> Vec<String> {
        self.invalidator.catch_up().await;
        let _ = timeout(SEARCH_INTERVAL, self.end_needless_doubt()).await;
        self.invalidator.missed_members()
    }

    async fn end_needless_doubt(&'static self) {
        let Some(until) = self.invalidator.overdue_doubt() else { return };
        let is_doubted =
            move |record: &Record| record.requested <= until && !self.invalidator.is_dead(record);
        let stop_at_doubted = move |listing: &Listing<Record>| {
            if is_doubted(&listing.meta) {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        };
        let any_in_memory = move || {
            self.local.forget_where(is_doubted);
            self.disks
                .all_in_memory()
                .any(|object| object.entries.iter().any(|entry| is_doubted(&entry.meta)))
        };
        if self.disks.scan(|| false, stop_at_doubted).await == Scanned::All
            && !blocking(any_in_memory).await
        {
            self.invalidator.note_none_doubted_until(until);
        }
    }
}
