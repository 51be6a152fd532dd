//! The catch-ups of one node, across its restarts.
//!
//! A catch-up that needs a dead member would never end, and the next restart would doubt all over
//! again what has been revalidated since. So a catch-up that is overdue is set aside and saved. It
//! goes on doubting what was stored before it began, and a member that it waits for causes no
//! further doubt.

use std::{collections::BTreeSet, time::Duration};

use serde::{Deserialize, Serialize};

use super::CatchUp;
use crate::Stamp;

/// How long a catch-up waits for members that do not answer.
pub const CATCH_UP_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub struct Absences<P> {
    current: Option<CatchUp<P>>,
    /// Each awaits some member that no earlier one does, so there are no more than members.
    overdue: Vec<Overdue<P>>,
}

/// A catch-up that has read all members but those that are down.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(bound(deserialize = "P: Ord + Deserialize<'de>"))]
pub struct Overdue<P> {
    catch_up: CatchUp<P>,
    /// The store still has entries from before it.
    has_entries: bool,
}

impl<P: Ord + Copy> Absences<P> {
    /// The node has started at `now`, and had saved `overdue`.
    pub fn new(now: Stamp, members: impl IntoIterator<Item = P>, overdue: Vec<Overdue<P>>) -> Self {
        Self { current: Some(CatchUp::new(now, members)), overdue }
    }

    /// The node has been stalled until `now`.
    pub fn begin(&mut self, now: Stamp, live: impl IntoIterator<Item = P>) {
        let expected: Vec<_> = self.current.iter().flat_map(CatchUp::awaited).chain(live).collect();
        self.current = Some(CatchUp::new(now, expected));
    }

    /// See [`CatchUp::read_all_of`].
    pub fn read_all_of(&mut self, peer: P, peer_is_caught_up: bool, asked: Stamp) {
        let overdue = self.overdue.iter_mut().map(|overdue| &mut overdue.catch_up);
        for catch_up in self.current.iter_mut().chain(overdue) {
            catch_up.read_all_of(peer, peer_is_caught_up, asked);
        }
    }

    /// Ends the catch-ups that are complete, and sets aside the one that is overdue.
    pub fn review(&mut self, now: Stamp, live: &[P], is_member: impl Fn(P) -> bool) {
        let is_complete =
            |catch_up: &CatchUp<P>| catch_up.is_complete(live.iter().copied(), &is_member);
        self.current.take_if(|current| is_complete(current));
        self.overdue.retain(|overdue| !is_complete(&overdue.catch_up));

        let has_read_live =
            |catch_up: &CatchUp<P>| live.iter().all(|&peer| catch_up.has_read(peer));
        let is_overdue = |current: &mut CatchUp<P>| {
            now.since(current.since()) >= CATCH_UP_TIMEOUT && has_read_live(current)
        };
        if let Some(catch_up) = self.current.take_if(is_overdue) {
            self.overdue.push(Overdue { catch_up, has_entries: true });
        }

        // One that awaits only members whom earlier ones await adds no doubt of its own.
        let mut awaited = BTreeSet::new();
        self.overdue.retain(|Overdue { catch_up, .. }| {
            let before = awaited.len();
            awaited.extend(catch_up.awaited().filter(|&member| is_member(member)));
            awaited.len() > before || !has_read_live(catch_up)
        });
    }

    /// The store has no entry that was requested up to `time`.
    pub fn note_none_until(&mut self, time: Stamp) {
        for overdue in &mut self.overdue {
            overdue.has_entries &= overdue.catch_up.since() > time;
        }
    }

    /// Entries requested up to this time are in doubt.
    pub fn doubt(&self) -> Stamp {
        self.current.as_ref().map_or(Stamp::NEVER, CatchUp::since).max(self.overdue_doubt())
    }

    /// The part of [`Self::doubt`] that only a member's return or removal can lift.
    pub fn overdue_doubt(&self) -> Stamp {
        let doubting = self.overdue.iter().filter(|overdue| overdue.has_entries);
        doubting.map(|overdue| overdue.catch_up.since()).max().unwrap_or_default()
    }

    /// Whether this node can tell a peer that it lacks nothing.
    pub fn is_caught_up(&self) -> bool {
        self.current.is_none() && self.overdue.is_empty()
    }

    /// Whether `peer` has not been read since some catch-up began.
    pub fn awaits(&self, peer: P) -> bool {
        self.all().any(|catch_up| !catch_up.has_read(peer))
    }

    /// The members without whose word some catch-up cannot end. One may be named twice.
    pub fn awaited(&self) -> impl Iterator<Item = P> {
        self.all().flat_map(CatchUp::awaited)
    }

    /// What to save for the next start.
    pub fn overdue(&self) -> &[Overdue<P>] {
        &self.overdue
    }

    fn all(&self) -> impl Iterator<Item = &CatchUp<P>> {
        self.current.iter().chain(self.overdue.iter().map(|overdue| &overdue.catch_up))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST_START: Stamp = Stamp(1_000_000);
    const SECOND_START: Stamp = Stamp(60_000_000);

    /// A start among the members `b` and `c`, of which only `live` answer. They restarted too.
    fn start(now: Stamp, live: &[char], saved: &[Overdue<char>]) -> Absences<char> {
        let mut absences = Absences::new(now, ['b', 'c'], saved.to_vec());
        live.iter().for_each(|&peer| absences.read_all_of(peer, false, now));
        absences.review(now + CATCH_UP_TIMEOUT, live, |_| true);
        absences
    }

    #[test]
    fn a_dead_member_causes_doubt_at_one_restart_only() {
        let first = start(FIRST_START, &['b'], &[]);
        assert_eq!(first.doubt(), FIRST_START);

        let mut second = start(SECOND_START, &['b'], first.overdue());
        assert_eq!(second.doubt(), FIRST_START);

        second.note_none_until(FIRST_START);
        assert_eq!(second.doubt(), Stamp::NEVER);
        assert!(!second.is_caught_up(), "it cannot vouch for what the dead member knows");
    }

    #[test]
    fn another_absent_member_causes_doubt_until_it_is_read() {
        let first = start(FIRST_START, &['b'], &[]);
        let mut second = start(SECOND_START, &[], first.overdue());
        assert_eq!(second.doubt(), SECOND_START);

        second.read_all_of('b', false, SECOND_START);
        second.review(SECOND_START, &['b'], |_| true);
        assert_eq!(second.doubt(), FIRST_START);
    }

    #[test]
    fn a_restart_gives_the_dead_member_time_to_answer() {
        let first = start(FIRST_START, &['b'], &[]);
        let mut second = Absences::new(SECOND_START, ['b', 'c'], first.overdue().to_vec());
        second.read_all_of('b', false, SECOND_START);
        second.review(SECOND_START, &['b'], |_| true);
        assert_eq!(second.doubt(), SECOND_START);
    }

    #[test]
    fn removing_the_dead_member_ends_the_doubt() {
        let mut absences = start(FIRST_START, &['b'], &[]);
        absences.review(SECOND_START, &['b'], |member| member != 'c');
        assert!(absences.is_caught_up());
    }
}
