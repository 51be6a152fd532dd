//! The disk tier: object rows, their bodies, and the accounts that keep them within the size.

use std::{
    collections::HashMap,
    fs::File,
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use bytes::Bytes;
use parking_lot::{Mutex, MutexGuard};
use rocksdb::WriteBatch;
use rustix::io::Errno;
use tracing::error;

use crate::{
    Body, BodyFile, BodyReader, BodyWriter, CHUNK, DataDir, Entry, Error, Evictor, Key, Meta,
    OpenError, Options, Size,
    body::{BODY_CHARGE, BlobStore, chunk_charge, read_byte_if_cached},
    budget::{Budget, IndexUse, Layout},
    codec::{self, BodyRef, ChunkRow, ContentHash, EntryRow, ObjectRow},
    directory,
    index::{self, Found, Index},
    pack::{Packs, Place, Record},
    reserve::Reserve,
    size::Tally,
    volume::{Volume, is_out_of_space},
};

/// Bodies up to this size live in packs. A file would waste up to a block, and cost an open.
pub(crate) const SMALL: usize = 16 << 10;

/// How long a reactor thread waits for the evictor, which is seldom held for more than an instant.
const EVICTOR_WAIT: Duration = Duration::from_micros(200);

pub(crate) struct Disk {
    pub(crate) root: PathBuf,
    pub(crate) budget: Budget,
    pub(crate) index: Arc<Index>,
    pub(crate) blobs: Arc<BlobStore>,
    pub(crate) packs: Packs,
    pub(crate) evictor: Mutex<Evictor<Key>>,
    /// Keys that the evictor has let go, and whose rows are yet to be deleted. One for each thread.
    victims: Mutex<Vec<Key>>,
    /// The space counted for object rows.
    pub(crate) rows: Tally,
    /// Row bytes written or deleted since the databases were measured.
    churn: Tally,
    measuring: Mutex<()>,
    pub(crate) condition: Condition,
    /// Its file system can say what is in the page cache.
    pub(crate) reads_without_waiting: bool,
}

#[derive(Default)]
pub(crate) struct Condition {
    /// The accounts and the evictor cover everything that is stored.
    pub(crate) recovered: AtomicBool,
    /// A write failed. None is tried until upkeep has seen the disk work again.
    pub(crate) failing: AtomicBool,
    /// The index failed a checksum, and awaits repair.
    pub(crate) corrupt: AtomicBool,
    /// Some entry is only in memory, because the disk refused it.
    pub(crate) has_unwritten: AtomicBool,
    /// How often it was repaired. Each repair may have brought deleted rows back.
    pub(crate) repairs: Tally,
}

/// The part of a disk size that objects may take.
pub fn usable(disk_size: Size) -> Size {
    Size(disk_size.0.saturating_sub(Layout::of(disk_size).overhead()))
}

/// What an object with one whole entry takes of that, given the size of its encoded [`Meta`].
pub fn charge(Size(meta): Size, Size(body): Size) -> Size {
    if body <= SMALL as u64 {
        return Size(ObjectRow::charge_for(EntryRow::packed(meta, body)));
    }
    let last = Some(body % CHUNK).filter(|&rest| rest > 0).map_or(0, chunk_charge);
    Size(
        ObjectRow::charge_for(EntryRow::OVERHEAD + meta)
            + BODY_CHARGE
            + body / CHUNK * chunk_charge(CHUNK)
            + last,
    )
}

/// Any file tells, since all in the data directory are on one file system.
fn reads_without_waiting(root: &Path) -> bool {
    let file = File::open(root.join(directory::VERSION));
    !file.is_ok_and(|file| read_byte_if_cached(&file, 0) == Err(Errno::OPNOTSUPP))
}

impl Disk {
    pub(crate) fn open(
        dir: &DataDir,
        options: &Options,
        max_open_packs: usize,
    ) -> Result<(Self, Found), OpenError> {
        let root = dir.path().to_owned();
        let volume = Volume::open(&root).map_err(|error| OpenError::Io(root.clone(), error))?;
        let capacity = usable(options.disk_size.min(volume.space().size));
        let budget = Budget::new(options.disk_size, volume);
        let write_buffer = Size(budget.layout.write_buffer);
        let (index, found) = Index::open(&root.join(directory::INDEX), write_buffer)?;
        index.reserve.refill(options.disk_size);

        let condition = Condition::default();
        condition.failing.store(!index.is_writable(), Relaxed);
        condition.repairs.add((found == Found::Damaged).into());
        let index = Arc::new(index);
        let disk = Self {
            blobs: Arc::new(BlobStore::new(root.join(directory::BODIES), index.clone())),
            packs: Packs::open(
                root.join(directory::PACKS),
                budget.layout.pack_size,
                max_open_packs,
            ),
            evictor: Mutex::new(Evictor::new(options.policy, capacity)),
            victims: Mutex::default(),
            rows: Tally::default(),
            churn: Tally::default(),
            measuring: Mutex::new(()),
            reads_without_waiting: reads_without_waiting(&root),
            root,
            budget,
            index,
            condition,
        };
        Ok((disk, found))
    }

    /// Whether nothing new can be stored: the disk fails, or others have filled the volume.
    pub(crate) fn is_refusing(&self) -> bool {
        self.condition.failing.load(Relaxed) || self.budget.is_crowded_out()
    }

    pub(crate) fn used(&self) -> u64 {
        self.rows.get() + self.blobs.used.total()
    }

    /// The accounts only estimate the databases' size. This holds the estimate to the truth.
    pub(crate) fn measure(&self) {
        let _one_at_a_time = self.measuring.lock();
        self.churn.reset();
        let layout = self.budget.layout;
        let mut measured = self.index_use();
        if measured.needs_compaction(layout, self.budget.disk_size) {
            self.index.compact();
            measured = self.index_use();
        }
        let journal = self.root.join(directory::JOURNAL);
        let reserves = [&journal, &self.root.join(directory::INDEX)]
            .map(|database| Reserve::path_for(database).metadata().map_or(0, |file| file.len()));
        let beside = directory::space_used(&journal) + reserves.iter().sum::<u64>();
        self.budget.set_excess(measured.excess(layout) + beside);
    }

    fn index_use(&self) -> IndexUse {
        let body_rows = self.blobs.used.rows();
        let packs = self.packs.accounts.lock().size();
        IndexUse {
            database: self.index.space_used(),
            packs,
            counted: self.rows.get() + body_rows,
            files: self.blobs.used.total().saturating_sub(body_rows),
            written_since_compaction: self.index.written_since_compaction(),
        }
    }

    /// Makes a writer wait for a measurement, if writes are outrunning the regular ones.
    pub(crate) fn keep_pace(&self) {
        let is_outrun = self.churn.get() > self.budget.disk_size / 100;
        if is_outrun && self.condition.recovered.load(Relaxed) {
            self.measure();
        }
    }

    /// False only if the object is certainly not stored. Safe on a reactor thread.
    pub(crate) fn may_hold(&self, key: &Key) -> bool {
        if !self.condition.recovered.load(Relaxed) {
            return true;
        }
        let Some(evictor) = self.evictor_if_ready() else { return true };
        evictor.contains(key) || self.victims.lock().contains(key)
    }

    /// Safe on a reactor thread.
    pub(crate) fn evictor_if_ready(&self) -> Option<MutexGuard<'_, Evictor<Key>>> {
        self.evictor.try_lock_for(EVICTOR_WAIT)
    }

    /// Hands the next victim to `evict`. It counts as held meanwhile: a writer that took it for
    /// absent would overwrite its row, and never release its body.
    pub(crate) fn with_victim<T>(&self, evict: impl FnOnce(&Key) -> T) -> Option<T> {
        let mut evictor = self.evictor.lock();
        let victim = evictor.evict()?;
        self.victims.lock().push(victim);
        drop(evictor);
        let outcome = evict(&victim);
        let mut victims = self.victims.lock();
        if let Some(at) = victims.iter().position(|key| *key == victim) {
            victims.swap_remove(at);
        }
        Some(outcome)
    }

    pub(crate) fn row(&self, key: &Key) -> Result<Option<ObjectRow>, Error> {
        // A row that cannot be decoded is as good as an empty one, and can be overwritten.
        let read = |bytes: &[u8]| Ok(codec::decode(bytes).unwrap_or_default());
        self.watch_read(self.index.get(&codec::object_key(key), read))
    }

    /// Replaces the row `old` with one that holds `entries`, or with none if there are none.
    pub(crate) fn replace(
        &self,
        key: &Key,
        old: Option<&ObjectRow>,
        entries: Vec<EntryRow>,
    ) -> Result<(), Error> {
        let mut new = ObjectRow { file_bytes: 0, entries };
        let mut refs = HashMap::new();
        for id in new.files().collect::<Vec<_>>() {
            new.file_bytes += self.blobs.get(id)?.map_or(0, |body| body.charge());
            *refs.entry(id).or_default() += 1;
        }
        for id in old.into_iter().flat_map(ObjectRow::files) {
            *refs.entry(id).or_default() -= 1;
        }
        refs.retain(|_, change| *change != 0);

        // Counted before the accounts show it, so that no reading of the volume misses it.
        self.budget.removed.add(old.map_or(0, ObjectRow::size).saturating_sub(new.size()));
        self.packs.shortcuts.set(key, None);
        let mut rows = [(*key, new)];
        self.write_rows(&mut rows, |batch| {
            if refs.is_empty() { self.index.write(batch) } else { self.blobs.commit(batch, &refs) }
        })?;
        let [(_, new)] = rows;
        let is_kept = |place: &Place| new.places().any(|kept| kept == *place);
        self.release(old.into_iter().flat_map(ObjectRow::places).filter(|place| !is_kept(place)));

        self.churn.add(new.charge().max(old.map_or(0, ObjectRow::charge)));
        self.rows.sub(old.map_or(0, ObjectRow::charge));
        if new.entries.is_empty() {
            self.evictor.lock().remove(key);
        } else {
            self.rows.add(new.charge());
            self.evictor.lock().admit(*key, Size(new.size()));
        }
        Ok(())
    }

    /// Writes the rows of keys that have none. They must name no files.
    pub(crate) fn insert_all(&self, mut rows: Vec<(Key, ObjectRow)>) -> Result<(), Error> {
        self.write_rows(&mut rows, |batch| self.index.write(batch))?;
        let charge: u64 = rows.iter().map(|(_, row)| row.charge()).sum();
        self.churn.add(charge);
        self.rows.add(charge);
        let mut evictor = self.evictor.lock();
        rows.iter().for_each(|(key, row)| evictor.admit(*key, Size(row.size())));
        Ok(())
    }

    /// Moves the inline bodies to a pack, and then writes the rows. An empty one is deleted.
    fn write_rows(
        &self,
        rows: &mut [(Key, ObjectRow)],
        commit: impl FnOnce(WriteBatch) -> Result<(), Error>,
    ) -> Result<(), Error> {
        let records: Vec<_> = rows.iter().flat_map(|(key, row)| row.unpacked(*key)).collect();
        let places = if records.is_empty() {
            Vec::new()
        } else {
            self.writing(|| self.packs.append(&records))?
        };
        let bodies =
            rows.iter_mut().flat_map(|(_, row)| &mut row.entries).map(|entry| &mut entry.body);
        for (body, place) in bodies.filter(|body| matches!(body, BodyRef::Inline(_))).zip(&places) {
            *body = BodyRef::Packed(*place);
        }

        let mut batch = WriteBatch::default();
        for (key, row) in &*rows {
            if row.entries.is_empty() {
                batch.delete(codec::object_key(key))
            } else {
                batch.put(codec::object_key(key), codec::encode(row))
            }
        }
        self.writing(|| commit(batch)).inspect_err(|_| self.release(places))?;
        rows.iter().for_each(|(key, row)| self.packs.shortcuts.set(key, row.only_place()));
        Ok(())
    }

    fn release(&self, places: impl IntoIterator<Item = Place>) {
        let mut accounts = self.packs.accounts.lock();
        places.into_iter().for_each(|place| accounts.release(&place));
    }

    /// The body that a row has in a pack.
    pub(crate) fn packed(&self, key: &Key, row: &EntryRow, place: Place) -> Result<Bytes, Error> {
        let is_ours = |record: &Record<'_>| {
            (record.key, record.variant, record.meta) == (*key, row.variant, &row.meta)
        };
        self.packs
            .read(place, |record| is_ours(&record).then(|| Bytes::copy_from_slice(record.body)))
    }

    /// Turns a row's entry back into an entry.
    pub(crate) fn entry<M: Meta>(&self, key: &Key, row: &EntryRow) -> Result<Entry<M>, Error> {
        let body = match row.body {
            BodyRef::Inline(ref bytes) => Body::Bytes(bytes.clone()),
            BodyRef::Packed(place) => Body::Bytes(self.packed(key, row, place)?),
            BodyRef::File(id) => {
                let file = self.watch_read(self.blobs.get(id))?.ok_or(Error::Gone)?;
                match file.length().ok_or(Error::Gone)? {
                    length @ ..=CHUNK if file.is_whole() => {
                        Body::Bytes(BodyReader::open(&file)?.read(0..length)?)
                    }
                    _ => Body::File(file),
                }
            }
        };
        let meta = M::decode(row.meta.clone()).ok_or(Error::Gone)?;
        Ok(Entry { variant: row.variant, meta: Arc::new(meta), body })
    }

    /// The file that a row should name for `body`, or `None` if the body belongs in a pack.
    pub(crate) fn file_for(&self, body: &Body) -> Result<Option<Arc<BodyFile>>, Error> {
        let bytes = match body {
            Body::File(file) => return self.writing(|| self.blobs.canonical(file)).map(Some),
            Body::Bytes(bytes) if bytes.len() <= SMALL => return Ok(None),
            Body::Bytes(bytes) => bytes,
        };
        let chunk = ChunkRow { length: bytes.len() as u32, hash: blake3::hash(bytes).into() };
        if let Some(earlier) = self.blobs.with_content(&ContentHash::of([&chunk]))? {
            return Ok(Some(earlier));
        }
        let writer = self.create_body(Some(bytes.len() as u64))?;
        self.write_chunk(&writer, 0, bytes)?;
        self.writing(|| self.blobs.canonical(writer.body())).map(Some)
    }

    pub(crate) fn create_body(&self, length: Option<u64>) -> Result<BodyWriter, Error> {
        self.writing(|| self.blobs.create(length))
    }

    pub(crate) fn write_chunk(&self, to: &BodyWriter, at: u64, bytes: &Bytes) -> Result<(), Error> {
        self.writing(|| to.write(&self.blobs, at, bytes))
    }

    /// Runs a write, unless the disk is known to be failing, and notes if it turns out to be.
    pub(crate) fn writing<T>(&self, write: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
        if self.condition.failing.load(Relaxed) {
            return Err(Error::Unavailable);
        }
        self.watch_read(write()).inspect_err(|error| {
            let disk_at_fault = match error {
                // The index is still sound, and evicting from it is what may help.
                Error::Io(error) if is_out_of_space(error) => false,
                Error::Io(error) => !matches!(
                    Errno::from_io_error(error),
                    Some(Errno::MFILE | Errno::NFILE | Errno::FBIG | Errno::INVAL)
                ),
                Error::Index(_) | Error::Unavailable => true,
                Error::NoRoom | Error::Gone | Error::Damaged => false,
            };
            if disk_at_fault && !self.condition.failing.swap(true, Relaxed) {
                error!(%error, "cannot write to the disk; caching in memory until it works again");
            }
        })
    }

    pub(crate) fn watch_read<T>(&self, result: Result<T, Error>) -> Result<T, Error> {
        if let Err(Error::Index(error)) = &result
            && index::is_corruption(error)
            && !self.condition.corrupt.swap(true, Relaxed)
        {
            error!(%error, "the index is damaged; repairing it");
        }
        result
    }
}
