//! Storing what a full or failing disk has refused, once it takes writes again.
//!
//! Peers count such an entry as a copy, so left in memory it would vanish without being made again.

use std::time::Duration;

use shoal_storage::{Key, Stored};

use super::{Cache, disks::Disk};
use crate::{base::blocking::blocking, model::DigestCheck};

const INTERVAL: Duration = Duration::from_millis(500);

impl Cache {
    /// Never returns.
    pub(crate) async fn write_back(&'static self) {
        loop {
            tokio::time::sleep(INTERVAL).await;
            for disk in self.disks.all().iter().filter(|disk| disk.store.take_unwritten()) {
                let keys = || disk.store.all_in_memory().map(|object| object.key);
                let unwritten: Vec<_> =
                    blocking(move || keys().filter(|key| !disk.store.may_hold(key)).collect())
                        .await;
                for key in unwritten {
                    if !self.write_back_object(disk, key).await {
                        break;
                    }
                }
            }
        }
    }

    /// False if the disk refuses again, in which case the store will ask for another round.
    async fn write_back_object(&self, disk: &Disk, key: Key) -> bool {
        let _hold = self.invalidator.hold_sweeps();
        let Some(object) = disk.store.in_memory(&key) else { return true };
        for entry in object.entries.iter().rev() {
            if !self.invalidator.is_dead(&entry.meta)
                && let Some(proof) = DigestCheck::of(self.settings, &entry.meta).passed()
                && let Stored::InMemory(_) = self.put(key, entry.clone(), proof).await
            {
                return false;
            }
        }
        true
    }
}
