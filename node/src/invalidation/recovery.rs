//! Taking up the ledger of the last run, before the node shows itself to its peers.

use anyhow::Result;
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{Ledger, Limits, LogId},
};
use shoal_storage::DataDir;

use super::{journal::LedgerJournal, trust::Trust};
use crate::base::{clock::Clock, config::Config};

/// Part of the data format.
const FOLDS: usize = 1 << 16;
/// Marks that may outstay the log's limits while the sweeper gets to them.
const OVERDRAFT: usize = 200_000;

/// What an [`Invalidator`](super::Invalidator) starts from.
pub(crate) struct SavedLedger {
    pub(super) ledger: Ledger,
    pub(super) journal: LedgerJournal,
    pub(super) trust: Trust,
}

impl SavedLedger {
    /// `remembered` are the members of the last run. Blocks.
    pub(crate) fn open(
        dir: &DataDir,
        config: &Config,
        clock: &Clock,
        has_run_before: bool,
        remembered: impl IntoIterator<Item = NodeId>,
    ) -> Result<Self> {
        let (journal, rows) = LedgerJournal::open(dir, config, has_run_before)?;
        let limits = Limits {
            marks: config.invalidation.log_marks.get() as usize,
            age: config.invalidation.log_age.0,
            folds: FOLDS,
        };
        let now = clock.now();
        let mut ledger = Ledger::new(LogId(rand::random()), limits, rows, clock.steady_since, now);
        ledger.allow_overdraft(OVERDRAFT);
        if journal.has_lost_rows() {
            ledger.doubt_until(now);
        } else if has_run_before {
            // The time is not saved. It cannot have been later than this.
            ledger.note_vouched(now);
        }
        Ok(Self { ledger, journal, trust: Trust::new(dir, now, remembered) })
    }

    /// Entries requested up to `time` must be revalidated.
    pub(crate) fn doubt_until(&mut self, time: Stamp) {
        self.ledger.doubt_until(time);
    }
}
