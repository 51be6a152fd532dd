//! Keeping the files of hot bodies open, so that a hit can use `sendfile` without waiting.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use bytes::Bytes;
use shoal_storage::{BodyReader, Entry, Key};

use super::{Cache, disks::Disk};
use crate::model::Record;

/// Up to this size, a copy costs less than a second system call.
const COPIED_UP_TO: usize = 64 << 10;
/// The hit at which the file is opened. If it cannot be, that is tried again when hits have doubled.
const HOT: u32 = 8;
/// How long a file stays open after a range of it was read. If it is evicted, so long it keeps its room.
const RANGE_LINGER: Duration = Duration::from_secs(2);

impl Cache {
    /// One range of a file is usually followed by others.
    pub(super) fn keep_open(&'static self, reader: &BodyReader) {
        if let Ok(descriptor) = self.hot_files.try_acquire() {
            let kept = (reader.clone(), descriptor);
            tokio::spawn(async move {
                tokio::time::sleep(RANGE_LINGER).await;
                drop(kept);
            });
        }
    }

    /// The file of an entry whose body, `bytes`, is in memory. Sending that saves a copy.
    pub(super) fn hot_file(
        &'static self,
        key: Key,
        entry: &Entry<Record>,
        bytes: &Bytes,
    ) -> Option<BodyReader> {
        if bytes.len() <= COPIED_UP_TO {
            return None;
        }
        let hot_file = &entry.meta.hot_file;
        if let Some((reader, _)) = hot_file.file.get() {
            let whole = 0..bytes.len() as u64;
            return (reader.ready_part(whole.clone()) == Some(whole)).then(|| reader.clone());
        }
        let hits = hot_file.hits.fetch_add(1, Relaxed);
        if hits >= HOT
            && hits.is_power_of_two()
            && let Ok(descriptor) = self.hot_files.try_acquire()
        {
            let disk = self.disks.of(&key);
            let entry = entry.clone();
            tokio::spawn(disk.threads.read(move || {
                let reader = open_if_same(disk, &key, &entry)?;
                entry.meta.hot_file.file.set((reader, descriptor)).ok()
            }));
        }
        None
    }
}

/// The entry on disk may have been replaced since this one was loaded, so they are compared. Blocks.
fn open_if_same(disk: &Disk, key: &Key, entry: &Entry<Record>) -> Option<BodyReader> {
    let reader = disk.store.open_file(key, entry.variant)?;
    let on_disk = reader.read(0..reader.body().length()?).ok()?;
    (on_disk == entry.body.bytes()? && reader.body().length() == entry.body.length())
        .then_some(reader)
}
