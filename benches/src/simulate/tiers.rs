//! What one simulated node holds.

use std::sync::Arc;

use bytes::Bytes;
use shoal_storage::{Body, CHUNK, Entry, Evictor, Key, Meta, Object, ObjectCache, Size, VariantId};
use xxhash_rust::xxh3::xxh3_64;

use super::{Room, Setup};
use crate::trace::ObjectId;

pub(super) struct Tiers {
    room: Room,
    usable: Size,
    disk: Evictor<ObjectId>,
    memory: Option<ObjectCache<Weighing>>,
}

/// Stands for a body, of which only the size matters.
struct Weighing(usize);

impl Tiers {
    pub(super) fn new(setup: &Setup) -> Self {
        let room = setup.room;
        let usable = setup.room.usable();
        let memory = setup.memory.map(|size| ObjectCache::new(Size(size.0)));
        Self { room, usable, disk: Evictor::new(setup.policy, usable), memory }
    }

    pub(super) fn holds(&self, object: ObjectId) -> bool {
        self.disk.contains(&object)
    }

    /// Counts a use, if it holds the object.
    pub(super) fn touch(&mut self, object: ObjectId) -> bool {
        self.disk.touch(&object, 1)
    }

    /// Whether the object was in memory. It is now, if it is small enough.
    pub(super) fn load(&mut self, object: ObjectId, size: u64) -> bool {
        let Some(memory) = self.memory.as_ref().filter(|_| size <= CHUNK) else { return false };
        let was_there = memory.get(&key(object)).is_some();
        if !was_there {
            let entry = Entry {
                variant: VariantId::default(),
                meta: Arc::new(Weighing(size as usize)),
                body: Body::Bytes(Bytes::new()),
            };
            memory.insert(Arc::new(Object::new(key(object), vec![entry])));
        }
        was_there
    }

    pub(super) fn store(&mut self, object: ObjectId, size: u64) {
        let charge = self.room.charge(size);
        let Some(room) = self.usable.0.checked_sub(charge.0) else { return };
        while self.disk.bytes().0 > room
            && let Some(victim) = self.disk.evict()
        {
            self.memory.iter().for_each(|memory| memory.remove(&key(victim)));
        }
        self.disk.admit(object, charge);
        self.load(object, size);
    }

    pub(super) fn remove(&mut self, object: ObjectId) {
        self.disk.remove(&object);
        self.memory.iter().for_each(|memory| memory.remove(&key(object)));
    }
}

fn key(object: ObjectId) -> Key {
    let mut key = [0; 32];
    key[..8].copy_from_slice(&xxh3_64(&object.0.to_le_bytes()).to_le_bytes());
    Key(key)
}

impl Meta for Weighing {
    fn encode(&self) -> Bytes {
        self.0.to_le_bytes().to_vec().into()
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        Some(Self(usize::from_le_bytes(*bytes.first_chunk()?)))
    }

    fn weight(&self) -> usize {
        self.0
    }

    fn requested_at(&self) -> impl Ord {}
}
