//! When a node that was away may trust what it had stored.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::Stamp;

/// The progress of one catch-up, among peers named by `P`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(bound(deserialize = "P: Ord + Deserialize<'de>"))]
pub struct CatchUp<P> {
    since: Stamp,
    expected: BTreeSet<P>,
    read: BTreeSet<P>,
    vouched: bool,
}

impl<P: Ord + Copy> CatchUp<P> {
    /// The node came back at `since`. `expected` are the members that it knew before.
    pub fn new(since: Stamp, expected: impl IntoIterator<Item = P>) -> Self {
        Self {
            since,
            expected: expected.into_iter().collect(),
            read: BTreeSet::new(),
            vouched: false,
        }
    }

    /// Entries requested up to this time are in doubt until the catch-up is complete.
    pub fn since(&self) -> Stamp {
        self.since
    }

    /// This node has every mark that `peer` had when it answered a question sent at `asked`.
    pub fn read_all_of(&mut self, peer: P, peer_is_caught_up: bool, asked: Stamp) {
        if asked >= self.since {
            self.read.insert(peer);
            // A node that is new to us may have started alone, and then has nothing to tell.
            self.vouched |= peer_is_caught_up && self.expected.contains(&peer);
        }
    }

    /// Whether every mark that was acknowledged meanwhile must have reached this node.
    ///
    /// That takes all that the `live` peers have. It also takes one peer that was not away itself,
    /// or else every member that is still `known`, since any one of them may hold the only copy.
    pub fn is_complete(
        &self,
        mut live: impl Iterator<Item = P>,
        known: impl Fn(P) -> bool,
    ) -> bool {
        live.all(|peer| self.read.contains(&peer))
            && (self.vouched || self.awaited().all(|peer| !known(peer)))
    }

    pub fn has_read(&self, peer: P) -> bool {
        self.read.contains(&peer)
    }

    /// The members that were known before, and have not been read yet.
    pub fn awaited(&self) -> impl Iterator<Item = P> {
        self.expected.difference(&self.read).copied()
    }
}
