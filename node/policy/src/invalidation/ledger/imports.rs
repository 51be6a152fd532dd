//! Judging an entry that comes from a peer.
//!
//! Ages cannot be counted across a reboot, so an entry that was fetched after an old purge may seem
//! to be older than it. And a node that has skipped or lost marks doubts everything older than
//! those. But a peer that has the marks has judged its entry by them already. Its entry is *vouched
//! for*: here it counts as later than the marks that it would not have cleared.

use std::time::Duration;

use super::Ledger;
use crate::{
    Stamp,
    invalidation::{Epoch, Subject, Verdict},
};

/// The terms on which a peer's entry may be stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Imported {
    /// The time that this node's marks are to be compared with. Never to be passed on to a peer.
    pub cleared: Stamp,
    /// A mark that the peer lacks makes it stale, or may have killed it.
    pub needs_validation: bool,
}

impl Ledger {
    /// Judges an entry, requested at `tor`, which a peer that had `acknowledged` did not find dead.
    ///
    /// `None` if it is dead all the same.
    pub fn import(
        &mut self,
        subject: &Subject<'_>,
        tor: Stamp,
        acknowledged: Epoch,
    ) -> Option<Imported> {
        let needs_validation = match self.marks.bar_beyond(subject, acknowledged).verdict(tor) {
            Verdict::Dead => return None,
            verdict => verdict != Verdict::Live,
        };
        let latest = self.marks.bar(subject).latest();
        if latest < tor {
            return Some(Imported { cleared: tor, needs_validation });
        }
        let cleared = latest + Duration::from_micros(1);
        self.note_vouched(cleared);
        Some(Imported { cleared, needs_validation })
    }

    /// Stored entries may have been vouched for up to `time`.
    ///
    /// The peer that vouched may have lacked a mark that is yet to come here, with an earlier time
    /// of update. So from now on no new mark counts as earlier than `time`.
    pub fn note_vouched(&mut self, time: Stamp) {
        self.vouched = self.vouched.max(time);
    }
}
