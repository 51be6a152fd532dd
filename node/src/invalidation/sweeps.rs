//! When the store must be swept, and which marks the log may forget afterwards.
//!
//! A sweep can speak for a mark only if nothing that the mark kills is stored after it has passed.
//! Such an entry would have to have been on its way since before the mark was learnt. So all that
//! is on its way to the store has a [`SweepHold`], and a sweep counts only for the marks from before
//! the oldest hold that is still kept.

use std::{
    collections::VecDeque,
    sync::{Arc, Weak, atomic::Ordering::Relaxed},
};

use shoal_policy::invalidation::Epoch;

use super::Invalidator;
use crate::model::Record;

const MAX_GENERATIONS: usize = 64;

/// Kept by a fill, a copy or a download for as long as it may store an entry.
#[derive(Clone)]
pub(crate) struct SweepHold {
    _generation: Arc<()>,
}

/// The holds that were taken before the marks reached an epoch.
struct Generation {
    epoch: Epoch,
    holds: Weak<()>,
}

/// What the sweeper remembers from one round to the next.
#[derive(Default)]
pub(crate) struct SweepSchedule {
    /// Those that may still have holds, oldest first.
    generations: VecDeque<Generation>,
    /// The epoch of the newest generation.
    newest: Epoch,
    /// No hold is from before this epoch.
    unheld: Epoch,
    last: Sweep,
}

/// One pass over the store.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Sweep {
    /// It applies the marks up to this epoch.
    applies: Epoch,
    /// The log may forget those up to this one.
    speaks_for: Epoch,
}

impl SweepSchedule {
    /// The sweep that would do anything new, now that the marks have reached `epoch`.
    fn next(&mut self, epoch: Epoch, end_generation: impl FnOnce() -> Generation) -> Option<Sweep> {
        if epoch > self.newest && self.generations.len() < MAX_GENERATIONS {
            self.newest = self.generations.push_back_mut(end_generation()).epoch;
        }
        while let Some(ended) =
            self.generations.pop_front_if(|generation| generation.holds.strong_count() == 0)
        {
            self.unheld = ended.epoch;
        }
        Some(Sweep { applies: epoch, speaks_for: self.unheld }).filter(|sweep| *sweep != self.last)
    }
}

impl Invalidator {
    pub(crate) fn hold_sweeps(&self) -> SweepHold {
        SweepHold { _generation: self.generation.load_full() }
    }

    /// Whether marks are close to being dropped from the log unswept.
    pub(crate) fn needs_sweep_soon(&self) -> bool {
        self.ledger.lock().needs_sweep_soon()
    }

    pub(crate) fn next_sweep(&self, schedule: &mut SweepSchedule) -> Option<Sweep> {
        let sweep = schedule.next(self.marks.epoch(), || self.end_generation());
        sweep.filter(|_| self.marks.selectors() > 0)
    }

    /// Applies the marks to one entry. `remove` says whether the entry is gone.
    pub(crate) fn sweep_entry(&self, record: &Record, remove: impl FnOnce() -> bool) {
        let bar = self.with_subject_of(&record.meta, |subject| self.marks.bar(subject));
        let is_removed = bar.hard >= record.cleared && remove();
        // A softly purged entry stays, and so does a dead one that the disk will not let go of.
        if !is_removed && bar.hard.max(bar.soft) >= record.cleared {
            self.with_subject_of(&record.meta, |subject| {
                self.marks.keep_for(subject, record.cleared)
            });
        }
    }

    /// The sweep has seen every entry. It counts if it `is_intact`: no repair has undone any of it.
    ///
    /// That is asked under the ledger's lock, so a repair just after it is noticed after this, too.
    pub(crate) fn finish_sweep(
        &self,
        schedule: &mut SweepSchedule,
        sweep: Sweep,
        is_intact: impl FnOnce() -> bool,
    ) {
        let mut ledger = self.ledger.lock();
        if is_intact() {
            ledger.note_swept(sweep.speaks_for);
            schedule.last = sweep;
        }
    }

    /// The store's index has been repaired so many times.
    ///
    /// Each repair may have brought back entries whose marks are forgotten.
    pub(crate) fn notice_repairs(&self, repairs: u64) {
        if self.repairs.load(Relaxed) != repairs {
            let mut ledger = self.ledger.lock();
            ledger.undo_sweeps();
            self.repairs.store(repairs, Relaxed);
        }
    }

    /// The repairs whose doubt is in the ledger, and so is durable after the next save.
    pub(crate) fn noticed_repairs(&self) -> u64 {
        self.repairs.load(Relaxed)
    }

    fn end_generation(&self) -> Generation {
        // In this order, a hold of the next generation began after every mark of this epoch.
        let epoch = self.marks.epoch();
        Generation { epoch, holds: Arc::downgrade(&self.generation.swap(Arc::default())) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Sweeps at `epoch` if that is due. `holds` were taken before the marks reached it.
    fn sweep(schedule: &mut SweepSchedule, epoch: u64, holds: Weak<()>) -> Option<u64> {
        let epoch = Epoch(epoch);
        schedule.last = schedule.next(epoch, || Generation { epoch, holds })?;
        Some(schedule.last.speaks_for.0)
    }

    #[test]
    fn the_store_is_swept_once_for_each_change_of_the_marks() {
        let mut schedule = SweepSchedule::default();
        assert_eq!(sweep(&mut schedule, 5, Weak::new()), Some(5));
        assert_eq!(sweep(&mut schedule, 5, Weak::new()), None);
        assert_eq!(sweep(&mut schedule, 6, Weak::new()), Some(6));
    }

    #[test]
    fn no_sweep_speaks_for_a_mark_while_an_older_fill_may_still_store() {
        let mut schedule = SweepSchedule::default();
        let fill = Arc::new(());
        assert_eq!(sweep(&mut schedule, 5, Weak::new()), Some(5));
        assert_eq!(sweep(&mut schedule, 6, Arc::downgrade(&fill)), Some(5));
        assert_eq!(sweep(&mut schedule, 7, Weak::new()), Some(5));

        drop(fill);

        assert_eq!(sweep(&mut schedule, 7, Weak::new()), Some(7));
    }
}
