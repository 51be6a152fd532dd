//! A small durable map beside the cache, for what must not be forgotten.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use rocksdb::WriteBatch;
use tracing::error;

use crate::{
    DataDir, Error, OpenError, Size, directory,
    index::{Found, Index},
};

const WITNESS: &str = "journal-length";
/// More changes than any journal has, so the next start finds this one short.
const INCOMPLETE: u64 = u64::MAX;

/// Its own database, so that syncing it never waits for cached bodies to be written out.
pub struct Journal {
    index: Index,
    witness: Witness,
    was_damaged: bool,
    was_missing: bool,
    needs_reopening: AtomicBool,
    /// Committed rows were lost while it was open. Only the next start can act on that.
    has_lost_rows: AtomicBool,
}

/// Holds the number of changes made. RocksDB takes a damaged or missing log for a short one.
///
/// It is overwritten in place, which works on a full volume.
struct Witness(PathBuf);

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
}

impl Journal {
    /// Blocks.
    pub fn open(dir: &DataDir) -> Result<Self, OpenError> {
        let path = dir.path().join(directory::JOURNAL);
        let (index, mut found) = Index::open(&path, Size(256 << 10))?;
        if index.scan(b"", b"", |_, _| true).is_err() {
            found = Found::Damaged;
            if index.reopen(found).is_err() {
                // Nothing can be read, so it counts as empty until a commit has repaired it.
                index.close();
            }
        }
        let witness = Witness(dir.path().join(WITNESS));
        let expected = witness.read();
        let is_short = expected.is_some_and(|changes| index.changes() < changes);
        if is_short && found == Found::Intact {
            error!(path = %path.display(), "the journal has lost its latest rows");
        }
        let was_damaged = is_short || found == Found::Damaged;
        if was_damaged {
            witness.write(INCOMPLETE);
            index.forget_repair();
        } else if expected.is_some() {
            // A missing one stays so until a commit, in case this start gets no further.
            witness.write(index.changes());
        }
        Ok(Self {
            needs_reopening: AtomicBool::new(!index.is_writable() || index.db().is_err()),
            index,
            witness,
            was_damaged,
            was_missing: expected.is_none(),
            has_lost_rows: AtomicBool::new(false),
        })
    }

    /// Whether rows may have been lost before it was opened, or a commit had failed last.
    pub fn was_damaged(&self) -> bool {
        self.was_damaged
    }

    /// Whether it bore no sign of a commit, not even of an empty one.
    pub fn was_missing(&self) -> bool {
        self.was_missing
    }

    /// Sets room aside for commits on a full volume, in proportion to the cache. Blocks.
    pub fn keep_reserve(&self, disk_size: Size) {
        self.index.reserve.refill(disk_size);
    }

    /// For a journal that is never dropped: RocksDB must not be at work when the process exits.
    pub fn close(&self) {
        self.index.close();
    }

    /// Visits every row, in the order of the keys. Blocks.
    pub fn read(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<(), Error> {
        let scanned = self.index.scan(b"", b"", |key, value| {
            visit(key, value);
            true
        });
        match scanned {
            Err(Error::Unavailable) if self.was_damaged => Ok(()),
            scanned => scanned,
        }
    }

    /// Applies all of `changes` or none, and returns once they would survive a power cut. Blocks.
    ///
    /// After a failure the journal counts as damaged at its next opening, unless a later commit
    /// succeeds. So that one must repeat the changes.
    pub fn commit(&self, changes: &[Change]) -> Result<(), Error> {
        // The witness is out of reach too, so this failure leaves no trace for the next start.
        self.index.anchor.check()?;
        let result = self.try_commit(changes);
        let is_complete = result.is_ok() && !self.has_lost_rows.load(Relaxed);
        self.witness.write(if is_complete { self.index.changes() } else { INCOMPLETE });
        result
    }

    fn try_commit(&self, changes: &[Change]) -> Result<(), Error> {
        if self.needs_reopening.load(Relaxed) {
            if self.index.reopen(Found::Intact)? == Found::Damaged {
                self.has_lost_rows.store(true, Relaxed);
            }
            self.needs_reopening.store(false, Relaxed);
        }
        let mut batch = WriteBatch::default();
        for change in changes {
            match change {
                Change::Put(key, value) => batch.put(key, value),
                Change::Delete(key) => batch.delete(key),
            }
        }
        let result = self.index.write_durably(batch);
        self.needs_reopening.store(matches!(result, Err(Error::Index(_))), Relaxed);
        result
    }
}

impl Witness {
    /// `None` if there is no file. An empty one stands for no changes.
    fn read(&self) -> Option<u64> {
        let bytes = fs::read(&self.0).ok()?;
        Some(bytes.first_chunk().copied().map_or(0, u64::from_le_bytes))
    }

    fn write(&self, changes: u64) {
        let file = File::options().write(true).create(true).truncate(false).open(&self.0);
        let written = file.and_then(|file| {
            file.write_all_at(&changes.to_le_bytes(), 0)?;
            // A count that lags accuses nobody, but word of a loss must outlast a power cut.
            if changes == INCOMPLETE { file.sync_data() } else { Ok(()) }
        });
        // A volume that copies on write may refuse even this. A missing witness says the same.
        if written.is_err() && changes == INCOMPLETE {
            let _ = fs::remove_file(&self.0);
        }
    }
}
