//! Where the objects lie that are one record and nothing else. These can be read without the index,
//! which cannot promise not to block.

use std::collections::HashSet;

use dashmap::DashMap;
use parking_lot::Mutex;
use quick_cache::DefaultHashBuilder;

use super::Place;
use crate::Key;

/// The start of a key. The record has all of it.
type Short = [u8; 8];

pub(crate) struct Shortcuts {
    places: DashMap<Short, Place, DefaultHashBuilder>,
    /// While they are being restored from a snapshot, the keys for which that is outdated.
    changed: Mutex<Option<HashSet<Short>>>,
}

impl Shortcuts {
    pub(super) fn new() -> Self {
        let places = DashMap::with_hasher_and_shard_amount(DefaultHashBuilder::default(), 256);
        Self { places, changed: Mutex::default() }
    }

    /// Never blocks.
    pub(crate) fn get(&self, key: &Key) -> Option<Place> {
        self.places.try_get(&short(key)).try_unwrap().map(|place| *place)
    }

    /// Only for the one who may change the key's row.
    pub(crate) fn set(&self, key: &Key, place: Option<Place>) {
        if let Some(changed) = &mut *self.changed.lock() {
            changed.insert(short(key));
        }
        match place {
            Some(place) => drop(self.places.insert(short(key), place)),
            None => drop(self.places.remove(&short(key))),
        }
    }

    /// No row may change between the snapshot and this.
    pub(super) fn begin_restoring(&self) {
        self.places.clear();
        *self.changed.lock() = Some(HashSet::new());
    }

    pub(super) fn restore(&self, key: &Key, place: Place) {
        if let Some(changed) = &*self.changed.lock()
            && !changed.contains(&short(key))
        {
            self.places.insert(short(key), place);
        }
    }

    pub(super) fn end_restoring(&self) {
        *self.changed.lock() = None;
    }
}

fn short(key: &Key) -> Short {
    key.short().to_le_bytes()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::pack::PackId;

    #[test]
    fn a_snapshot_brings_back_nothing_that_was_replaced_or_removed_since() {
        let keys @ [_, replaced, removed] = [1, 2, 3].map(|byte| Key([byte; 32]));
        let [old, new] = [0, 1].map(|id| Place { pack: PackId(id), offset: 0, length: 64 });
        let shortcuts = Shortcuts::new();
        shortcuts.begin_restoring();
        shortcuts.set(&replaced, Some(new));
        shortcuts.set(&removed, None);
        keys.iter().for_each(|key| shortcuts.restore(key, old));
        assert_eq!(keys.map(|key| shortcuts.get(&key)), [Some(old), Some(new), None]);
    }
}
