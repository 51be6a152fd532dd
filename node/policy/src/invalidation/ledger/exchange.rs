//! The messages in which ledgers pass marks to each other.

use serde::{Deserialize, Serialize};

use super::Ledger;
use crate::{
    Age, Stamp,
    invalidation::{LogId, Mark, Seq, VersionVector, log::Digest},
};

/// The weight of the marks in one exchange.
const EXCHANGE_WEIGHT: usize = 256 << 10;

/// What one node tells another: how far it has read, and marks that the other may lack.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Exchange {
    pub position: Position,
    runs: Vec<Run>,
}

/// How far a node has read.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Position {
    pub(in crate::invalidation) digest: Digest,
    pub(in crate::invalidation) heads: Heads,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(in crate::invalidation) enum Heads {
    /// Only in the log of the node that asks. The whole vector grows with the cluster.
    One(LogId, Seq),
    All(VersionVector),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
struct Run {
    log: LogId,
    /// The number of the mark before the first.
    after: Seq,
    /// Set if the sender has dropped the marks up to `after`: the age of the latest of them.
    gap: Option<Age>,
    marks: Vec<(Mark, Age)>,
}

impl Position {
    /// Whether a node in this position is known to have every mark that one in `other` has.
    pub fn covers(&self, other: &Self) -> bool {
        match (self.vector(), other.vector()) {
            (Some(ours), Some(theirs)) => ours.behind(theirs) == 0,
            _ => self.digest == other.digest,
        }
    }

    pub fn vector(&self) -> Option<&VersionVector> {
        match &self.heads {
            Heads::All(vector) => Some(vector),
            Heads::One(..) => None,
        }
    }
}

impl Exchange {
    /// The number of marks that it carries.
    pub fn marks(&self) -> usize {
        self.runs.iter().map(|run| run.marks.len()).sum()
    }
}

impl Ledger {
    /// What to tell a peer that has read up to `theirs`. With `None`, only how far this node has.
    pub fn exchange(&self, theirs: Option<&VersionVector>, now: Stamp) -> Exchange {
        let read = self.logs.keys().filter_map(|&id| Some((id, theirs?.get(id))));
        self.tell(Heads::All(self.vector()), read, now)
    }

    /// The answer to a peer that asked from `theirs`. Only a whole vector is answered with marks.
    pub fn answer(&self, theirs: &Position, now: Stamp) -> Exchange {
        match &theirs.heads {
            Heads::One(log, _) => self.tell(Heads::One(*log, self.head(*log)), None, now),
            Heads::All(vector) => self.exchange(Some(vector), now),
        }
    }

    /// Takes in a peer's marks. Returns those that were new, with their times of update.
    pub fn receive(&mut self, exchange: Exchange, now: Stamp) -> Vec<(Mark, Stamp)> {
        let mut new = Vec::new();
        for run in exchange.runs {
            let head = self.head(run.log);
            if head < run.after {
                // Without a gap, the sender misjudged how far we are. Our vector will tell it.
                let Some(age) = run.gap else { continue };
                self.skip_to(run.log, run.after, age.update_time(now, self.steady_since));
            }
            let known = usize::try_from(head.0.saturating_sub(run.after.0)).unwrap_or(usize::MAX);
            for (mark, age) in run.marks.into_iter().skip(known) {
                let tou = age.update_time(now, self.steady_since);
                self.append(run.log, mark.clone(), tou);
                new.push((mark, tou));
            }
        }
        self.trim(now);
        new
    }

    /// What to tell a peer unasked: only this run's own marks, after those that it has `read`. If
    /// each node passed on the others' too, every mark would cross every link.
    pub(in crate::invalidation) fn push(
        &self,
        read: Option<Seq>,
        whole: bool,
        now: Stamp,
    ) -> Exchange {
        let heads =
            if whole { Heads::All(self.vector()) } else { Heads::One(self.own, self.published()) };
        self.tell(heads, read.map(|read| (self.own, read)), now)
    }

    fn tell(
        &self,
        heads: Heads,
        read: impl IntoIterator<Item = (LogId, Seq)>,
        now: Stamp,
    ) -> Exchange {
        let age = |tou| Age::of_update(tou, now, self.steady_since);
        let mut room = EXCHANGE_WEIGHT;
        let logs = read.into_iter().filter_map(|(id, read)| Some((id, self.logs.get(&id)?, read)));
        let runs = logs.filter(|(_, log, read)| *read < log.head()).map(|(id, log, read)| {
            let marks = log.after(read).take_while(|(mark, _)| {
                let fits = room > 0;
                room = room.saturating_sub(mark.selector.weight());
                fits
            });
            Run {
                log: id,
                after: read.max(log.dropped),
                gap: (read < log.dropped).then(|| age(log.dropped_tou)),
                marks: marks.map(|(mark, tou)| (mark.clone(), age(*tou))).collect(),
            }
        });
        Exchange { runs: runs.collect(), position: Position { digest: self.digest, heads } }
    }
}
