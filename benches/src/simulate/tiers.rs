//! What one simulated node holds.

use std::sync::Arc;

use bytes::Bytes;
use shoal_storage::{
    Body, CHUNK, Entry, Evictor, Key, Meta, Object, ObjectCache, OfferedCopy, Size, VariantId,
};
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
        let mut disk = Evictor::new(setup.policy, usable);
        disk.set_copy_budget(setup.copy_budget);
        Self { room, usable, disk, memory }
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

    pub(super) fn uses_of(&self, object: ObjectId) -> u32 {
        self.disk.uses_of(&object).unwrap_or_default()
    }

    /// Whether it takes a second copy, which must then be stored.
    pub(super) fn accepts_copy(&mut self, object: ObjectId, size: u64, uses: u32) -> bool {
        let copy = OfferedCopy { size: self.room.charge(size), uses };
        let free = Size(self.usable.0.saturating_sub(self.disk.bytes().0));
        let has_room = copy.size <= self.usable && self.disk.has_room_for_copy(copy, free);
        if has_room {
            self.disk.expect_copy(object, copy);
        }
        has_room
    }

    pub(super) fn note_copy(&mut self, object: ObjectId, uses: u32) {
        self.disk.note_copy(&object, uses);
    }

    pub(super) fn follow_placement(&mut self, is_primary_here: impl Fn(ObjectId) -> bool) {
        let mut objects: Vec<_> = self.disk.uses().map(|(object, _)| object).collect();
        // They come in the order of a hash that differs from run to run.
        objects.sort_unstable_by_key(|object| object.0);
        objects
            .into_iter()
            .for_each(|object| self.disk.set_primary_here(&object, is_primary_here(object)));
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
