//! One node's numbered marks, as far as another node has them.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::Mark;
use crate::Stamp;

/// Names the log of one run of one node. Each run starts a new log, so no crash can make a node
/// give one number to two marks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct LogId(pub u64);

/// A mark's number in its log, from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Seq(pub u64);

/// How far a node has read each log, without gaps.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct VersionVector(pub(super) BTreeMap<LogId, Seq>);

impl VersionVector {
    pub fn get(&self, log: LogId) -> Seq {
        self.0.get(&log).copied().unwrap_or_default()
    }

    /// The number of marks that `other` has and this lacks.
    pub fn behind(&self, other: &Self) -> u64 {
        let lacks = other.0.iter().map(|(&log, seq)| seq.0.saturating_sub(self.get(log).0));
        lacks.fold(0, u64::saturating_add)
    }

    pub fn merge(&mut self, other: &Self) {
        for (&log, &seq) in &other.0 {
            self.0.insert(log, seq.max(self.get(log)));
        }
    }
}

/// A version vector in a few bytes, by which two nodes see that they have read the same.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(super) struct Digest {
    /// The marks read in all logs together.
    pub(super) marks: u64,
    /// A sum over the logs, so that a step in one costs the same however many there are.
    hash: u64,
}

impl Digest {
    pub(super) fn of(vector: &VersionVector) -> Self {
        let mut digest = Self::default();
        vector.0.iter().for_each(|(&log, &seq)| digest.shift(log, Seq(0), seq));
        digest
    }

    /// Follows the head of `log`. A log at zero counts as none.
    pub(super) fn shift(&mut self, log: LogId, from: Seq, to: Seq) {
        let hash = |seq: Seq| xxh3_64([log.0, seq.0].map(u64::to_le_bytes).as_flattened());
        self.marks = self.marks.wrapping_sub(from.0).wrapping_add(to.0);
        self.hash = self.hash.wrapping_sub(hash(from)).wrapping_add(hash(to));
    }
}

#[derive(Debug, Default)]
pub(super) struct Log {
    /// The last mark that is no longer kept.
    pub(super) dropped: Seq,
    /// The latest time of update among those.
    pub(super) dropped_tou: Stamp,
    pub(super) marks: VecDeque<(Mark, Stamp)>,
}

impl Log {
    pub(super) fn head(&self) -> Seq {
        Seq(self.dropped.0.saturating_add(self.marks.len() as u64))
    }

    /// The kept marks that follow `seq`.
    pub(super) fn after(&self, seq: Seq) -> impl Iterator<Item = &(Mark, Stamp)> {
        let skipped = seq.0.saturating_sub(self.dropped.0).min(self.marks.len() as u64);
        self.marks.range(skipped as usize..)
    }
}
