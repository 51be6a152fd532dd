//! The downloads in progress on this node.

use std::sync::{Arc, Weak};

use dashmap::DashMap;
use shoal_storage::{BodyId, Key};

use super::Download;
use crate::cache::{Content, Held};

#[derive(Default)]
pub(crate) struct Downloads {
    /// Those whose first run is at work. The store may not know them yet.
    arriving: DashMap<Key, Vec<Held>>,
    by_file: DashMap<BodyId, Weak<Download>>,
}

impl Downloads {
    pub(crate) fn arriving(&self, key: &Key) -> Vec<Held> {
        self.arriving.get(key).map(|held| held.clone()).unwrap_or_default()
    }

    pub(super) fn list(&self, held: Held) {
        self.arriving.entry(held.key).or_default().push(held);
    }

    pub(super) fn unlist(&self, download: &Arc<Download>) {
        self.arriving.remove_if_mut(&download.key, |_, all| {
            all.retain(
                |held| !matches!(&held.content, Content::Arriving(d) if Arc::ptr_eq(d, download)),
            );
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
