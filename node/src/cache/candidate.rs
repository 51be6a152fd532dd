//! Whether an entry may be used. Every path asks here, and `shoal-policy` makes the decision.

use shoal_policy::{
    Stamp,
    cache::{EntryState, Failure, Purpose, Reader, Usable, Validity, reuse},
    invalidation::Verdict,
};

use super::{Cache, variant::CachedVariant};
use crate::{
    message::cache_status::ForwardReason,
    model::{CacheRequest, Record},
    site::PathRules,
};

/// An entry that is not dead, and the terms on which it may answer one request.
#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) cached: CachedVariant,
    pub(super) usable: Usable,
    state: EntryState,
}

impl Cache {
    pub(super) fn judge(&self, request: &CacheRequest, cached: CachedVariant) -> Option<Candidate> {
        let (usable, state) = self.usable_for(request, &cached.record, self.clock.now())?;
        Some(Candidate { cached, usable, state })
    }

    /// How an entry may answer `request`, if at all.
    pub(super) fn usable_for(
        &self,
        request: &CacheRequest,
        record: &Record,
        now: Stamp,
    ) -> Option<(Usable, EntryState)> {
        let verdict = self.invalidator.verdict_for(request, record, now);
        let state = state_of(record, &request.rules, verdict, now)?;
        Some((reuse(&state, Purpose::Answer(reader(request, record)))?, state))
    }

    /// How an entry may be passed to a peer, if at all.
    pub(super) fn usable_as_copy(&self, record: &Record) -> Option<Usable> {
        let verdict = self.invalidator.verdict(record);
        let state = state_of(record, &record.rules(self.settings)?, verdict, self.clock.now())?;
        reuse(&state, Purpose::Copy)
    }
}

impl Candidate {
    /// Why a request goes on although this entry is here.
    pub(super) fn forward_reason(&self) -> ForwardReason {
        match self.usable {
            Usable::NotForThisRequest => ForwardReason::Request,
            _ => ForwardReason::Stale,
        }
    }

    pub(super) fn can_answer(&self) -> bool {
        matches!(self.usable, Usable::Yes | Usable::WhileRevalidating)
    }

    pub(super) fn is_doubtful(&self) -> bool {
        self.state.validity == Validity::Doubtful
    }

    /// If not, the entry may be personal, and each request must get the origin's word itself.
    pub(super) fn may_collapse(&self, request: &CacheRequest) -> bool {
        self.state.may_collapse(request.has_cookies())
    }

    /// Whether it may stand in for an origin that has failed.
    pub(super) fn covers(&self, failure: Failure, request: &CacheRequest, now: Stamp) -> bool {
        let purpose = Purpose::StandIn(reader(request, &self.cached.record), failure);
        reuse(&self.state_at(now), purpose) == Some(Usable::Yes)
    }

    /// The whole seconds by which it is past its lifetime.
    pub(super) fn staleness(&self, now: Stamp) -> Option<u64> {
        self.state_at(now).staleness().map(|staleness| staleness.as_secs())
    }

    fn state_at(&self, now: Stamp) -> EntryState {
        EntryState { age: self.cached.record.age(now), ..self.state }
    }
}

/// All that the decision on reuse needs to know. `None` if today's rules would not keep the entry.
fn state_of(
    record: &Record,
    rules: &PathRules,
    verdict: Verdict,
    now: Stamp,
) -> Option<EntryState> {
    let validity = match verdict {
        Verdict::Live => Validity::Live,
        Verdict::Stale(purged) => Validity::ExpiredAt(record.age(purged)),
        Verdict::Doubtful => Validity::Doubtful,
        Verdict::Dead => Validity::Dead,
    };
    Some(EntryState {
        ruling: record.ruling(rules)?,
        kind: record.kind,
        age: record.age(now),
        validity,
    })
}

fn reader<'a>(request: &'a CacheRequest, record: &Record) -> Reader<'a> {
    Reader {
        has_cookies: request.has_cookies(),
        directives: &request.directives,
        has_waited_for_it: record.requested > request.arrived,
    }
}
