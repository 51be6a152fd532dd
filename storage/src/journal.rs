//! A small durable map beside the cache, for what must not be forgotten.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    sync::atomic::{AtomicBool, Ordering},
};

use rocksdb::WriteBatch;
use tracing::error;

use crate::{
    DataDir, Error, OpenError, Size, directory,
    index::{Found, Index},
};

const WITNESS: &str = "journal-length";

/// Its own database, so that syncing it never waits for cached bodies to be written out.
pub struct Journal {
    index: Index,
    /// Holds the number of changes made. RocksDB takes a damaged or missing log for a short one.
    witness: Option<File>,
    damaged: bool,
    failing: AtomicBool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Put(Vec<u8>, Vec<u8>),
    Delete(Vec<u8>),
}

impl Journal {
    /// Blocks.
    pub fn open(dir: &DataDir) -> Result<Self, OpenError> {
        let path = dir.path().join(directory::JOURNAL);
        let failed = |error| OpenError::Database(path.clone(), error);
        let (index, mut found) = Index::open(&path, Size(256 << 10)).map_err(failed)?;
        if index.scan(b"", b"", |_, _| true).is_err() {
            found = index.reopen(Found::Damaged).map_err(failed)?;
        }
        let witness = dir.path().join(WITNESS);
        let witness =
            File::options().read(true).write(true).create(true).truncate(false).open(witness).ok();
        let mut made = [0; 8];
        let _ = witness.as_ref().map(|file| file.read_exact_at(&mut made, 0));
        let is_short = index.changes() < u64::from_le_bytes(made);
        if is_short && found == Found::Intact {
            error!(path = %path.display(), "the journal has lost its latest rows");
        }
        let damaged = is_short || found == Found::Damaged;
        Ok(Self { index, witness, damaged, failing: AtomicBool::new(false) })
    }

    /// Whether rows may have been lost before it was opened.
    pub fn was_damaged(&self) -> bool {
        self.damaged
    }

    /// For a journal that is never dropped: RocksDB must not be at work when the process exits.
    pub fn close(&self) {
        self.index.close();
    }

    /// Visits every row, in the order of the keys. Blocks.
    pub fn read(&self, mut visit: impl FnMut(&[u8], &[u8])) -> Result<(), Error> {
        self.index.scan(b"", b"", |key, value| {
            visit(key, value);
            true
        })
    }

    /// Applies all of `changes` or none, and returns once they would survive a power cut. Blocks.
    pub fn commit(&self, changes: &[Change]) -> Result<(), Error> {
        if self.failing.load(Ordering::Relaxed) {
            self.index.reopen(Found::Intact)?;
        }
        let mut batch = WriteBatch::default();
        for change in changes {
            match change {
                Change::Put(key, value) => batch.put(key, value),
                Change::Delete(key) => batch.delete(key),
            }
        }
        let result = self.index.write_durably(batch);
        self.failing.store(result.is_err(), Ordering::Relaxed);
        // Not synced: a witness that lags accuses nobody.
        if let (Ok(()), Some(witness)) = (&result, &self.witness) {
            let _ = witness.write_all_at(&self.index.changes().to_le_bytes(), 0);
        }
        result
    }
}
