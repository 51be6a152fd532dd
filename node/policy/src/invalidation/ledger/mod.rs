//! A node's record of invalidation: marks that wait for their TTI, and the logs that carry them.
//!
//! The driver saves what [`Ledger::take_unsaved`] returns before it acknowledges anything, and
//! passes [`Exchange`]s between nodes. They may be lost, repeated or reordered.

mod exchange;
mod imports;

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    num::NonZeroU32,
    sync::Arc,
    time::Duration,
};

pub(super) use exchange::Heads;
pub use exchange::{Exchange, Position};
pub use imports::Imported;
use serde::{Deserialize, Serialize};

use super::{
    Epoch, Fingerprint, LogId, Mark, Marks, Seq, Strength, VersionVector,
    log::{Digest, Log},
    marks::Retired,
};
use crate::Stamp;

/// Logs that hold no more marks are remembered up to this number.
const MAX_LOGS: usize = 4096;
/// The weight allowed for, on average, per mark of [`Limits::marks`].
const WEIGHT_PER_MARK: usize = 512;

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Marks kept in all logs together. A tenth as many may wait for their TTI.
    pub marks: usize,
    pub age: Duration,
    /// See [`Marks::new`]. Part of the saved format.
    pub folds: usize,
}

/// How long a write's mark waits before the peers are told.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    pub tti: Duration,
    /// So many writes to the selector end the wait early.
    pub max_writes: Option<NonZeroU32>,
    /// The mark applies on this node while it waits.
    pub applies_here: bool,
}

/// Names a saved [`Row`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum RowKey {
    Floor,
    Fold(u32),
    PrefixLength(u32),
    LogStart(LogId),
    Logged(LogId, Seq),
    Waiting(Fingerprint, Strength),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Row {
    pub time: Stamp,
    pub seq: Seq,
    pub mark: Option<Mark>,
}

/// Rows to put, or with `None` to delete, all in one step.
pub type Unsaved = BTreeMap<RowKey, Option<Row>>;

pub struct Ledger {
    own: LogId,
    steady_since: Stamp,
    limits: Limits,
    marks: Arc<Marks>,
    logs: BTreeMap<LogId, Log>,
    digest: Digest,
    /// The time of update of the first mark that each log keeps.
    firsts: BTreeSet<(Stamp, LogId)>,
    kept: usize,
    kept_weight: usize,
    waiting: HashMap<(Fingerprint, Strength), Waiting>,
    due: BTreeSet<(Stamp, Fingerprint, Strength)>,
    unsaved: Unsaved,
    /// The marks up to this epoch have been applied to the store.
    swept: Epoch,
    /// How many marks the logs may hold beyond their limits, while those wait for a sweep.
    overdraft: usize,
    /// No entry was let past marks later than this. See [`Self::import`].
    vouched: Stamp,
}

struct Waiting {
    mark: Mark,
    tou: Stamp,
    due: Stamp,
    writes: u32,
}

impl Ledger {
    /// Starts the log `own`, on top of the rows that earlier runs saved.
    ///
    /// The node's clock has run without a break from `steady_since`; see [`crate::Age`].
    pub fn new(
        own: LogId,
        limits: Limits,
        saved: BTreeMap<RowKey, Row>,
        steady_since: Stamp,
        now: Stamp,
    ) -> Self {
        let mut ledger = Self {
            own,
            steady_since,
            limits,
            marks: Arc::new(Marks::new(limits.folds)),
            logs: BTreeMap::new(),
            digest: Digest::default(),
            firsts: BTreeSet::new(),
            kept: 0,
            kept_weight: 0,
            waiting: HashMap::new(),
            due: BTreeSet::new(),
            unsaved: Unsaved::new(),
            swept: Epoch::NONE,
            overdraft: 0,
            vouched: Stamp::NEVER,
        };
        for (key, row) in saved {
            ledger.restore(key, row, now);
        }
        ledger
    }

    pub fn own_log(&self) -> LogId {
        self.own
    }

    pub fn marks(&self) -> &Arc<Marks> {
        &self.marks
    }

    pub fn vector(&self) -> VersionVector {
        let vector = VersionVector(self.logs.iter().map(|(&id, log)| (id, log.head())).collect());
        debug_assert_eq!(self.digest, Digest::of(&vector));
        vector
    }

    /// The number of the last mark that this run has published.
    pub fn published(&self) -> Seq {
        self.head(self.own)
    }

    pub fn waiting(&self) -> usize {
        self.waiting.len()
    }

    /// The marks that were logged last, newest first.
    pub fn latest(&self, count: usize) -> Vec<(Mark, Stamp)> {
        let mut marks: Vec<_> =
            self.logs.values().flat_map(|log| log.marks.iter().rev().take(count)).collect();
        marks.sort_by_key(|(_, tou)| std::cmp::Reverse(*tou));
        marks.into_iter().take(count).cloned().collect()
    }

    /// Applies a mark now, and makes it the next in this node's log.
    pub fn publish(&mut self, mark: Mark, now: Stamp) -> Seq {
        self.append(self.own, mark, now);
        self.trim(now);
        self.published()
    }

    /// Records a write. Any number of writes to one selector within its TTI make one mark.
    pub fn write(&mut self, mark: Mark, delay: Delay, now: Stamp) {
        if delay.applies_here {
            let now = now.max(self.vouched);
            self.marks.set_waiting(&mark, true);
            self.marks.apply(&mark, now);
        }
        let fingerprint = mark.selector.fingerprint();
        let strength = mark.strength;
        let waiting = self.waiting.entry((fingerprint, strength)).or_insert_with(|| {
            // Saved once: after a crash, the time of the restart stands in for the last write's.
            let row = Row { time: now, seq: Seq(0), mark: Some(mark.clone()) };
            self.unsaved.insert(RowKey::Waiting(fingerprint, strength), Some(row));
            Waiting { mark, tou: now, due: now + delay.tti, writes: 0 }
        });
        self.due.remove(&(waiting.due, fingerprint, strength));
        // Writers read the clock before they take their turn, so times may come out of order.
        waiting.tou = waiting.tou.max(now);
        waiting.writes = waiting.writes.saturating_add(1);
        let enough = delay.max_writes.is_some_and(|max| waiting.writes >= max.get());
        waiting.due = waiting.due.min(if enough { now } else { now + delay.tti });
        self.due.insert((waiting.due, fingerprint, strength));
        self.advance(now);
    }

    /// When the next wait ends.
    pub fn deadline(&self) -> Option<Stamp> {
        self.due.first().map(|&(due, ..)| due)
    }

    /// Publishes the marks whose wait is over, and drops those that are too old or too many.
    pub fn advance(&mut self, now: Stamp) {
        while self.deadline().is_some_and(|due| due <= now)
            || self.due.len() > self.limits.marks / 10
        {
            self.end_first_wait();
        }
        self.trim(now);
    }

    /// Publishes every waiting mark, as a node does before it stops.
    pub fn end_all_waits(&mut self) {
        while !self.due.is_empty() {
            self.end_first_wait();
        }
    }

    /// Entries requested up to `time` must be revalidated, for marks may have been lost.
    pub fn doubt_until(&mut self, time: Stamp) {
        self.save(RowKey::Floor, self.marks.raise_floor(time), Seq(0), None);
    }

    /// Lets so many marks stay beyond the limits until [`Self::note_swept`] covers them.
    ///
    /// A mark that must go sooner is folded, and puts unrelated entries in doubt.
    pub fn allow_overdraft(&mut self, marks: usize) {
        self.overdraft = marks;
    }

    /// Whether marks are close to being folded for want of a sweep.
    pub fn needs_sweep_soon(&self) -> bool {
        self.kept > self.limits.marks + self.overdraft / 4
    }

    /// Every entry to which a mark up to `epoch` applies has been removed from the store for good,
    /// or was given to [`Marks::keep_for`]. So was every entry that was then on its way there.
    pub fn note_swept(&mut self, epoch: Epoch) {
        self.swept = epoch;
    }

    /// Entries that sweeps had removed may be back in the store.
    pub fn undo_sweeps(&mut self) {
        self.swept = Epoch::NONE;
        self.doubt_until(self.marks.latest_dropped());
    }

    pub fn take_unsaved(&mut self) -> Unsaved {
        std::mem::take(&mut self.unsaved)
    }

    /// Takes back rows that could not be saved, to be tried again with the next ones.
    pub fn return_unsaved(&mut self, mut older: Unsaved) {
        older.append(&mut self.unsaved);
        self.unsaved = older;
        if self.unsaved.len() > 4 * self.limits.marks {
            // Lost deletions cost only space: a start deletes what lies before a log's beginning.
            self.unsaved.retain(|_, row| row.is_some());
        }
    }

    pub(super) fn digest(&self) -> Digest {
        self.digest
    }

    fn head(&self, id: LogId) -> Seq {
        self.logs.get(&id).map(Log::head).unwrap_or_default()
    }

    /// Rows come in the order of their keys, so a log's start precedes its marks.
    fn restore(&mut self, key: RowKey, row: Row, now: Stamp) {
        match (key, row.mark) {
            (RowKey::Floor, _) => _ = self.marks.raise_floor(row.time),
            (RowKey::Fold(fold), _) => _ = self.marks.raise_fold(fold as usize, row.time),
            (RowKey::PrefixLength(length), _) => self.marks.note_prefix_length(length as usize),
            (RowKey::LogStart(id), _) => {
                self.marks.note_dropped(row.time, self.marks.epoch());
                self.digest.shift(id, Seq(0), row.seq);
                self.logs
                    .insert(id, Log { dropped: row.seq, dropped_tou: row.time, ..Log::default() });
            }
            (RowKey::Logged(id, seq), Some(mark))
                if seq.0.checked_sub(1) == Some(self.logs.entry(id).or_default().head().0) =>
            {
                self.keep(id, mark, row.time);
            }
            (RowKey::Waiting(..), Some(mark)) => {
                self.unsaved.insert(key, None);
                self.append(self.own, mark, now);
            }
            _ => _ = self.unsaved.insert(key, None),
        }
    }

    fn end_first_wait(&mut self) {
        if let Some((_, fingerprint, strength)) = self.due.pop_first()
            && let Some(waiting) = self.waiting.remove(&(fingerprint, strength))
        {
            self.unsaved.insert(RowKey::Waiting(fingerprint, strength), None);
            self.append(self.own, waiting.mark.clone(), waiting.tou);
            self.marks.set_waiting(&waiting.mark, false);
        }
    }

    fn append(&mut self, id: LogId, mark: Mark, tou: Stamp) {
        let tou = tou.max(self.vouched);
        let seq = self.keep(id, mark.clone(), tou);
        self.save(RowKey::Logged(id, seq), tou, seq, Some(mark));
    }

    fn keep(&mut self, id: LogId, mark: Mark, tou: Stamp) -> Seq {
        self.marks.apply(&mark, tou);
        self.kept += 1;
        self.kept_weight += mark.selector.weight();
        let log = self.logs.entry(id).or_default();
        if log.marks.is_empty() {
            self.firsts.insert((tou, id));
        }
        let before = log.head();
        log.marks.push_back((mark, tou));
        self.digest.shift(id, before, log.head());
        log.head()
    }

    /// Jumps over marks that no peer can supply. Whatever they may have killed is in doubt.
    fn skip_to(&mut self, id: LogId, seq: Seq, tou: Stamp) {
        while self.drop_first(id) {}
        self.doubt_until(tou.max(self.vouched));
        self.marks.note_dropped(tou, self.marks.epoch());
        self.digest.shift(id, self.head(id), seq);
        self.start_after(id, seq, tou);
    }

    fn trim(&mut self, now: Stamp) {
        while let Some(&(tou, id)) = self.firsts.first() {
            let is_due =
                self.holds_more_than(self.limits.marks) || now.since(tou) > self.limits.age;
            if !is_due || self.may_wait_for_sweep(id) {
                break;
            }
            self.drop_first(id);
        }
        while self.logs.len() > MAX_LOGS {
            let spent =
                self.logs.iter().filter(|(id, log)| log.marks.is_empty() && **id != self.own);
            let Some((_, id)) = spent.map(|(&id, log)| (log.dropped_tou, id)).min() else { break };
            self.digest.shift(id, self.head(id), Seq(0));
            self.logs.remove(&id);
            self.unsaved.insert(RowKey::LogStart(id), None);
        }
    }

    fn holds_more_than(&self, marks: usize) -> bool {
        self.kept > marks || self.kept_weight > marks.saturating_mul(WEIGHT_PER_MARK)
    }

    /// Whether the first mark of a log may outstay the limits.
    fn may_wait_for_sweep(&self, id: LogId) -> bool {
        let first = self.logs.get(&id).and_then(|log| log.marks.front());
        self.overdraft > 0
            && !self.holds_more_than(self.limits.marks.saturating_add(self.overdraft))
            && first.is_some_and(|(mark, tou)| self.marks.awaits_sweep(mark, *tou, self.swept))
    }

    fn drop_first(&mut self, id: LogId) -> bool {
        let Some(log) = self.logs.get_mut(&id) else { return false };
        let Some((mark, tou)) = log.marks.pop_front() else { return false };
        let seq = Seq(log.dropped.0.saturating_add(1));
        self.firsts.remove(&(tou, id));
        self.firsts.extend(log.marks.front().map(|&(_, next)| (next, id)));
        self.kept -= 1;
        self.kept_weight -= mark.selector.weight();
        self.start_after(id, seq, tou);
        self.unsaved.insert(RowKey::Logged(id, seq), None);
        if let Retired::Folded(fold, time) = self.marks.retire(&mark, tou, self.swept) {
            self.save(RowKey::Fold(fold as u32), time, Seq(0), None);
        }
        if let Some(length) = mark.selector.prefix_length() {
            self.save(RowKey::PrefixLength(length as u32), tou, Seq(0), None);
        }
        true
    }

    fn start_after(&mut self, id: LogId, seq: Seq, tou: Stamp) {
        let log = self.logs.entry(id).or_default();
        log.dropped = seq;
        log.dropped_tou = tou.max(log.dropped_tou);
        let time = log.dropped_tou;
        self.save(RowKey::LogStart(id), time, seq, None);
    }

    fn save(&mut self, key: RowKey, time: Stamp, seq: Seq, mark: Option<Mark>) {
        self.unsaved.insert(key, Some(Row { time, seq, mark }));
    }
}
