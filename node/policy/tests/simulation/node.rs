//! One node: what outlives a crash, and what does not.

use std::{collections::BTreeMap, time::Duration};

use shoal_policy::{
    Stamp,
    invalidation::{CatchUp, Epoch, Ledger, LogId, Progress, Row, RowKey},
};

use crate::{
    origin::{PAGES, Version},
    reads::CacheLock,
};

/// An index into the world's nodes.
pub(crate) type NodeId = usize;

/// One run of a node. Its timers and connections die with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Run {
    pub(crate) node: NodeId,
    pub(crate) log: LogId,
}

pub(crate) struct Node {
    pub(crate) clock: Clock,
    pub(crate) rows: BTreeMap<RowKey, Row>,
    pub(crate) entries: [Option<Entry>; PAGES.len()],
    /// The logs of all its runs.
    pub(crate) logs: Vec<LogId>,
    /// The journal is known to lack rows, so the next start must doubt the disk.
    pub(crate) has_lost_rows: bool,
    pub(crate) process: Option<Process>,
}

pub(crate) struct Process {
    pub(crate) started: Stamp,
    pub(crate) ledger: Ledger,
    pub(crate) catch_up: Option<CatchUp<NodeId>>,
    pub(crate) peers: Vec<Peer>,
    /// Its journal takes no commits.
    pub(crate) is_disk_full: bool,
    /// The fills and looks that are under way, each by the epoch in which it began.
    pub(crate) holds: Vec<Epoch>,
    pub(crate) locks: [Option<CacheLock>; PAGES.len()],
}

#[derive(Clone, Default)]
pub(crate) struct Peer {
    /// The run that was last synced with, and how far that had read and saved.
    pub(crate) read: Option<(Run, Progress)>,
    /// A run, and the epoch up to which it had every mark that is logged here.
    pub(crate) acknowledged: Option<(Run, Epoch)>,
    /// Its log, a time on its clock, and a time here that was no earlier.
    pub(crate) clock: Option<(LogId, Stamp, Stamp)>,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Entry {
    pub(crate) version: Version,
    pub(crate) requested: Stamp,
    /// What this node's marks are compared with.
    pub(crate) cleared: Stamp,
    pub(crate) needs_validation: bool,
    /// For the judge alone: the node held it when its journal lost rows.
    pub(crate) has_outlived_marks: bool,
}

impl Entry {
    pub(crate) fn new(version: Version, requested: Stamp) -> Self {
        Self {
            version,
            requested,
            cleared: requested,
            needs_validation: false,
            has_outlived_marks: false,
        }
    }
}

pub(crate) struct Clock {
    pub(crate) steady_since: Stamp,
    /// The true time at `steady_since`.
    set_at: Duration,
    /// What it showed at the last crash.
    pub(crate) stopped: Stamp,
}

impl Clock {
    pub(crate) fn set(to: Stamp, time: Duration) -> Self {
        Self { steady_since: to, set_at: time, stopped: to }
    }

    pub(crate) fn at(&self, time: Duration) -> Stamp {
        self.steady_since + (time - self.set_at)
    }
}

impl Node {
    pub(crate) fn new(clock: Clock) -> Self {
        Self {
            clock,
            rows: BTreeMap::new(),
            entries: Default::default(),
            logs: Vec::new(),
            has_lost_rows: false,
            process: None,
        }
    }
}

impl Process {
    /// Entries requested up to this time wait for the catch-up.
    pub(crate) fn doubt(&self) -> Stamp {
        self.catch_up.as_ref().map_or(Stamp::NEVER, CatchUp::since)
    }

    pub(crate) fn acknowledged_by(&self, peer: Run) -> Epoch {
        let known = self.peers[peer.node].acknowledged.filter(|(run, _)| *run == peer);
        known.map_or(Epoch::NONE, |(_, epoch)| epoch)
    }

    /// The latest time here that `time` on the clock of `log`'s node can have been.
    pub(crate) fn translate(&self, log: LogId, time: Stamp) -> Option<Stamp> {
        if log == self.ledger.own_log() {
            return Some(time);
        }
        let (_, theirs, ours) = self.peers.iter().find_map(|p| p.clock.filter(|c| c.0 == log))?;
        Some(ours + time.since(theirs) - theirs.since(time))
    }
}
