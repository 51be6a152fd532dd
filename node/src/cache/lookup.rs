//! Finding all that this node has under a key: in memory, on disk, or still arriving.

use std::sync::Arc;

use shoal_storage::{Key, Object};

use super::{Cache, candidate::Candidate, disks::Disk, variant::CachedVariant};
use crate::{
    message::cache_status::ForwardReason,
    model::{CacheRequest, Record},
};

/// All the variants of a key on this node.
pub(crate) struct Lookup {
    disk: &'static Disk,
    arriving: Vec<CachedVariant>,
    stored: Option<Arc<Object<Record>>>,
    pub(super) read_from_disk: bool,
}

impl Cache {
    pub(crate) async fn look_up(&'static self, key: Key) -> Lookup {
        let disk = self.disks.of(&key);
        // A download is stored before it stops being listed. Asked the other way round, it could
        // end between the two questions and be found by neither.
        let arriving = self.downloads.arriving(&key);
        let mut stored = disk.store.in_memory(&key);
        let read_from_disk = stored.is_none() && disk.store.may_hold(&key);
        if read_from_disk {
            stored = disk.load(key).await;
            // That very read may have led to a repair, which brings back what was purged.
            self.notice_repairs();
        }
        if let Some(object) = stored {
            stored = self.audited(object).await;
        }
        Lookup { disk, arriving, stored, read_from_disk }
    }

    /// The newest variant that matches the request, or the reason for a miss.
    pub(super) fn best_of(
        &self,
        lookup: &Lookup,
        request: &CacheRequest,
    ) -> Result<Candidate, ForwardReason> {
        match lookup.newest(|cached| request.selects(&cached.record, cached.variant)) {
            Some(cached) => self.judge(request, cached).ok_or(ForwardReason::UriMiss),
            None if lookup.all().any(|cached| !cached.record.is_head_only) => {
                Err(ForwardReason::VaryMiss)
            }
            None => Err(ForwardReason::UriMiss),
        }
    }
}

impl Lookup {
    /// Those that can be read. Those that are arriving come last.
    pub(crate) fn all(&self) -> impl Iterator<Item = CachedVariant> {
        let stored = self.stored.iter().flat_map(|object| {
            object.entries.iter().map(|entry| CachedVariant::stored(object.key, entry))
        });
        stored
            .chain(self.arriving.iter().cloned())
            .filter(|cached| !cached.content.is_lost(self.disk))
    }

    /// Of two with the same time of request, the one that is arriving counts as the newer.
    pub(super) fn newest(
        &self,
        is_wanted: impl Fn(&CachedVariant) -> bool,
    ) -> Option<CachedVariant> {
        self.all().filter(is_wanted).max_by_key(|cached| cached.record.cleared)
    }

    /// Counts a use of the object towards keeping it on disk.
    pub(super) fn touch(&self) {
        if let Some(object) = &self.stored {
            self.disk.store.touch(object);
        }
    }
}
