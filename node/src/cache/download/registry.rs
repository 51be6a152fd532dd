//! The downloads in progress on this node.

use std::sync::{
    Arc, Weak,
    atomic::{AtomicUsize, Ordering::SeqCst},
};

use dashmap::DashMap;
use quick_cache::DefaultHashBuilder;
use shoal_storage::{BodyId, Key};

use super::Download;
use crate::cache::variant::CachedVariant;

const TALLIES: usize = 1024;

pub(crate) struct Downloads {
    /// Those whose first run is at work. The store may not know them yet.
    arriving: DashMap<Key, Vec<(DownloadId, CachedVariant)>, DefaultHashBuilder>,
    /// Their number, by a few bits of the key. Every hit asks, and nearly always needs no lock.
    tallies: Box<[AtomicUsize; TALLIES]>,

    by_file: DashMap<BodyId, Weak<Download>>,
}

/// Keeps a download listed as arriving.
///
/// While it is, its key has no fast hits. So the listing ends with this value, however the run ends.
pub(super) struct Listed {
    downloads: &'static Downloads,
    key: Key,
    id: DownloadId,
}

/// Tells the downloads of one key apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct DownloadId(usize);

impl DownloadId {
    pub(super) fn new() -> Self {
        static NEXT: AtomicUsize = AtomicUsize::new(0);
        Self(NEXT.fetch_add(1, SeqCst))
    }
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
        listed.map(|all| all.iter().map(|(_, cached)| cached.clone()).collect()).unwrap_or_default()
    }

    fn tally(&self, key: &Key) -> &AtomicUsize {
        &self.tallies[key.short() as usize % TALLIES]
    }

    pub(super) fn list(&'static self, id: DownloadId, cached: CachedVariant) -> Listed {
        let key = cached.key;
        self.tally(&key).fetch_add(1, SeqCst);
        self.arriving.entry(key).or_default().push((id, cached));
        Listed { downloads: self, key, id }
    }

    /// Does nothing if the download is not listed.
    pub(super) fn unlist(&self, key: &Key, id: DownloadId) {
        self.arriving.remove_if_mut(key, |_, all| {
            let before = all.len();
            all.retain(|(other, _)| *other != id);
            self.tally(key).fetch_sub(before - all.len(), SeqCst);
            all.is_empty()
        });
    }

    /// The one download that writes to a file.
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

impl Drop for Listed {
    fn drop(&mut self) {
        self.downloads.unlist(&self.key, self.id);
    }
}

#[cfg(test)]
mod tests {
    use shoal_storage::VariantId;

    use super::*;
    use crate::{cache::variant::Content, model::Record};

    #[test]
    fn a_key_is_arriving_until_its_last_listing_is_dropped() {
        let downloads: &Downloads = Box::leak(Box::new(Downloads::new()));
        let key = Key([1; 32]);
        let record = Arc::new(Record::sample());
        let cached = CachedVariant {
            key,
            variant: VariantId([0; 16]),
            record,
            content: Content::Bytes("a".into()),
        };
        let first = downloads.list(DownloadId::new(), cached.clone());
        let second = downloads.list(DownloadId::new(), cached);

        downloads.unlist(&key, first.id);
        drop(first);
        assert_eq!(downloads.arriving(&key).len(), 1);

        drop(second);
        assert!(!downloads.has_arriving(&key));
        assert_eq!(downloads.tally(&key).load(SeqCst), 0);
    }
}
