//! One node's numbered marks, as far as another node has them.

use std::collections::{BTreeMap, VecDeque};

use serde::{Deserialize, Serialize};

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
