//! Objects in memory, bounded by bytes. Sharded: no lock is common to all keys.

use std::sync::Arc;

use quick_cache::{Weighter, sync::Cache};

use crate::{Key, Meta, Object, Size};

pub struct ObjectCache<M>(Cache<Key, Arc<Object<M>>, ByBytes>);

#[derive(Clone)]
struct ByBytes;

impl<M: Meta> Weighter<Key, Arc<Object<M>>> for ByBytes {
    fn weight(&self, _: &Key, object: &Arc<Object<M>>) -> u64 {
        object.weight
    }
}

impl<M: Meta> ObjectCache<M> {
    pub fn new(capacity: Size) -> Self {
        // The estimate sizes the history of evicted keys, and gives a small cache few shards.
        let objects = usize::try_from(capacity.0 / (32 << 10)).unwrap_or(usize::MAX);
        Self(Cache::with_weighter(objects.clamp(16, 1 << 20), capacity.0, ByBytes))
    }

    pub fn get(&self, key: &Key) -> Option<Arc<Object<M>>> {
        self.0.get(key)
    }

    /// Like [`Self::get`], but does not count as a use.
    pub fn peek(&self, key: &Key) -> Option<Arc<Object<M>>> {
        self.0.peek(key)
    }

    pub fn insert(&self, object: Arc<Object<M>>) {
        self.0.insert(object.key, object);
    }

    pub fn remove(&self, key: &Key) {
        self.0.remove(key);
    }

    /// Every object, a shard at a time. One that stays throughout is not missed.
    pub fn all(&self) -> impl Iterator<Item = Arc<Object<M>>> {
        self.0.iter().map(|(_, object)| object)
    }

    pub fn used(&self) -> Size {
        Size(self.0.weight())
    }
}
