//! Making the ledger's rows durable. All who wait at one moment share one commit.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Result;
use shoal_policy::invalidation::{Row, RowKey, Unsaved};
use shoal_storage::{Change, DataDir, Journal, Size};
use tracing::{error, info};

use super::Invalidator;
use crate::base::{codec, config::Config};

pub(super) struct LedgerJournal {
    rows: Journal,
    lost_rows: bool,
    committing: tokio::sync::Mutex<()>,
    failing: AtomicBool,
}

/// Rows on their way to the journal. Whichever are left when it is dropped go back to the ledger.
struct Batch {
    invalidator: &'static Invalidator,
    rows: Unsaved,
    /// It goes along, so that a caller who gives up cannot let others past the commit.
    _turn: tokio::sync::MutexGuard<'static, ()>,
}

impl Drop for Batch {
    fn drop(&mut self) {
        if !self.rows.is_empty() {
            self.invalidator.ledger.lock().return_unsaved(std::mem::take(&mut self.rows));
        }
    }
}

impl LedgerJournal {
    /// Blocks.
    pub(super) fn open(
        dir: &DataDir,
        config: &Config,
        has_run_before: bool,
    ) -> Result<(Self, BTreeMap<RowKey, Row>)> {
        let journal = Journal::open(dir)?;
        journal.keep_reserve(Size(config.disk_size.0));
        let is_missing = has_run_before && journal.was_missing();
        if is_missing {
            error!("the journal is lost; all that this node holds will be revalidated");
        }
        if !has_run_before {
            // On a full disk this fails, and the next start doubts the little that it finds.
            let _ = journal.commit(&[]);
        }
        let mut lost_rows = journal.was_damaged() || is_missing;
        let mut rows = BTreeMap::new();
        journal.read(|key, row| match codec::decode(key).zip(codec::decode(row)) {
            Some((key, row)) => drop(rows.insert(key, row)),
            None => lost_rows = true,
        })?;
        let committing = tokio::sync::Mutex::new(());
        let failing = AtomicBool::new(false);
        Ok((Self { rows: journal, lost_rows, committing, failing }, rows))
    }

    pub(super) fn has_lost_rows(&self) -> bool {
        self.lost_rows
    }
}

impl Invalidator {
    /// Returns once every change so far is durable, or with false if the disk refuses.
    pub(crate) async fn save(&'static self) -> bool {
        let threads = self.files.threads;
        let Ok(turn) = threads.unless_hung(self.journal.committing.lock()).await else {
            return false;
        };
        let batch = self.take_batch(turn);
        if batch.rows.is_empty() {
            return true;
        }
        let _running = self.lifecycle.tasks.token();
        threads.save(move || self.commit(batch)).await.unwrap_or(false)
    }

    /// For the start, when doubt must be durable before anything is served. Blocks.
    pub(crate) fn save_now(&'static self) {
        if let Ok(turn) = self.journal.committing.try_lock() {
            self.commit(self.take_batch(turn));
        }
    }

    /// Tops up the room that is set aside for the journal. Blocks.
    pub(crate) fn keep_reserve(&self) {
        self.journal.rows.keep_reserve(Size(self.settings.load().config.disk_size.0));
    }

    fn take_batch(&'static self, turn: tokio::sync::MutexGuard<'static, ()>) -> Batch {
        Batch { invalidator: self, rows: self.ledger.lock().take_unsaved(), _turn: turn }
    }

    /// Blocks.
    fn commit(&self, mut batch: Batch) -> bool {
        if batch.rows.is_empty() {
            return true;
        }
        let changes = batch.rows.iter().map(|(key, row)| match row {
            Some(row) => Change::Put(codec::encode(key), codec::encode(row)),
            None => Change::Delete(codec::encode(key)),
        });
        let result = self.journal.rows.commit(&changes.collect::<Vec<_>>());
        match (&result, self.journal.failing.swap(result.is_err(), Relaxed)) {
            (Err(error), false) => error!(%error, "cannot save invalidations; will keep trying"),
            (Ok(()), true) => info!("invalidations are saved again"),
            _ => {}
        }
        if result.is_ok() {
            batch.rows.clear();
        }
        result.is_ok()
    }

    pub(crate) fn is_saving(&self) -> bool {
        !self.journal.failing.load(Relaxed)
    }

    /// Blocks.
    pub(crate) fn close(&self) {
        self.journal.rows.close();
    }
}
