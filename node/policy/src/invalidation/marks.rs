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
    /// The marks that the log has dropped, by a few bits of their fingerprint. They take no more
    /// room this way and still catch all their entries, along with some others.
    folded: Box<[AtomicU64]>,
    prefix_lengths: [AtomicU64; (MAX_PREFIX + 1) / 64],
    /// Marks up to this time were lost, so any entry from before may be dead.
    floor: AtomicU64,
    epoch: AtomicU64,
}

#[derive(Clone, Copy, Default)]
struct Updates {
    hard: Stamp,
    soft: Stamp,
}

/// Changes whenever a verdict may have. An entry found live need not be checked again until then.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Epoch(pub u64);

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
            epoch: AtomicU64::new(1),
        }
    }

    /// To be read before [`Self::bar`], so that a mark which arrives between them is not skipped.
    pub fn epoch(&self) -> Epoch {
        Epoch(self.epoch.load(Acquire))
    }

    pub fn bar(&self, subject: &Subject<'_>) -> Bar {
        let mut bar = Bar { doubt: Stamp(self.floor.load(Acquire)), ..Bar::default() };
        let target = subject.target.as_bytes();
        let prefixes = self.prefix_lengths().map_while(|length| target.get(..length));
        let prefixes = prefixes.map(|prefix| Fingerprint::of_prefix(subject.site, prefix));
        for fingerprint in subject.fingerprints().chain(prefixes) {
            // In this order, a mark that is being folded is seen in one place or the other.
            let Updates { hard, soft } =
                self.live.get(&fingerprint).map_or_else(Updates::default, |u| *u);
            let doubt = Stamp(self.folded[self.fold_of(fingerprint)].load(Acquire));
            bar = bar.max(Bar { hard, doubt, soft });
        }
        bar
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
        let latest = updates.of(mark.strength);
        *latest = tou.max(*latest);
        drop(updates);
        self.epoch.fetch_add(1, AcqRel);
    }

    /// Frees a mark's room, unless a later one has taken it. Returns the fold that has changed.
    pub(super) fn fold(&self, mark: &Mark, tou: Stamp) -> Option<(usize, Stamp)> {
        let fingerprint = mark.selector.fingerprint();
        let mut updates = self.live.get_mut(&fingerprint)?;
        if *updates.of(mark.strength) != tou {
            return None;
        }
        let fold = self.fold_of(fingerprint);
        let time = self.raise_fold(fold, tou);
        *updates.of(mark.strength) = Stamp::NEVER;
        drop(updates);
        self.live.remove_if(&fingerprint, |_, left| left.hard.max(left.soft) == Stamp::NEVER);
        Some((fold, time))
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

impl Updates {
    fn of(&mut self, strength: Strength) -> &mut Stamp {
        match strength {
            Strength::Hard => &mut self.hard,
            Strength::Soft => &mut self.soft,
        }
    }
}
