//! Keeping memory and disk in step: the locks on keys, and eviction from both.

use std::sync::{Arc, Weak};

use crossbeam_queue::ArrayQueue;
use parking_lot::{Mutex, MutexGuard};

use crate::{
    Error, Key, Meta, Object, ObjectCache, Size, backlog::Backlog, disk::Disk,
    popularity::Popularity, size::Tally,
};

const STRIPES: usize = 1024;
/// Victims that may be passed over in one round because they are being filled.
const MAX_SPARED: usize = 1024;

pub(crate) struct Tiers<M> {
    pub(crate) disk: Disk,
    pub(crate) backlog: Backlog,
    pub(crate) memory: ObjectCache<M>,
    /// A key's row and its object in memory change together, under its stripe. Hits take none.
    stripes: Box<[Mutex<()>]>,
    /// Objects with uses that the evictor has not counted. Lock-free, for the sake of hits.
    pub(crate) used: ArrayQueue<(Key, Weak<Object<M>>)>,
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
            popularity: Mutex::default(),
            evictions: Tally::default(),
        }
    }

    /// Evicts until `bytes` more would fit. The caller must hold no stripe.
    pub(crate) fn make_room(&self, bytes: u64) -> Result<(), Error> {
        let disk = &self.disk;
        disk.keep_pace();
        let fits = || disk.used().saturating_add(bytes) <= disk.budget();
        if fits() {
            return Ok(());
        } else if bytes > disk.budget() {
            return Err(Error::NoRoom);
        }
        disk.writing(|| disk.shelf.reap())?;
        self.count_uses();
        let mut spared = 0;
        while !fits() {
            let victim = disk.evictor.lock().evict().ok_or(Error::NoRoom)?;
            spared += usize::from(!self.evict(&victim)?);
            if spared > MAX_SPARED.min(disk.evictor.lock().objects()) {
                return Err(Error::NoRoom);
            }
        }
        Ok(())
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
        self.catch_up(key);
        stripe
    }

    pub(crate) fn stripe(&self, key: &Key) -> &Mutex<()> {
        &self.stripes[key.short() as usize % STRIPES]
    }

    /// Sees to it that the disk knows all that was stored for `key`.
    pub(crate) fn catch_up(&self, key: &Key) {
        if self.backlog.contains(key) {
            drop(self.backlog.write(&self.disk));
        }
    }

    pub(crate) fn read(&self, key: &Key) -> Option<Arc<Object<M>>> {
        let rows = self.disk.row(key).ok()??.entries.into_iter();
        let entries: Vec<_> = rows.filter_map(|row| self.disk.entry(row)).collect();
        (!entries.is_empty()).then(|| Arc::new(Object::new(*key, entries)))
    }

    /// Deletes a victim, or returns false if it must stay.
    fn evict(&self, key: &Key) -> Result<bool, Error> {
        let _stripe = self.lock(key);
        let Some(row) = self.disk.row(key)? else { return Ok(true) };
        let mut files = row.files().filter_map(|id| self.disk.shelf.get(id).ok().flatten());
        let deleted = match files.any(|file| file.is_being_written()) {
            true => Ok(false),
            false => self.disk.replace(key, Some(&row), Vec::new()).map(|()| true),
        };
        if matches!(deleted, Ok(true)) {
            self.memory.remove(key);
            self.evictions.add(1);
        } else {
            self.disk.evictor.lock().restore(*key, Size(row.size()));
        }
        deleted
    }
}
