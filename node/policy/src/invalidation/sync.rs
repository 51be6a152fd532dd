//! The asking side of a sync: exchanges with one peer, repeated until their aim is met.
//!
//! A version vector has an entry for each run of each node that has published a mark. A sync
//! therefore opens with a digest, and sends the vector only to find a difference that matters.

use super::{Exchange, Ledger, Position, Seq, ledger::Heads};
use crate::Stamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Aim {
    /// The peer gets the marks that this run has published.
    Push,
    /// This node also gets every mark that the peer has.
    Repair,
}

/// What a node remembers of a peer between syncs.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// How far the peer has read and saved this run's log.
    read: Option<Seq>,
    /// The marks that it has read in all logs together.
    marks: u64,
}

#[derive(Clone, Copy, Debug)]
pub struct PeerSync {
    aim: Aim,
    /// Marks that are published later are left to another sync.
    up_to: Seq,
    differs: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    /// This node has every mark that the peer had when it answered.
    pub has_all: bool,
    pub done: bool,
}

impl Progress {
    pub fn has(&self, seq: Seq) -> bool {
        self.read.is_some_and(|read| read >= seq)
    }

    /// How many fewer marks the peer had, when it last answered, than `ledger` has.
    pub fn lag(&self, ledger: &Ledger) -> Option<u64> {
        self.read.map(|_| ledger.digest().marks.saturating_sub(self.marks))
    }
}

impl PeerSync {
    pub fn new(aim: Aim, ledger: &Ledger) -> Self {
        Self { aim, up_to: ledger.published(), differs: false }
    }

    /// The next question, for the peer's [`Ledger::answer`].
    pub fn ask(&self, ledger: &Ledger, peer: Progress, now: Stamp) -> Exchange {
        ledger.push(peer.read, self.differs, now)
    }

    /// Judges an answer whose marks `ledger` has received.
    pub fn hear(&mut self, ledger: &Ledger, peer: &mut Progress, theirs: &Position) -> Outcome {
        let own = ledger.own_log();
        let same = theirs.digest == ledger.digest();
        let (read, has_all) = match &theirs.heads {
            Heads::One(log, seq) => ((*log == own).then_some(*seq), same),
            Heads::All(vector) => (Some(vector.get(own)), ledger.vector().behind(vector) == 0),
        };
        *peer = Progress { read, marks: theirs.digest.marks };
        self.differs = self.aim == Aim::Repair && !has_all;
        Outcome { has_all, done: !self.differs && peer.has(self.up_to) }
    }
}
