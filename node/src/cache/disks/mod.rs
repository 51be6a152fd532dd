//! Which store a key lives in, and which threads may wait for it.
//!
//! Work on one key goes through [`Disks::of`]. Work on the whole cache goes through [`Disks::all`] or
//! the other methods here, so that nothing else depends on there being one disk.

mod loader;
mod scan;

use std::sync::Arc;

use loader::Loader;
pub(crate) use scan::Scanned;
use shoal_storage::{CHUNK, CopyBudget, Key, Listing, Object, Size, Stats, Store};

use crate::{
    base::{
        descriptors::DescriptorBudget,
        disk_threads::{DiskHung, DiskThreads},
        state_files::StateFiles,
    },
    model::Record,
};

pub(crate) struct Disks {
    only: Disk,
}

pub(crate) struct Disk {
    pub(crate) store: Store<Record>,
    /// Every method of `store` that blocks must run on these.
    pub(crate) threads: &'static DiskThreads,
    loader: Loader,
}

impl Disks {
    /// Opens the store in the data directory. Blocks.
    pub(crate) fn open(
        files: &StateFiles,
        options: shoal_storage::Options,
        descriptors: DescriptorBudget,
    ) -> Result<Self, shoal_storage::OpenError> {
        let store = Store::open_within(&files.dir, options, descriptors.open_packs)?;
        Ok(Self { only: Disk { store, threads: files.threads, loader: Loader::default() } })
    }

    pub(crate) fn of(&self, _key: &Key) -> &Disk {
        &self.only
    }

    pub(crate) fn all(&self) -> &[Disk] {
        std::slice::from_ref(&self.only)
    }

    /// Whether no disk answers.
    pub(crate) fn are_hung(&self) -> bool {
        self.all().iter().all(Disk::is_hung)
    }

    /// Runs work that may read any of the stores, and may take any time.
    pub(crate) async fn bulk<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskHung> {
        self.only.threads.bulk(work).await
    }

    /// Runs a few reads of any of the stores.
    pub(crate) async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskHung> {
        self.only.threads.read(work).await
    }

    /// The entries of up to `limit` objects that follow `after`, in key order. Blocks.
    pub(crate) fn list(
        &self,
        after: Option<&Key>,
        limit: usize,
    ) -> Result<Vec<Listing<Record>>, shoal_storage::Error> {
        self.only.store.list(after, limit)
    }

    /// All the keys, those used most first. Blocks.
    pub(crate) fn hottest_first(&self) -> Vec<Key> {
        self.only.store.hottest_first()
    }

    /// The keys that are used most just now, with their uses a second.
    pub(crate) fn in_demand(&self, count: usize) -> Vec<(Key, f64)> {
        self.only.store.in_demand(count)
    }

    pub(crate) fn all_in_memory(&self) -> impl Iterator<Item = Arc<Object<Record>>> {
        self.all().iter().flat_map(|disk| disk.store.all_in_memory())
    }

    /// Blocks.
    pub(crate) fn stats(&self) -> Stats {
        self.only.store.stats()
    }

    /// The room that second copies take. Blocks.
    pub(crate) fn copy_bytes(&self) -> Size {
        self.only.store.copy_bytes()
    }

    /// Blocks.
    pub(crate) fn set_copy_budget(&self, budget: CopyBudget) {
        self.only.store.set_copy_budget(budget);
    }

    /// The room that the volume leaves the cache, if that is less than `disk_size`.
    pub(crate) fn shortfall(&self) -> Option<Size> {
        self.only.store.shortfall()
    }

    /// The calls that have not returned, for each thread of the busiest disk.
    pub(crate) fn longest_queue(&self) -> f64 {
        self.only.threads.queue_per_thread()
    }

    /// How often an index has been repaired. Each repair may bring removed entries back.
    pub(crate) fn repairs(&self) -> u64 {
        self.only.store.repairs()
    }

    /// So many repairs have been acted on durably, and the next start need not count them.
    pub(crate) async fn settle_repairs(&'static self, repairs: u64) {
        let disk = &self.only;
        let _ = disk.threads.save(move || disk.store.settle_repairs(repairs)).await;
    }

    /// Says whether every change so far would now survive a power cut.
    pub(crate) async fn sync(&'static self) -> bool {
        let disk = &self.only;
        matches!(disk.threads.save(|| disk.store.sync()).await, Ok(Ok(())))
    }

    pub(crate) fn set_min_free(&self, min_free: Option<Size>) {
        self.only.store.set_min_free(min_free);
    }

    /// A hung disk would never close, so the next start finds it as it would after a crash. Blocks.
    pub(crate) fn close(&self) {
        for disk in self.all().iter().filter(|disk| !disk.is_hung()) {
            disk.store.close();
        }
    }
}

impl Disk {
    pub(crate) fn is_hung(&self) -> bool {
        self.threads.is_hung()
    }

    /// Whether it answers, but has no room for a body that is too large to be kept in memory.
    pub(crate) fn is_full(&self) -> bool {
        let size = Size(CHUNK + 1).min(self.store.largest_body());
        !self.is_hung() && !self.store.has_room_for(size)
    }

    /// Whether it can be expected to take a body of this size just now.
    pub(crate) fn has_room_for(&self, bytes: u64) -> bool {
        !self.is_hung() && self.store.has_room_for(Size(bytes))
    }
}
