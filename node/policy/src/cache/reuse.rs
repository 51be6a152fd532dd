//! The one decision on whether an entry may be used: for a hit, in place of a failed origin, as
//! the subject of a conditional request, or as another node's copy.

use std::time::Duration;

use super::{Failure, Freshness, ReplyKind, RequestDirectives, Ruling, Usable};

/// An entry as it stands at one moment.
#[derive(Clone, Copy, Debug)]
pub struct EntryState {
    /// Under today's rules.
    pub ruling: Ruling,
    pub kind: ReplyKind,
    pub age: Duration,
    pub validity: Validity,
}

/// What invalidation has done to an entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Validity {
    Live,
    /// It was softly purged when it had this age.
    ExpiredAt(Duration),
    Doubtful,
    Dead,
}

#[derive(Clone, Copy, Debug)]
pub struct Reader<'a> {
    pub has_cookies: bool,
    pub directives: &'a RequestDirectives,
    /// The origin was asked for the entry after this request had arrived.
    pub has_waited_for_it: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum Purpose<'a> {
    Answer(Reader<'a>),
    StandIn(Reader<'a>, Failure),
    /// For a peer: a look, a second copy or a drain. The peer judges each use of its own.
    Copy,
}

/// `None` if the entry is of no use at all, not even for a conditional request.
pub fn reuse(entry: &EntryState, purpose: Purpose<'_>) -> Option<Usable> {
    let is_copy = matches!(purpose, Purpose::Copy);
    // An error is kept only for want of anything better, which another node may have.
    if entry.validity == Validity::Dead || (is_copy && !entry.kind.may_replace()) {
        return None;
    } else if entry.validity == Validity::Doubtful {
        return Some(Usable::AfterRevalidation);
    }
    let allow = |is_allowed| if is_allowed { Usable::Yes } else { Usable::AfterRevalidation };
    let sharing = entry.ruling.sharing;
    Some(match purpose {
        Purpose::Copy => allow(entry.validity == Validity::Live),
        Purpose::Answer(reader) | Purpose::StandIn(reader, _)
            if !sharing.includes(reader.has_cookies) =>
        {
            Usable::AfterRevalidation
        }
        Purpose::Answer(reader) if reader.has_waited_for_it && sharing.with_waiters => Usable::Yes,
        Purpose::Answer(reader) => entry.freshness().usable(entry.age, reader.directives),
        Purpose::StandIn(reader, failure) => {
            allow(entry.freshness().covers(failure, entry.age, reader.directives))
        }
    })
}

impl EntryState {
    /// How far it is past its lifetime, if it is.
    pub fn staleness(&self) -> Option<Duration> {
        self.age.checked_sub(self.freshness().lifetime)
    }

    /// Whether one fetch of its successor can serve this request and others like it.
    pub fn may_collapse(&self, has_cookies: bool) -> bool {
        self.ruling.sharing.with_waiters && self.ruling.sharing.includes(has_cookies)
    }

    fn freshness(&self) -> Freshness {
        match self.validity {
            Validity::ExpiredAt(age) => self.ruling.freshness.expired_at(age),
            _ => self.ruling.freshness,
        }
    }
}
