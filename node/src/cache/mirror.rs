//! The open file of a hot body that is also in memory. Sending that saves the kernel a copy.

use std::sync::{
    Arc, LazyLock, OnceLock,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use bytes::Bytes;
use rustix::process::{Resource, getrlimit};
use shoal_storage::{BodyReader, Entry, Key};
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Record;
use crate::{disk_threads::reading, node::Node};

/// Up to this, a copy costs less than a second system call.
const LEAST: usize = 64 << 10;
/// The hit at which the file is opened.
const HOT: u32 = 8;

static DESCRIPTORS: LazyLock<Semaphore> = LazyLock::new(|| {
    Semaphore::new(
        getrlimit(Resource::Nofile).current.map_or(4096, |most| (most / 16).min(4096)) as usize
    )
});

#[derive(Debug, Default)]
pub(super) struct HotFile {
    hits: AtomicU32,
    file: OnceLock<(BodyReader, SemaphorePermit<'static>)>,
}

/// `bytes` are the entry's body.
pub(super) fn file_of(
    node: &'static Node,
    key: Key,
    entry: &Entry<Record>,
    bytes: &Bytes,
) -> Option<BodyReader> {
    let (mirror, whole) = (&entry.meta.mirror, 0..bytes.len() as u64);
    if bytes.len() <= LEAST {
        return None;
    } else if let Some((reader, _)) = mirror.file.get() {
        return (reader.ready_part(whole.clone()) == Some(whole)).then(|| reader.clone());
    } else if mirror.hits.fetch_add(1, Relaxed) == HOT
        && let Ok(descriptor) = DESCRIPTORS.try_acquire()
    {
        let (record, variant, bytes) = (Arc::clone(&entry.meta), entry.variant, bytes.clone());
        tokio::spawn(reading(move || {
            let reader = node.store.open_file(&key, variant)?;
            let length = reader.body().length()?;
            // The entry on disk may have been replaced since.
            (reader.read(0..length).ok()? == bytes && length == bytes.len() as u64)
                .then(|| record.mirror.file.set((reader, descriptor)))
        }));
    }
    None
}
