//! The downloads in progress on this node.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use dashmap::DashMap;
use quick_cache::DefaultHashBuilder;
use shoal_storage::{BodyId, Key};

use super::Download;
use crate::cache::{CachedVariant, Content};

const TALLIES: usize = 1024;

pub(crate) struct Downloads {
    /// Those whose first run is at work. The store may not know them yet.
    arriving: DashMap<Key, Vec<CachedVariant>, DefaultHashBuilder>,
    /// Their number, by a few bits of the key. Every hit asks, and nearly always needs no lock.
    tallies: Box<[AtomicUsize; TALLIES]>,
    by_file: DashMap<BodyId, Weak<Download>>,
}

impl Downloads {
    pub(crate) fn new() -> Self {
        let tallies = Box::new([const { AtomicUsize::new(0) }; _]);
        Self { arriving: DashMap::default(), tallies, by_file: DashMap::new() }
    }

    pub(crate) fn has_arriving(&self, key: &Key) -> bool {
        self.tally(key).load(SeqCst) > 0 && self.arriving.contains_key(key)
    }

    pub(crate) fn arriving(&self, key: &Key) -> Vec<CachedVariant> {
        let listed = self.has_arriving(key).then(|| self.arriving.get(key)).flatten();
        listed.map(|held| held.clone()).unwrap_or_default()
    }

    fn tally(&self, key: &Key) -> &AtomicUsize {
        &self.tallies[key.short() as usize % TALLIES]
    }

    pub(super) fn list(&self, held: CachedVariant) {
        self.tally(&held.key).fetch_add(1, SeqCst);
        self.arriving.entry(held.key).or_default().push(held);
    }

    pub(super) fn unlist(&self, download: &Arc<Download>) {
        self.arriving.remove_if_mut(&download.key, |_, all| {
            let before = all.len();
            all.retain(
                |held| !matches!(&held.content, Content::Arriving(d) if Arc::ptr_eq(d, download)),
            );
            self.tally(&download.key).fetch_sub(before - all.len(), SeqCst);
            all.is_empty()
        });
    }

    pub(super) fn of_file(&self, id: BodyId, new: impl FnOnce() -> Arc<Download>) -> Arc<Download> {
        let mut slot = self.by_file.entry(id).or_default();
        slot.upgrade().unwrap_or_else(|| {
            let download = new();
            *slot = Arc::downgrade(&download);
            download
        })
    }

    pub(super) fn release_file(&self, id: BodyId) {
        self.by_file.remove_if(&id, |_, download| download.strong_count() == 0);
    }
}
