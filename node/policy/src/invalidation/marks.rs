//! The marks that a node knows, arranged for look-ups by many threads.
//!
//! A look-up costs one probe for the URL, one for each tag, and one for each length that a purged
//! prefix has had. It does not depend on the number of marks.

use std::sync::atomic::{
    AtomicU64,
    Ordering::{AcqRel, Acquire, Release},
};

use dashmap::DashMap;

use super::{Fingerprint, Mark, Strength, Subject, selector::MAX_PREFIX};
use crate::Stamp;

pub struct Marks {
    live: DashMap<Fingerprint, Updates>,
    /// The marks that left the log before they were swept, by a few bits of their fingerprint. They
    /// take no more room this way and still catch all their entries, along with some others.
    folded: Box<[AtomicU64]>,
    prefix_lengths: [AtomicU64; (MAX_PREFIX + 1) / 64],
    /// Marks up to this time were lost, so any entry from before may be dead.
    floor: AtomicU64,
    /// The latest mark that has left the log. No stored entry needs it, but one on a peer may.
    dropped: AtomicU64,
    /// When the latest was learnt of the marks that are no longer known by their selector.
    inexact_learnt: AtomicU64,
    epoch: AtomicU64,
}

#[derive(Clone, Copy, Default)]
struct Updates {
    hard: Update,
    soft: Update,
}

/// The marks of one selector and strength.
#[derive(Clone, Copy, Default)]
struct Update {
    tou: Stamp,
    /// The epoch that the latest of them began.
    learnt: u64,
    /// One waits for its TTI, so no peer has it.
    is_waiting: bool,
    /// A sweep has left an entry to which it applies.
    is_needed: bool,
}

/// What became of a mark that left the log.
pub(super) enum Retired {
    Forgotten,
    /// Into this fold, which now has this time.
    Folded(usize, Stamp),
}

/// Changes whenever a verdict may have. An entry found live need not be checked again until then.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch(pub u64);

impl Epoch {
    /// Before every mark.
    pub const NONE: Self = Self(0);
    /// After every mark that is in a log.
    pub const ALL_LOGGED: Self = Self(u64::MAX);
}

/// The latest times of update that apply to an entry. Its time of request must clear them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bar {
    pub hard: Stamp,
    pub doubt: Stamp,
    pub soft: Stamp,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Live,
    /// Softly purged at this time.
    Stale(Stamp),
    /// It may be dead. Only the origin can tell.
    Doubtful,
    Dead,
}

impl Verdict {
    /// The one that allows less.
    pub fn or_worse(self, other: Self) -> Self {
        match (self, other) {
            (Self::Dead, _) | (_, Self::Dead) => Self::Dead,
            (Self::Doubtful, _) | (_, Self::Doubtful) => Self::Doubtful,
            (Self::Stale(one), Self::Stale(another)) => Self::Stale(one.min(another)),
            (Self::Live, verdict) | (verdict, Self::Live) => verdict,
        }
    }
}

impl Bar {
    pub fn verdict(&self, tor: Stamp) -> Verdict {
        if self.hard >= tor {
            Verdict::Dead
        } else if self.doubt >= tor {
            Verdict::Doubtful
        } else if self.soft >= tor {
            Verdict::Stale(self.soft)
        } else {
            Verdict::Live
        }
    }

    /// The latest of its times.
    pub fn latest(&self) -> Stamp {
        self.hard.max(self.doubt).max(self.soft)
    }

    pub fn max(self, other: Self) -> Self {
        Self {
            hard: self.hard.max(other.hard),
            doubt: self.doubt.max(other.doubt),
            soft: self.soft.max(other.soft),
        }
    }

    pub fn map(self, convert: impl Fn(Stamp) -> Stamp) -> Self {
        let convert = |time| if time == Stamp::NEVER { time } else { convert(time) };
        Self { hard: convert(self.hard), doubt: convert(self.doubt), soft: convert(self.soft) }
    }
}

impl Marks {
    pub fn new(folds: usize) -> Self {
        Self {
            live: DashMap::new(),
            folded: (0..folds.max(1)).map(|_| AtomicU64::new(0)).collect(),
            prefix_lengths: Default::default(),
            floor: AtomicU64::new(0),
            dropped: AtomicU64::new(0),
            inexact_learnt: AtomicU64::new(0),
            epoch: AtomicU64::new(1),
        }
    }

    /// To be read before [`Self::bar`], so that a mark which arrives between them is not skipped.
    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Acquire))
    }

    /// For an entry in this node's store.
    pub fn bar(&self, subject: &Subject<'_>) -> Bar {
        let mut bar = Bar { doubt: Stamp(self.floor.load(Acquire)), ..Bar::default() };
        for fingerprint in self.selectors_of(subject) {
            // In this order, a mark that is being folded is seen in one place or the other.
            let Updates { hard, soft } = self.updates(fingerprint);
            let doubt = Stamp(self.folded[self.fold_of(fingerprint)].load(Acquire));
            bar = bar.max(Bar { hard: hard.tou, doubt, soft: soft.tou });
        }
        bar
    }

    /// For an entry that a peer has judged, which had every mark logged here up to `acknowledged`.
    ///
    /// Those marks are left out. The peer's word on them is better than this node's, whose times
    /// may have been blurred by a reboot, and whose doubts are about what it stored itself.
    pub fn bar_beyond(&self, subject: &Subject<'_>, acknowledged: Epoch) -> Bar {
        let unknown = |update: Update| {
            if update.is_waiting || update.learnt > acknowledged.0 {
                update.tou
            } else {
                Stamp::NEVER
            }
        };
        let mut bar = Bar::default();
        for fingerprint in self.selectors_of(subject) {
            let Updates { hard, soft } = self.updates(fingerprint);
            bar = bar.max(Bar { hard: unknown(hard), doubt: Stamp::NEVER, soft: unknown(soft) });
        }
        // Read last, so that a mark which is leaving the log is seen in one place or the other.
        if self.inexact_learnt.load(Acquire) > acknowledged.0 {
            bar.doubt = self.latest_dropped();
        }
        bar
    }

    /// Notes that a stored entry, requested at `tor`, outlives a sweep. The marks that apply to it
    /// will be folded when they leave the log, and not forgotten.
    pub fn keep_for(&self, subject: &Subject<'_>, tor: Stamp) {
        for fingerprint in self.selectors_of(subject) {
            if let Some(mut updates) = self.live.get_mut(&fingerprint) {
                updates.hard.is_needed |= updates.hard.tou >= tor;
                updates.soft.is_needed |= updates.soft.tou >= tor;
            }
        }
    }

    /// The number of distinct selectors that are marked.
    pub fn selectors(&self) -> usize {
        self.live.len()
    }

    pub(super) fn apply(&self, mark: &Mark, tou: Stamp) {
        if let Some(length) = mark.selector.prefix_length() {
            self.note_prefix_length(length);
        }
        let mut updates = self.live.entry(mark.selector.fingerprint()).or_default();
        let update = updates.of(mark.strength);
        update.tou = tou.max(update.tou);
        // Only the ledger's owner advances the epoch, so it is still the same two lines below.
        update.learnt = self.epoch().0 + 1;
        drop(updates);
        self.epoch.fetch_add(1, AcqRel);
    }

    pub(super) fn set_waiting(&self, mark: &Mark, is_waiting: bool) {
        let mut updates = self.live.entry(mark.selector.fingerprint()).or_default();
        updates.of(mark.strength).is_waiting = is_waiting;
    }

    /// Whether a sweep that has applied all marks up to `swept` would spare this one a fold.
    pub(super) fn awaits_sweep(&self, mark: &Mark, tou: Stamp, swept: Epoch) -> bool {
        let update = *self.updates(mark.selector.fingerprint()).of(mark.strength);
        update.is_last(tou) && update.learnt > swept.0
    }

    /// Frees a mark's room, unless a later one has taken it.
    pub(super) fn retire(&self, mark: &Mark, tou: Stamp, swept: Epoch) -> Retired {
        let fingerprint = mark.selector.fingerprint();
        let Some(mut updates) = self.live.get_mut(&fingerprint) else { return Retired::Forgotten };
        let update = updates.of(mark.strength);
        if !update.is_last(tou) {
            return Retired::Forgotten;
        }
        self.note_dropped(tou, Epoch(update.learnt));
        let fold = self.fold_of(fingerprint);
        let retired = if update.learnt <= swept.0 && !update.is_needed {
            Retired::Forgotten
        } else {
            Retired::Folded(fold, self.raise_fold(fold, tou))
        };
        *update = Update::default();
        drop(updates);
        self.live.remove_if(&fingerprint, |_, left| left.hard.is_empty() && left.soft.is_empty());
        retired
    }

    /// A mark with this time of update, learnt in this epoch, is no longer known by its selector.
    pub(super) fn note_dropped(&self, tou: Stamp, learnt: Epoch) {
        self.dropped.fetch_max(tou.0, AcqRel);
        self.inexact_learnt.fetch_max(learnt.0, AcqRel);
    }

    pub(super) fn latest_dropped(&self) -> Stamp {
        Stamp(self.dropped.load(Acquire))
    }

    pub(super) fn raise_fold(&self, fold: usize, time: Stamp) -> Stamp {
        Stamp(self.folded[fold % self.folded.len()].fetch_max(time.0, AcqRel)).max(time)
    }

    pub(super) fn raise_floor(&self, time: Stamp) -> Stamp {
        let floor = Stamp(self.floor.fetch_max(time.0, AcqRel)).max(time);
        self.epoch.fetch_add(1, AcqRel);
        floor
    }

    pub(super) fn note_prefix_length(&self, length: usize) {
        if let Some(word) = self.prefix_lengths.get(length / 64) {
            word.fetch_or(1 << (length % 64), Release);
        }
    }

    fn updates(&self, fingerprint: Fingerprint) -> Updates {
        self.live.get(&fingerprint).map_or_else(Updates::default, |updates| *updates)
    }

    fn selectors_of(&self, subject: &Subject<'_>) -> impl Iterator<Item = Fingerprint> {
        let target = subject.target.as_bytes();
        let prefixes = self.prefix_lengths().map_while(|length| target.get(..length));
        subject
            .fingerprints()
            .chain(prefixes.map(|prefix| Fingerprint::of_prefix(subject.site, prefix)))
    }

    fn fold_of(&self, fingerprint: Fingerprint) -> usize {
        // Every entry matches `ALL`, so no other selector may share its fold.
        match (fingerprint, self.folded.len() as u64) {
            (Fingerprint::ALL, _) | (_, 1) => 0,
            (Fingerprint(bits), folds) => (1 + bits % (folds - 1)) as usize,
        }
    }

    /// In rising order.
    fn prefix_lengths(&self) -> impl Iterator<Item = usize> {
        self.prefix_lengths.iter().enumerate().flat_map(|(n, word)| {
            let without_lowest = |&bits: &u64| Some(bits & bits.wrapping_sub(1));
            let rest = std::iter::successors(Some(word.load(Acquire)), without_lowest);
            rest.take_while(|&bits| bits != 0)
                .map(move |bits| n * 64 + bits.trailing_zeros() as usize)
        })
    }
}

impl Update {
    /// Whether nothing is left of it once the mark with this time of update has gone.
    fn is_last(&self, tou: Stamp) -> bool {
        self.tou == tou && !self.is_waiting
    }

    fn is_empty(&self) -> bool {
        self.is_last(Stamp::NEVER)
    }
}

impl Updates {
    fn of(&mut self, strength: Strength) -> &mut Update {
        match strength {
            Strength::Hard => &mut self.hard,
            Strength::Soft => &mut self.soft,
        }
    }
}
