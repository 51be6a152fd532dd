//! Putting entries into the store and taking them out. Every put needs proof that its body is sound.

use std::sync::Arc;

use shoal_storage::{Entry, Key, Size, Stored, VariantId};

use super::{Cache, variant::CachedVariant};
use crate::model::{DigestCheck, Record, Verified, Version};

impl Cache {
    /// Stores an entry. If the one that it replaces has a second copy, that is brought up to date.
    pub(super) async fn put(&self, key: Key, entry: Entry<Record>, proof: Verified) -> Stored {
        if self.try_put(key, &entry, proof) {
            return Stored::OnDisk;
        }
        let disk = self.disks.of(&key);
        let variant = entry.variant;
        let new = entry.meta.clone();
        let old = disk
            .store
            .in_memory(&key)
            .and_then(|object| Some(object.variant(variant)?.meta.clone()));
        let stored = disk.threads.write(move || disk.store.put(key, entry)).await;

        let outdates_a_copy = old.is_some_and(|old| {
            old.offer.was_offered()
                && old.version() != new.version()
                && old.is_fresh(self.settings, new.requested)
        });
        if outdates_a_copy && !new.offer.was_offered() {
            self.queue_offer(key, variant, &new);
        }
        stored.unwrap_or(Stored::Refused(shoal_storage::Error::Unavailable))
    }

    /// Stores a small entry under a new key, if that can be done without waiting.
    pub(super) fn try_put(&self, key: Key, entry: &Entry<Record>, proof: Verified) -> bool {
        entry.meta.note_verified(proof);
        self.disks.of(&key).store.put_new(key, entry)
    }

    /// Stores `record` with the body of `old`, which is here already.
    ///
    /// While that body is arriving, nothing is stored. The download will store its own, older record,
    /// which costs one more revalidation.
    pub(super) async fn renew(
        &self,
        old: &CachedVariant,
        record: Arc<Record>,
        variant: VariantId,
    ) -> CachedVariant {
        if let Some(body) = old.content.as_stored()
            && let Some(proof) = DigestCheck::of(self.settings, &old.record).passed()
        {
            self.put(old.key, Entry { variant, meta: record.clone(), body }, proof).await;
        }
        CachedVariant { record, variant, ..old.clone() }
    }

    /// Removes one version of an object. If the disk refuses, it stays.
    pub(super) async fn remove(&self, key: Key, version: Version) {
        self.remove_where(key, move |record| record.version() == version).await;
    }

    pub(super) async fn remove_where(
        &self,
        key: Key,
        is_doomed: impl Fn(&Record) -> bool + Send + 'static,
    ) {
        let disk = self.disks.of(&key);
        let _ = disk.threads.write(move || disk.store.remove(&key, is_doomed)).await;
    }

    /// The most that a body under this key may hold, if it is to be stored.
    pub(super) fn largest_body(&self, key: &Key) -> u64 {
        let Size(most) = self.disks.of(key).store.largest_body();
        self.settings.load().config.cache.max_object_size.map_or(most, |size| size.0.min(most))
    }
}
