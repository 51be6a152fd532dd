//! Making the ledger's rows durable. All who wait at one moment share one commit.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use anyhow::Result;
use shoal_policy::invalidation::{Row, RowKey};
use shoal_storage::{Change, DataDir, Journal};
use tracing::{error, info};

use super::Invalidator;
use crate::{codec, disk_threads::blocking, node::Node};

pub(super) struct Saver {
    journal: Journal,
    lost_rows: bool,
    committing: tokio::sync::Mutex<()>,
    failing: AtomicBool,
}

impl Saver {
    /// Blocks.
    pub(super) fn open(dir: &DataDir) -> Result<(Self, BTreeMap<RowKey, Row>)> {
        let journal = Journal::open(dir)?;
        let (mut rows, mut lost_rows) = (BTreeMap::new(), journal.was_damaged());
        journal.read(|key, row| match codec::decode(key).zip(codec::decode(row)) {
            Some((key, row)) => drop(rows.insert(key, row)),
            None => lost_rows = true,
        })?;
        let (committing, failing) = Default::default();
        Ok((Self { journal, lost_rows, committing, failing }, rows))
    }

    pub(super) fn has_lost_rows(&self) -> bool {
        self.lost_rows
    }
}

impl Invalidator {
    /// Returns once every change so far is durable, or with false if the disk refuses.
    pub(crate) async fn save(&'static self, node: &'static Node) -> bool {
        let saver = &self.journal;
        let turn = saver.committing.lock().await;
        let rows = self.ledger.lock().take_unsaved();
        if rows.is_empty() {
            return true;
        }
        // The turn goes along, so that a caller who gives up cannot let others past the commit.
        let _running = node.tasks.token();
        blocking(move || {
            let _turn = turn;
            let changes = rows.iter().map(|(key, row)| match row {
                Some(row) => Change::Put(codec::encode(key), codec::encode(row)),
                None => Change::Delete(codec::encode(key)),
            });
            let result = saver.journal.commit(&changes.collect::<Vec<_>>());
            match (&result, saver.failing.swap(result.is_err(), Relaxed)) {
                (Err(error), false) => {
                    error!(%error, "cannot save invalidations; will keep trying")
                }
                (Ok(()), true) => info!("invalidations are saved again"),
                _ => {}
            }
            result.map_err(|_| self.ledger.lock().return_unsaved(rows)).is_ok()
        })
        .await
    }

    pub(crate) fn is_saving(&self) -> bool {
        !self.journal.failing.load(Relaxed)
    }

    /// Blocks.
    pub(crate) fn close(&self) {
        self.journal.journal.close();
    }
}
