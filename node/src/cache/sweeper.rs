//! Applying marks to the store. That frees the space of dead entries, and lets the log forget a mark
//! without putting any other entry in doubt. The invalidator says when a sweep is due.

use std::{ops::ControlFlow, time::Duration};

use shoal_storage::Key;
use tokio::time::sleep;

use super::{Cache, disks::Scanned};
use crate::{invalidation::SweepSchedule, model::Record};

const PAUSE: Duration = Duration::from_secs(4);
/// A request may have found an entry just before the sweep removed it, and has yet to judge it.
const GRACE: Duration = Duration::from_secs(1);

impl Cache {
    /// Never returns.
    pub(crate) async fn sweep(&'static self) {
        let invalidator = self.invalidator;
        let mut schedule = SweepSchedule::default();
        let mut settled_repairs = 0;
        loop {
            let noticed = invalidator.noticed_repairs();
            if noticed != settled_repairs && invalidator.save().await {
                self.disks.settle_repairs(noticed).await;
                settled_repairs = noticed;
            }
            sleep(if invalidator.needs_sweep_soon() { GRACE } else { PAUSE }).await;

            let Some(sweep) = invalidator.next_sweep(&mut schedule) else { continue };
            let repairs = self.disks.repairs();
            if self.sweep_once().await {
                sleep(GRACE).await;
                invalidator.finish_sweep(&mut schedule, sweep, || self.disks.repairs() == repairs);
            }
        }
    }

    /// Says whether every entry was seen, and every removal is durable.
    async fn sweep_once(&'static self) -> bool {
        let in_memory = self.disks.bulk(move || {
            self.local.forget_where(|record| !self.invalidator.is_live(record));
            for object in self.disks.all_in_memory() {
                object.entries.iter().for_each(|entry| self.apply_marks(&object.key, &entry.meta));
            }
        });
        let is_urgent = || self.invalidator.needs_sweep_soon();
        let on_disk = self.disks.scan(is_urgent, move |listing| {
            self.apply_marks(&listing.key, &listing.meta);
            ControlFlow::Continue(())
        });
        in_memory.await.is_ok() && on_disk.await == Scanned::All && self.disks.sync().await
    }

    /// Blocks.
    fn apply_marks(&self, key: &Key, record: &Record) {
        // Judged again, since a new fill may have replaced the entry after it was listed.
        let is_dead = |record: &Record| self.invalidator.is_dead(record);
        self.invalidator
            .sweep_entry(record, || self.disks.of(key).store.remove(key, is_dead).is_ok());
    }
}
