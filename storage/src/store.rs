//! The store as its users see it: the memory tier in front of the disk.

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use bytes::Bytes;

use parking_lot::Mutex;

use crate::{
    Body, BodyFile, BodyReader, BodyWriter, CHUNK, DataDir, Entry, Error, Key, MAX_VARIANTS, Meta,
    Object, OpenError, Policy, Size, VariantId,
    backlog::WriteBehind,
    body::{BODY_CHARGE, chunk_charge},
    codec::{self, BodyRef, EntryRow, ObjectRow},
    disk::{Disk, SMALL, charge},
    recency,
    tiers::Tiers,
    upkeep::Upkeep,
};

/// Fits within the usual limit of 1,024 open files.
const DEFAULT_OPEN_PACKS: usize = 64;

#[derive(Clone, Copy, Debug)]
pub struct Options {
    /// Bounds the whole data directory.
    pub disk_size: Size,
    pub memory_size: Size,
    pub policy: Policy,
}

/// How a [`Store::put`] ended.
#[derive(Debug)]
pub enum Stored {
    OnDisk,
    /// The disk refused it, and it lasts only while the memory tier keeps it.
    InMemory(Error),
    /// The stored variant was requested later, and stays.
    Superseded,
    Refused(Error),
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    pub objects: u64,
    pub disk_used: Size,
    pub memory_used: Size,
    pub evictions: u64,
    /// Bodies dropped because they were damaged or missing.
    pub damaged: u64,
    pub recovering: bool,
    pub disk_failing: bool,
}

/// An entry as [`Store::list`] gives it, without its body.
pub struct Listing<M> {
    pub key: Key,
    pub meta: M,
}

pub struct Store<M> {
    pub(crate) tiers: Arc<Tiers<M>>,
    threads: Mutex<Option<(WriteBehind<M>, Upkeep)>>,
}

impl<M: Meta> Store<M> {
    /// Returns as soon as look-ups work. The rest of recovery goes on meanwhile. Blocks.
    pub fn open(dir: &DataDir, options: Options) -> Result<Self, OpenError> {
        Self::open_within(dir, options, DEFAULT_OPEN_PACKS)
    }

    /// As [`Self::open`], with the number of file descriptors that may stay open for packs.
    /// A full disk has about 640 packs.
    pub fn open_within(
        dir: &DataDir,
        options: Options,
        max_open_packs: usize,
    ) -> Result<Self, OpenError> {
        let (disk, found) = Disk::open(dir, &options, max_open_packs)?;
        let tiers = Arc::new(Tiers::new(disk, options.memory_size));
        let threads = Upkeep::start(tiers.clone(), found, Duration::from_millis(500))
            .and_then(|upkeep| Ok((WriteBehind::start(tiers.clone())?, upkeep)))
            .map_err(|error| OpenError::Io(dir.path().to_owned(), error))?;
        Ok(Self { tiers, threads: Mutex::new(Some(threads)) })
    }

    /// For a store that is never dropped: RocksDB must not be at work when the process exits.
    pub fn close(&self) {
        let Some(threads) = self.threads.lock().take() else { return };
        drop(threads);
        if self.tiers.disk.condition.recovered.load(Relaxed) {
            self.tiers.count_uses();
            recency::save(&self.tiers.disk);
        }
        self.tiers.disk.index.close();
    }

    /// The object, if it is in memory.
    pub fn in_memory(&self, key: &Key) -> Option<Arc<Object<M>>> {
        self.tiers.memory.get(key)
    }

    /// Every object in memory, those that the disk has refused included.
    pub fn all_in_memory(&self) -> impl Iterator<Item = Arc<Object<M>>> {
        self.tiers.memory.all()
    }

    /// False if [`Self::load`] would certainly find nothing on disk.
    pub fn may_hold(&self, key: &Key) -> bool {
        // In this order, which is the way that a row takes.
        self.tiers.backlog.contains(key) || self.tiers.disk.may_hold(key)
    }

    /// The object from either tier, now in memory. What cannot be read is not there. Blocks.
    pub fn load(&self, key: &Key) -> Option<Arc<Object<M>>> {
        let _stripe = self.tiers.lock(key);
        self.tiers.memory.peek(key).or_else(|| {
            let object = self.tiers.read(key)?;
            self.tiers.memory.insert(object.clone());
            Some(object)
        })
    }

    /// Like [`Self::load`], but gives up rather than block. That works for a small object with one
    /// variant, which is in the page cache, and in a pack that is open.
    pub fn load_if_ready(&self, key: &Key) -> Option<Arc<Object<M>>> {
        let tiers = &self.tiers;
        let _stripe =
            tiers.disk.packs.shortcuts.get(key).and_then(|_| tiers.stripe(key).try_lock())?;
        tiers.memory.peek(key).or_else(|| {
            let entry = tiers.disk.packs.read_if_ready(key, |record| {
                let meta = Arc::new(M::decode(Bytes::copy_from_slice(record.meta))?);
                let body = Body::Bytes(Bytes::copy_from_slice(record.body));
                Some(Entry { variant: record.variant, meta, body })
            })?;
            let object = Arc::new(Object::new(*key, vec![entry]));
            tiers.memory.insert(object.clone());
            Some(object)
        })
    }

    /// Like [`Self::load`], but displaces nothing from memory. For bulk work. Blocks.
    pub fn inspect(&self, key: &Key) -> Option<Arc<Object<M>>> {
        self.tiers.memory.peek(key).or_else(|| {
            let _stripe = self.tiers.lock(key);
            self.tiers.read(key)
        })
    }

    /// The file that holds an entry's body, if one does. Blocks.
    pub fn open_file(&self, key: &Key, variant: VariantId) -> Option<BodyReader> {
        let row = self.tiers.disk.row(key).ok()??;
        let BodyRef::File(id) = row.entries.iter().find(|entry| entry.variant == variant)?.body
        else {
            return None;
        };
        BodyReader::open(&self.tiers.disk.blobs.get(id).ok()??).ok()
    }

    /// Counts a use of the object towards keeping it on disk.
    pub fn touch(&self, object: &Arc<Object<M>>) {
        if object.count_use() && self.tiers.used.push((object.key, Arc::downgrade(object))).is_err()
        {
            object.take_uses();
        }
    }

    /// Stores a small entry under a key that has none, without blocking. It is on disk within
    /// moments. If this returns false nothing has changed, and [`Self::put`] is the way.
    pub fn put_new(&self, key: Key, entry: &Entry<M>) -> bool {
        let tiers = &self.tiers;
        let Body::Bytes(bytes) = &entry.body else { return false };
        let Some(_stripe) = tiers.stripe(&key).try_lock() else { return false };
        if bytes.len() > SMALL
            || tiers.disk.is_refusing()
            || tiers.memory.peek(&key).is_some()
            || self.may_hold(&key)
        {
            return false;
        }
        let body = BodyRef::Inline(bytes.clone());
        let entries = vec![EntryRow { variant: entry.variant, meta: entry.meta.encode(), body }];
        let is_taken = tiers.backlog.add(key, ObjectRow { file_bytes: 0, entries }, &tiers.disk);
        if is_taken {
            tiers.memory.insert(Arc::new(Object::new(key, vec![entry.clone()])));
        }
        is_taken
    }

    /// Stores an entry in place of the one with its variant. Blocks.
    pub fn put(&self, key: Key, mut entry: Entry<M>) -> Stored {
        let tiers = &self.tiers;
        let meta = entry.meta.encode();
        let unwritten = match &entry.body {
            Body::Bytes(bytes) => bytes.len() as u64,
            Body::File(_) => 0,
        };
        let room =
            tiers.make_room(charge(Size(meta.len() as u64), Size(unwritten)).0 + BODY_CHARGE);
        let file = room.and_then(|()| tiers.disk.file_for(&entry.body));

        let _stripe = tiers.lock(&key);
        let in_memory = tiers.memory.peek(&key);
        let old = if tiers.disk.may_hold(&key) { tiers.disk.row(&key) } else { Ok(None) };
        let on_disk = old.iter().flatten().flat_map(|row| &row.entries);
        let (same, others): (Vec<_>, Vec<_>) = on_disk.partition(|e| e.variant == entry.variant);
        let is_later = |meta: &M| meta.requested_at().cmp(&entry.meta.requested_at()).is_gt();
        // An entry that cannot be read is a miss. It must not keep out the copy that would mend that.
        let superseded = match in_memory.as_ref().and_then(|object| object.variant(entry.variant)) {
            Some(current) => is_later(&current.meta) && !current.body.is_gone(),
            None => same.iter().any(|row| {
                M::decode(row.meta.clone()).is_some_and(|meta| is_later(&meta))
                    && tiers.disk.entry::<M>(&key, row).is_ok()
            }),
        };
        if superseded {
            return Stored::Superseded;
        }

        let others: Vec<_> = others.into_iter().take(MAX_VARIANTS - 1).cloned().collect();
        let has_other_variants = !others.is_empty();
        let written = file.and_then(|file| {
            let body = match (&mut entry.body, &file) {
                (Body::Bytes(bytes), None) => BodyRef::Inline(bytes.clone()),
                (Body::Bytes(_), Some(file)) => BodyRef::File(file.id()),
                (Body::File(own), shared) => {
                    own.clone_from(shared.as_ref().ok_or(Error::Gone)?);
                    BodyRef::File(own.id())
                }
            };
            let first = EntryRow { variant: entry.variant, meta, body };
            tiers.disk.replace(&key, old?.as_ref(), [vec![first], others].concat())
        });
        let outcome = match (written, &entry.body) {
            (Ok(()), _) => Stored::OnDisk,
            (Err(error), Body::File(file)) if file.is_gone() => return Stored::Refused(error),
            (Err(error), _) => {
                tiers.disk.condition.has_unwritten.store(true, Relaxed);
                Stored::InMemory(error)
            }
        };
        // An object in memory must show all variants. If some are only on disk, a load builds it.
        if in_memory.is_some() || !has_other_variants || !matches!(outcome, Stored::OnDisk) {
            tiers.memory.insert(Arc::new(Object::updated(key, in_memory.as_deref(), entry)));
        }
        outcome
    }

    /// Removes the entries of `key` that `doomed` picks, and says whether there were any. Blocks.
    pub fn remove(&self, key: &Key, doomed: impl Fn(&M) -> bool) -> Result<bool, Error> {
        let _stripe = self.tiers.lock(key);
        let in_memory = self.tiers.memory.peek(key);
        let in_memory = in_memory.is_some_and(|o| o.entries.iter().any(|e| doomed(&e.meta)));
        if in_memory {
            self.tiers.memory.remove(key);
        }
        let Some(old) = self.tiers.disk.row(key)? else { return Ok(in_memory) };
        let mut kept = old.entries.clone();
        kept.retain(|entry| M::decode(entry.meta.clone()).is_some_and(|meta| !doomed(&meta)));
        if kept.len() == old.entries.len() {
            return Ok(in_memory);
        }
        self.tiers.disk.replace(key, Some(&old), kept).map(|()| true)
    }

    /// If not, as on tmpfs and overlayfs, no part of a file is ever ready, and every read must block.
    pub fn reads_without_waiting(&self) -> bool {
        self.tiers.disk.reads_without_waiting
    }

    /// The most that one body may hold on disk.
    pub fn largest_body(&self) -> Size {
        Size(self.tiers.disk.budget.within_size() / 10 * 9)
    }

    /// Whether the disk, as it was last seen, would take a body of this size, by evicting if need be.
    pub fn has_room_for(&self, Size(bytes): Size) -> bool {
        let disk = &self.tiers.disk;
        !disk.is_refusing() && bytes <= disk.budget.current() / 10 * 9
    }

    /// Whether the disk has refused entries since this was last true, and would take them now.
    pub fn take_unwritten(&self) -> bool {
        let disk = &self.tiers.disk;
        !disk.is_refusing() && disk.condition.has_unwritten.swap(false, Relaxed)
    }

    /// Sets the room that eviction keeps free on the volume. `None` picks one by the volume's size.
    pub fn set_min_free(&self, min_free: Option<Size>) {
        self.tiers.disk.budget.set_min_free(min_free);
    }

    /// The room that the volume leaves the cache, if that is less than the disk size allows.
    pub fn shortfall(&self) -> Option<Size> {
        let disk = &self.tiers.disk;
        disk.budget.shortfall().filter(|_| disk.condition.recovered.load(Relaxed))
    }

    /// Makes every change so far survive a power cut, removals above all. Blocks.
    pub fn sync(&self) -> Result<(), Error> {
        self.tiers.disk.writing(|| self.tiers.disk.index.sync())
    }

    /// How often the index was repaired, at this opening or since. Removed entries may be back.
    pub fn repairs(&self) -> u64 {
        self.tiers.disk.condition.repairs.get()
    }

    /// The caller has durably acted on so many repairs. Until then, each opening counts one. Blocks.
    pub fn settle_repairs(&self, repairs: u64) {
        if repairs == self.repairs() {
            self.tiers.disk.index.forget_repair();
        }
    }

    /// Starts a body file. It lasts only if an entry is put with it. Blocks.
    pub fn create_body(&self, length: Option<u64>) -> Result<BodyWriter, Error> {
        self.tiers.make_room(BODY_CHARGE)?;
        self.tiers.disk.create_body(length)
    }

    /// Writes the chunk that starts at `offset`. Only a body's last chunk may be short. Blocks.
    pub fn write_chunk(&self, to: &BodyWriter, offset: u64, bytes: &Bytes) -> Result<(), Error> {
        if to.body().stored_chunks() * CHUNK >= self.largest_body().0 {
            return Err(Error::NoRoom);
        }
        self.tiers.make_room(chunk_charge(bytes.len() as u64))?;
        self.tiers.disk.write_chunk(to, offset, bytes)
    }

    /// Ends a body whose length was not known, at what has been written. Blocks.
    pub fn seal(&self, body: &BodyFile) -> Result<(), Error> {
        self.tiers.disk.writing(|| self.tiers.disk.blobs.seal(body))
    }

    /// Accounts for chunks added to a stored body and, once it is whole, shares it. Blocks.
    pub fn settle(&self, key: &Key, body: &Arc<BodyFile>) -> Result<(), Error> {
        let disk = &self.tiers.disk;
        let _stripe = self.tiers.lock(key);
        let Some(old) = disk.row(key)? else { return Ok(()) };
        let shared = disk.writing(|| disk.blobs.canonical(body))?;
        let mut entries = old.entries.clone();
        for entry in entries.iter_mut().filter(|entry| entry.body == BodyRef::File(body.id())) {
            entry.body = BodyRef::File(shared.id());
        }
        if shared.id() != body.id() {
            self.tiers.memory.remove(key);
        }
        disk.replace(key, Some(&old), entries)
    }

    /// The entries of up to `limit` objects on disk that follow `after`, in key order. Blocks.
    pub fn list(&self, after: Option<&Key>, limit: usize) -> Result<Vec<Listing<M>>, Error> {
        let start = after.map_or(Vec::new(), |key| [codec::object_key(key), vec![0]].concat());
        let mut found = Vec::new();
        let mut objects = 0;
        drop(self.tiers.backlog.write(&self.tiers.disk));
        let scanned = self.tiers.disk.index.scan(codec::OBJECTS, &start, |key, value| {
            if let (Some(key), Ok(row)) = (codec::parse_object_key(key), codec::decode(value)) {
                let ObjectRow { entries, .. } = row;
                let metas = entries.into_iter().filter_map(|entry| M::decode(entry.meta));
                found.extend(metas.map(|meta| Listing { key, meta }));
                objects += 1;
            }
            objects < limit || found.is_empty()
        });
        self.tiers.disk.watch_read(scanned).map(|()| found)
    }

    /// Reads everything stored for `key` from disk, and drops what is damaged. Blocks.
    ///
    /// Returns the bytes of the sound bodies, and the number of entries dropped.
    pub fn verify(&self, key: &Key) -> Result<(Size, usize), Error> {
        let disk = &self.tiers.disk;
        let stripe = self.tiers.lock(key);
        let Some(row) = disk.row(key)? else { return Ok((Size(0), 0)) };
        // Records may move once the stripe is let go. Files do not, and take too long to hold it.
        let small = |entry: &EntryRow| match &entry.body {
            BodyRef::Inline(body) => Ok(body.len() as u64),
            BodyRef::Packed(place) => {
                disk.packed(key, entry, *place).map(|bytes| bytes.len() as u64)
            }
            BodyRef::File(_) => Ok(0),
        };
        let small: Vec<_> = row.entries.iter().map(small).collect();
        drop(stripe);
        let mut bytes = 0;
        let mut unsound = Vec::new();
        for (entry, small) in row.entries.into_iter().zip(small) {
            let checked = match entry.body {
                BodyRef::File(id) => (disk.blobs.get(id)?.ok_or(Error::Gone)).and_then(|file| {
                    BodyReader::open(&file)?.verify().map(|()| file.stored_bytes())
                }),
                _ => small,
            };
            match checked {
                Ok(length) => bytes += length,
                Err(Error::Gone | Error::Damaged) => unsound.push(entry.body),
                Err(error) => return Err(error),
            }
        }
        if !unsound.is_empty() {
            let _stripe = self.tiers.lock(key);
            self.tiers.memory.remove(key);
            if let Some(old) = disk.row(key)? {
                let sound = old.entries.iter().filter(|entry| !unsound.contains(&entry.body));
                disk.replace(key, Some(&old), sound.cloned().collect())?;
            }
        }
        Ok((Size(bytes), unsound.len()))
    }

    /// The keys on disk, those used most first. Blocks.
    pub fn hottest_first(&self) -> Vec<Key> {
        drop(self.tiers.backlog.write(&self.tiers.disk));
        self.tiers.count_uses();
        let part = |number| -> Option<Vec<_>> {
            Some(self.tiers.disk.evictor.lock().uses_in_part(number)?.collect())
        };
        let mut uses: Vec<_> = (0..).map_while(part).flatten().collect();
        uses.sort_unstable_by_key(|&(_, uses)| std::cmp::Reverse(uses));
        uses.into_iter().map(|(key, _)| key).collect()
    }

    /// The keys that are used most just now, with their uses a second.
    pub fn in_demand(&self, count: usize) -> Vec<(Key, f64)> {
        self.tiers.popularity.lock().top(count)
    }

    /// Sets whether an object is evicted before all others. A use makes it wanted again.
    pub fn set_unwanted(&self, key: &Key, unwanted: bool) {
        self.tiers.disk.evictor.lock().set_unwanted(key, unwanted);
    }

    pub fn stats(&self) -> Stats {
        let disk = &self.tiers.disk;
        Stats {
            objects: disk.evictor.lock().objects() as u64,
            disk_used: Size(disk.used()),
            memory_used: self.tiers.memory.used(),
            evictions: self.tiers.evictions.get(),
            damaged: disk.blobs.condemned.get(),
            recovering: !disk.condition.recovered.load(Relaxed),
            disk_failing: disk.is_refusing(),
        }
    }
}
