//! A RocksDB database that can be reopened and repaired while the node runs.

use std::{
    fs,
    path::{Path, PathBuf},
};

use parking_lot::{MappedRwLockReadGuard, RwLock, RwLockReadGuard};
use rocksdb::{
    BlockBasedOptions, Cache, DB, DBCompressionType, DBRawIterator, DBRecoveryMode, ErrorKind,
    LogLevel, ReadOptions, WriteBatch, WriteOptions,
};
use tracing::{error, warn};

use crate::{Error, Size, directory};

pub(crate) struct Index {
    path: PathBuf,
    options: rocksdb::Options,
    /// Empty only after a failed attempt to reopen.
    db: RwLock<Option<DB>>,
}

/// The state in which a database was found.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Found {
    Intact,
    /// Rows may be missing, and deleted ones may be back.
    Damaged,
}

impl Index {
    /// At worst, a database holds about this many write buffers on disk beside its live rows.
    pub(crate) const BUFFERS_ON_DISK: u64 = 14;
    pub(crate) const LARGEST_BUFFER: u64 = 16 << 20;

    pub(crate) fn open(path: &Path, write_buffer: Size) -> Result<(Self, Found), rocksdb::Error> {
        let options = options(write_buffer);
        let (db, found) = open_or_repair(path, &options, Found::Intact)?;
        Ok((Self { path: path.to_owned(), options, db: RwLock::new(Some(db)) }, found))
    }

    /// RocksDB refuses writes after an I/O error, until it is opened anew.
    pub(crate) fn reopen(&self, suspected: Found) -> Result<Found, rocksdb::Error> {
        let mut slot = self.db.write();
        drop(slot.take());
        let (db, found) = open_or_repair(&self.path, &self.options, suspected)?;
        *slot = Some(db);
        Ok(found)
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
        Ok(self.db()?.write(batch)?)
    }

    pub(crate) fn write_durably(&self, batch: WriteBatch) -> Result<(), Error> {
        let mut options = WriteOptions::default();
        options.set_sync(true);
        Ok(self.db()?.write_opt(batch, &options)?)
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

    pub(crate) fn compact(&self) {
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
            Ok(db) => return Ok((db, Found::Intact)),
            Err(error) if is_corruption(&error) || error.as_ref().contains("No such file") => {
                error!(path = %path.display(), %error, "the database is damaged; repairing it");
            }
            Err(error) => return Err(error),
        }
    }
    let repaired = DB::repair(options, path).and_then(|()| DB::open(options, path));
    // The repair keeps what it replaced, which would count against the disk size for ever.
    let _ = fs::remove_dir_all(path.join("lost"));
    let db = repaired.or_else(|error| {
        error!(path = %path.display(), %error, "the database is beyond repair; dropping it");
        let _ = fs::remove_dir_all(path);
        DB::open(options, path)
    })?;
    Ok((db, Found::Damaged))
}

/// By default RocksDB stops at damage in its log, which is right, but does not say so.
fn open_past_damaged_log(path: &Path, options: &rocksdb::Options) -> Result<DB, rocksdb::Error> {
    let mut strict = options.clone();
    strict.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    DB::open(&strict, path).or_else(|error| {
        let db = DB::open(options, path)?;
        warn!(path = %path.display(), %error, "the database's log is damaged; dropped the rest of it");
        Ok(db)
    })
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
    options.set_log_level(LogLevel::Error);
    options.set_keep_log_file_num(1);
    options.set_max_log_file_size(64 << 10);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}
