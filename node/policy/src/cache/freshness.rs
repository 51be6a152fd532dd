//! Whether a stored response may answer a request (RFC 9111 §4.2, RFC 5861).

use std::time::{Duration, SystemTime};

use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use super::{RequestDirectives, fields};

/// The terms on which a response was stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Freshness {
    pub lifetime: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    /// How long past its lifetime it may stand in for an origin that gives no answer (§4.2.4).
    pub stale_if_unreachable: Duration,
    /// Never to be used stale, even by a client that would accept it.
    pub must_revalidate: bool,
    /// A client's reload does not reach the origin while it is fresh (RFC 8246).
    pub immutable: bool,
    /// It may answer requests that carry `Authorization` (§3.5).
    pub public: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Usable {
    Yes,
    /// Answer with it, and ask the origin in the background.
    WhileRevalidating,
    /// It is stale.
    AfterRevalidation,
    /// It is fresh, but the request wants better.
    NotForThisRequest,
}

/// How an origin failed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Failure {
    /// It answered 429 or 5xx.
    Error,
    Unreachable,
}

impl Freshness {
    pub fn usable(&self, age: Duration, request: &RequestDirectives) -> Usable {
        let fresh = age < self.lifetime;
        let acceptable = !request.no_cache
            && request.max_age.is_none_or(|max| age < max)
            && request.min_fresh.is_none_or(|min| age.saturating_add(min) <= self.lifetime);
        let staleness = age.saturating_sub(self.lifetime);

        if fresh {
            if acceptable || self.immutable { Usable::Yes } else { Usable::NotForThisRequest }
        } else if !acceptable || self.must_revalidate {
            Usable::AfterRevalidation
        } else if staleness < self.stale_while_revalidate {
            Usable::WhileRevalidating
        } else if request.max_stale.is_some_and(|max| staleness <= max) {
            Usable::Yes
        } else {
            Usable::AfterRevalidation
        }
    }

    /// Whether it may stand in when revalidation has failed.
    pub fn covers(&self, failure: Failure, age: Duration, request: &RequestDirectives) -> bool {
        let mut grace = self.stale_if_error.max(request.stale_if_error.unwrap_or_default());
        // A client that insists on validation gets stale content only if someone asked for that.
        if failure == Failure::Unreachable && !request.no_cache && request.max_age.is_none() {
            grace = grace.max(self.stale_if_unreachable);
        }
        let allowed = !grace.is_zero() && (age < self.lifetime || !self.must_revalidate);
        allowed && age < self.lifetime.saturating_add(grace)
    }

    /// The terms after a soft purge, at which the response had the given age.
    pub fn expired_at(self, age: Duration) -> Self {
        Self { lifetime: self.lifetime.min(age), ..self }
    }
}

/// A response's age on arrival (§4.2.3). `delay` is the time since its request was sent.
pub fn initial_age(headers: &HeaderMap, delay: Duration, now: SystemTime) -> Duration {
    // §5.1: the first member of a list counts, and an invalid value is ignored.
    let stated = fields::members(headers, &header::AGE).next().and_then(fields::seconds);
    let apparent = fields::date(headers, &header::DATE).and_then(|at| now.duration_since(at).ok());
    // `Date` is rounded down to the second, which must not age every response.
    let apparent = Duration::from_secs(apparent.unwrap_or_default().as_secs());
    apparent.max(stated.unwrap_or_default() + delay)
}
