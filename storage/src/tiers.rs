//! Keeping memory and disk in step: the locks on keys, and eviction from both.

use std::{
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use crossbeam_queue::ArrayQueue;
use parking_lot::{Mutex, MutexGuard};

use crate::{
    Error, Key, Meta, Object, ObjectCache, Size,
    backlog::Backlog,
    codec::{BodyRef, EntryRow},
    disk::Disk,
    popularity::Popularity,
    second_copies::Expected,
    size::Tally,
};

const STRIPES: usize = 1024;
/// Victims that may be passed over in one round because they are being filled.
const MAX_SPARED: usize = 1024;

/// After a limit has been lowered there may be terabytes to evict. No one caller does all of that.
const EVICTION_TURN: Duration = Duration::from_secs(1);

pub(crate) struct Tiers<M> {
    pub(crate) disk: Disk,
    pub(crate) backlog: Backlog,
    pub(crate) memory: ObjectCache<M>,
    /// A key's row and its object in memory change together, under its stripe. Hits take none.
    stripes: Box<[Mutex<()>]>,
    /// Objects with uses that the evictor has not counted. Lock-free, for the sake of hits.
    pub(crate) used: ArrayQueue<(Key, Weak<Object<M>>)>,
    pub(crate) expected: Expected,
    pub(crate) cleaning: Mutex<()>,
    pub(crate) popularity: Mutex<Popularity>,
    pub(crate) evictions: Tally,
}

impl<M: Meta> Tiers<M> {
    pub(crate) fn new(disk: Disk, memory_size: Size) -> Self {
        Self {
            disk,
            backlog: Backlog::default(),
            memory: ObjectCache::new(memory_size),
            stripes: (0..STRIPES).map(|_| Mutex::new(())).collect(),
            used: ArrayQueue::new(16_384),
            expected: Expected::default(),
            cleaning: Mutex::default(),
            popularity: Mutex::default(),
            evictions: Tally::default(),
        }
    }

    /// Evicts until `bytes` more would fit. The caller must hold no stripe.
    pub(crate) fn make_room(&self, bytes: u64) -> Result<(), Error> {
        let disk = &self.disk;
        disk.keep_pace();
        let budget = disk.budget.refresh(disk.used());
        let fits = || disk.used().saturating_add(bytes) <= budget;
        if fits() {
            return self.clean_packs();
        } else if bytes > budget || disk.budget.is_crowded_out() {
            // Emptying the cache would lose every hit, and still not make the room.
            return Err(Error::NoRoom);
        }
        disk.writing(|| disk.blobs.reap())?;
        self.count_uses();
        disk.evictor.lock().set_capacity(Size(budget));
        let mut spared = 0;
        let began = Instant::now();
        let used_before = disk.used();
        let has_done_its_part =
            || began.elapsed() > EVICTION_TURN && disk.used() + bytes < used_before;
        while !fits() && !has_done_its_part() {
            let is_evicted = disk.with_victim(|key| self.evict(key)).ok_or(Error::NoRoom)??;
            spared += usize::from(!is_evicted);
            if spared > MAX_SPARED.min(disk.evictor.lock().objects()) {
                return Err(Error::NoRoom);
            }
        }
        self.clean_packs()
    }

    pub(crate) fn count_uses(&self) {
        while let Some((key, object)) = self.used.pop() {
            let times = object.upgrade().map_or(1, |object| object.take_uses());
            self.disk.evictor.lock().touch(&key, times);
            self.popularity.lock().count(key, times);
        }
    }

    /// Keeps every key still, for work on the whole index.
    pub(crate) fn lock_all(&self) -> Vec<MutexGuard<'_, ()>> {
        let mut all: Vec<_> = self.stripes.iter().map(Mutex::lock).collect();
        all.push(self.backlog.write(&self.disk));
        all
    }

    pub(crate) fn lock(&self, key: &Key) -> MutexGuard<'_, ()> {
        let stripe = self.stripe(key).lock();
        // The disk must know all that was stored for the key.
        if self.backlog.contains(key) {
            drop(self.backlog.write(&self.disk));
        }
        stripe
    }

    pub(crate) fn stripe(&self, key: &Key) -> &Mutex<()> {
        &self.stripes[key.short() as usize % STRIPES]
    }

    /// The caller must hold the key's stripe. Damaged records are dropped.
    pub(crate) fn read(&self, key: &Key) -> Option<Arc<Object<M>>> {
        let disk = &self.disk;
        let mut entries = Vec::new();
        let row = disk.row(key).ok()??;
        let mut sound = row.entries.clone();
        sound.retain(|row| match disk.entry(key, row).map(|entry| entries.push(entry)) {
            Err(Error::Damaged) => !matches!(row.body, BodyRef::Packed(_)),
            _ => true,
        });
        match row.entries.len() - sound.len() {
            0 => disk.packs.shortcuts.set(key, row.only_place()),
            damaged => {
                disk.blobs.condemned.add(damaged as u64);
                let _ = disk.replace(key, Some(&row), sound);
            }
        }
        (!entries.is_empty()).then(|| Arc::new(Object::new(*key, entries)))
    }

    /// Deletes a victim, or returns false if it must stay.
    fn evict(&self, key: &Key) -> Result<bool, Error> {
        let _stripe = self.lock(key);
        let keep = |size| self.disk.evictor.lock().restore(*key, Size(size));
        let row = self.disk.row(key).inspect_err(|_| keep(EntryRow::OVERHEAD))?;
        let Some(row) = row else { return Ok(true) };
        let mut files = row.files().filter_map(|id| self.disk.blobs.get(id).ok().flatten());
        let deleted = if files.any(|file| file.is_being_written()) {
            Ok(false)
        } else {
            self.disk.replace(key, Some(&row), Vec::new()).map(|()| true)
        };
        if matches!(deleted, Ok(true)) {
            self.memory.remove(key);
            self.evictions.add(1);
        } else {
            keep(row.size());
        }
        deleted
    }
}
