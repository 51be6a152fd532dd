//! A RocksDB database that can be reopened and repaired while the node runs.

use std::{
    fs,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, DBRecoveryMode, ErrorKind,
    LogLevel, ReadOptions, WriteBatch, WriteOptions,
};
use tracing::{error, warn};

use crate::{Error, OpenError, Size, anchor::Anchor, directory, reserve::Reserve};

/// What a write may take beside its rows: new blocks for the log, and for the file system's own use.
const WRITE_SLACK: u64 = 8 << 10;
/// What opening writes beside a table of the logged rows: a manifest, the options and an info log.
const OPEN_SLACK: u64 = 128 << 10;

pub(crate) struct Index {
    path: PathBuf,
    pub(crate) anchor: Anchor,
    options: rocksdb::Options,
    /// Empty only after a failed attempt to reopen.
    db: RwLock<Option<DB>>,
    /// False while it is open only for reading, for want of room.
    is_writable: AtomicBool,
    /// The bytes of the batches that were written since the last full compaction.
    written: AtomicU64,
    pub(crate) reserve: Reserve,
}

/// The state in which a database was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Found {
    Intact,
    /// Rows may be missing, and deleted ones may be back.
    Damaged,
}

impl Index {
    /// At worst, a database holds about this many write buffers on disk beside its live rows.
    pub(crate) const BUFFERS_ON_DISK: u64 = 14;
    pub(crate) const LARGEST_BUFFER: u64 = 16 << 20;

    /// On a full volume it is opened only for reading, until [`Self::reopen`] finds room.
    pub(crate) fn open(path: &Path, write_buffer: Size) -> Result<(Self, Found), OpenError> {
        let index = Self {
            path: path.to_owned(),
            anchor: Anchor::above(path),
            options: options(write_buffer),
            db: RwLock::new(None),
            is_writable: AtomicBool::new(false),
            written: AtomicU64::new(0),
            reserve: Reserve::of(path).map_err(|error| OpenError::Io(path.to_owned(), error))?,
        };
        let earlier = if repair_note(path).exists() { Found::Damaged } else { Found::Intact };
        match index.reopen(Found::Intact) {
            Ok(found) => Ok((index, found.max(earlier))),
            Err(Error::Index(error)) if !is_out_of_space(&error) => {
                Err(OpenError::Database(index.path, error))
            }
            Err(_) => {
                warn!(path = %path.display(), "the volume is full; opening a database only to read");
                index.open_to_read(&mut index.db.write());
                Ok((index, earlier))
            }
        }
    }

    /// RocksDB refuses writes after an I/O error, until it is opened anew.
    ///
    /// If that fails, the rows can still be read.
    pub(crate) fn reopen(&self, suspected: Found) -> Result<Found, Error> {
        self.anchor.check()?;
        if !self.has_room_to_open() {
            return Err(Error::NoRoom);
        }
        let mut slot = self.db.write();
        drop(slot.take());
        let opened = open_or_repair(&self.path, &self.options, suspected);
        self.is_writable.store(opened.is_ok(), Relaxed);
        let (db, found) = opened.inspect_err(|_| self.open_to_read(&mut slot))?;
        *slot = Some(db);
        Ok(found)
    }

    pub(crate) fn has_room_to_open(&self) -> bool {
        let logged: u64 =
            self.logs().filter_map(|log| log.metadata().ok()).map(|metadata| metadata.len()).sum();
        self.reserve.make_room(Size(logged + OPEN_SLACK))
    }

    /// The write-ahead logs. The one that is being written has the greatest name.
    fn logs(&self) -> impl Iterator<Item = PathBuf> {
        let files =
            fs::read_dir(&self.path).into_iter().flatten().flatten().map(|file| file.path());
        files.filter(|path| path.extension().is_some_and(|ending| ending == "log"))
    }

    /// Until this is called, every opening after a repair finds the database damaged.
    pub(crate) fn forget_repair(&self) {
        let _ = fs::remove_file(repair_note(&self.path));
    }

    pub(crate) fn is_writable(&self) -> bool {
        self.is_writable.load(Relaxed)
    }

    fn open_to_read(&self, slot: &mut Option<DB>) {
        if slot.is_none() {
            // A damaged log would be read only in part, and rows that it deleted would be back.
            *slot = DB::open_for_read_only(&strict(&self.options), &self.path, false).ok();
        }
    }

    /// Every later call fails.
    pub(crate) fn close(&self) {
        drop(self.db.write().take());
    }

    pub(crate) fn db(&self) -> Result<MappedRwLockReadGuard<'_, DB>, Error> {
        RwLockReadGuard::try_map(self.db.read_recursive(), Option::as_ref)
            .map_err(|_| Error::Unavailable)
    }

    pub(crate) fn get<T>(
        &self,
        key: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, Error>,
    ) -> Result<Option<T>, Error> {
        self.db()?.get_pinned(key)?.map(|value| read(&value)).transpose()
    }

    /// Survives a crash of the process. A crash of the machine may lose the latest writes.
    pub(crate) fn write(&self, batch: WriteBatch) -> Result<(), Error> {
        self.write_with(batch, &WriteOptions::default())
    }

    pub(crate) fn write_durably(&self, batch: WriteBatch) -> Result<(), Error> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        self.write_with(batch, &options)
    }

    /// A write that finds no room is not tried, since the database would have to be reopened.
    fn write_with(&self, batch: WriteBatch, options: &WriteOptions) -> Result<(), Error> {
        let bytes = batch.size_in_bytes() as u64;
        if !self.is_writable() {
            return Err(Error::Unavailable);
        } else if !self.reserve.make_room_in(Size(bytes + WRITE_SLACK), || self.logs().max()) {
            return Err(Error::NoRoom);
        }
        self.written.fetch_add(bytes, Relaxed);
        Ok(self.db()?.write_opt(batch, options)?)
    }

    /// Makes all writes so far survive a power cut.
    pub(crate) fn sync(&self) -> Result<(), Error> {
        Ok(self.db()?.flush_wal(true)?)
    }

    /// Visits the rows under `prefix` from `start` on, for as long as `visit` returns true.
    pub(crate) fn scan(
        &self,
        prefix: &[u8],
        start: &[u8],
        visit: impl FnMut(&[u8], &[u8]) -> bool,
    ) -> Result<(), Error> {
        walk(self.db()?.raw_iterator_opt(within(prefix)), start, visit)
    }

    /// The number of puts and deletes in the database's whole life.
    pub(crate) fn changes(&self) -> u64 {
        self.db().map_or(0, |db| db.latest_sequence_number())
    }

    pub(crate) fn written_since_compaction(&self) -> u64 {
        self.written.load(Relaxed)
    }

    pub(crate) fn compact(&self) {
        self.written.store(0, Relaxed);
        if let Ok(db) = self.db() {
            db.compact_range::<&[u8], &[u8]>(None, None);
        }
    }

    pub(crate) fn space_used(&self) -> u64 {
        directory::space_used(&self.path)
    }
}

pub(crate) fn within(prefix: &[u8]) -> ReadOptions {
    let mut options = ReadOptions::default();
    options.set_iterate_range(rocksdb::PrefixRange(prefix));
    options.fill_cache(false);
    options
}

pub(crate) fn walk(
    mut rows: DBRawIterator<'_>,
    start: &[u8],
    mut visit: impl FnMut(&[u8], &[u8]) -> bool,
) -> Result<(), Error> {
    rows.seek(start);
    while rows.item().is_some_and(|(key, value)| visit(key, value)) {
        rows.next();
    }
    Ok(rows.status()?)
}

pub(crate) fn is_corruption(error: &rocksdb::Error) -> bool {
    error.kind() == ErrorKind::Corruption
}

fn is_out_of_space(error: &rocksdb::Error) -> bool {
    ["No space left", "quota exceeded"].iter().any(|words| error.as_ref().contains(words))
}

fn repair_note(path: &Path) -> PathBuf {
    path.with_extension("repaired")
}

/// A repaired database looks sound. If the node stopped before it had acted on the repair, the next
/// start would trust it. Where not even an empty file can be made, the repair will fail too.
fn note_repair(path: &Path) {
    let _ = fs::File::create(repair_note(path)).and_then(|note| note.sync_all());
}

fn open_or_repair(
    path: &Path,
    options: &rocksdb::Options,
    suspected: Found,
) -> Result<(DB, Found), rocksdb::Error> {
    // Without its CURRENT file RocksDB would start afresh among the old tables.
    let headless = path.join("IDENTITY").exists() && !path.join("CURRENT").exists();
    if headless {
        error!(path = %path.display(), "the database is damaged: it has no CURRENT; repairing it");
    } else if suspected == Found::Intact {
        match open_past_damaged_log(path, options) {
            Ok(opened) => return Ok(opened),
            Err(error) if is_corruption(&error) || error.as_ref().contains("No such file") => {
                error!(path = %path.display(), %error, "the database is damaged; repairing it");
            }
            Err(error) => return Err(error),
        }
    }
    note_repair(path);
    let repaired = DB::repair(options, path).and_then(|()| DB::open(options, path));
    // The repair keeps what it replaced, which would count against the disk size for ever.
    let _ = fs::remove_dir_all(path.join("lost"));
    let db = repaired.or_else(|error| {
        if is_out_of_space(&error) {
            return Err(error);
        }
        error!(path = %path.display(), %error, "the database is beyond repair; dropping it");
        let _ = fs::remove_dir_all(path);
        DB::open(options, path)
    })?;
    Ok((db, Found::Damaged))
}

/// By default RocksDB stops at damage in its log, which is right, but does not say so.
fn open_past_damaged_log(
    path: &Path,
    options: &rocksdb::Options,
) -> Result<(DB, Found), rocksdb::Error> {
    let error = match DB::open(&strict(options), path) {
        Ok(db) => return Ok((db, Found::Intact)),
        Err(error) if is_corruption(&error) => error,
        Err(error) => return Err(error),
    };
    note_repair(path);
    let db = DB::open(options, path)?;
    warn!(path = %path.display(), %error, "the database's log is damaged; dropped the rest of it");
    Ok((db, Found::Damaged))
}

fn strict(options: &rocksdb::Options) -> rocksdb::Options {
    let mut strict = options.clone();
    strict.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    strict
}

fn options(write_buffer: Size) -> rocksdb::Options {
    let Size(buffer) = write_buffer;
    let mut table = BlockBasedOptions::default();
    // With this version and no compression, RocksDB 7 and the bundled one read each other's tables.
    table.set_format_version(5);
    table.set_bloom_filter(10.0, false);
    table.set_block_cache(&Cache::new_lru_cache(buffer as usize / 2));

    let mut options = rocksdb::Options::default();
    options.create_if_missing(true);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::None);
    options.set_max_open_files(512);
    // Few reads are for a key in the write buffer, and this spares the others a search of it.
    options.set_memtable_prefix_bloom_ratio(0.02);
    options.set_memtable_whole_key_filtering(true);

    // Everything that holds garbage is a small multiple of the buffer, so the size is predictable.
    options.set_write_buffer_size(buffer as usize);
    options.set_target_file_size_base(2 * buffer);
    options.set_max_bytes_for_level_base(4 * buffer);
    options.set_level_compaction_dynamic_level_bytes(true);
    // A compaction keeps its inputs until it ends. Large directories can afford the default.
    if buffer < Index::LARGEST_BUFFER {
        options.set_max_compaction_bytes(4 * buffer);
    }
    options.set_level_zero_slowdown_writes_trigger(8);
    options.set_level_zero_stop_writes_trigger(10);
    options.set_manifest_preallocation_size(4 << 10);
    options.set_max_manifest_file_size(buffer as usize);
    // RocksDB 7 with assertions on, as Debian builds it, aborts if it writes to its info log after
    // a write to that has failed. At this level it writes once, when it opens. Errors reach Shoal's
    // own log as the results of calls.
    options.set_log_level(LogLevel::Header);
    options.set_keep_log_file_num(1);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}
