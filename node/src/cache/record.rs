//! What is stored about a response, beside its body.

use std::{
    sync::{OnceLock, atomic::AtomicU64},
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use serde::{Deserialize, Serialize};
use shoal_policy::{
    Age, Stamp,
    cache::{Freshness, Unstorable, Vary, initial_age, judge, stored_fields},
    duplication::OfferTimer,
    invalidation::{Fingerprint, response_tags},
};
use shoal_storage::Meta;

use super::{Ask, mirror::Mirror};
use crate::codec::{self, Fields};

/// Names the bytes of one download. It survives revalidation and copying.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version(u64);

impl Version {
    pub(super) fn new() -> Self {
        Self(rand::random())
    }
}

/// The part of a record that is the same on every node. Part of the data format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Facts {
    pub(crate) site: String,
    pub(crate) target: String,
    status: u16,
    pub(super) fields: Fields,
    pub(crate) tags: Vec<Fingerprint>,
    pub(crate) freshness: Freshness,
    pub(crate) version: Version,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) facts: Facts,
    /// The time of request, TOR: when the origin request that vouches for it began.
    pub(crate) requested: Stamp,
    /// When its age was zero.
    born: Stamp,
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
    pub(crate) vary: Vary,
    /// Its fields need only `Age`, `Cache-Status` and the length added, and none changed.
    pub(super) is_plain: bool,
    /// The fields as HTTP/1 writes them, from the first such hit on.
    pub(super) lines: OnceLock<Box<[u8]>>,
    /// The last epoch of the marks in which it was found live.
    pub(crate) live_in: AtomicU64,
    pub(crate) offer: OfferTimer,
    pub(super) mirror: Mirror,
}

/// A record on its way to another node, with ages in place of times.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Portable {
    pub(crate) facts: Facts,
    requested: Age,
    age: Duration,
}

/// When an origin was asked, and when it answered.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub(super) requested: Stamp,
    pub(super) received: Stamp,
}

impl Record {
    /// The record of an origin's response, if that may be stored.
    pub(super) fn of_response(
        ask: &Ask,
        status: StatusCode,
        headers: &HeaderMap,
        version: Version,
        timing: Timing,
    ) -> Result<Self, Unstorable> {
        let (rules, wall) = (&ask.terms.cache, SystemTime::now());
        let facts = Facts {
            freshness: judge(ask.asker(), status, headers, rules, wall)?,
            site: ask.site.name.clone(),
            target: ask.target.clone(),
            status: status.as_u16(),
            fields: Fields::pack(&stored_fields(headers, rules)),
            tags: tags_of(&ask.site.name, headers),
            version,
        };
        // A lifetime that the operator has set counts from now, whatever caches lie upstream.
        let age = match rules.ttl.is_some() || rules.immutable {
            true => Duration::ZERO,
            false => initial_age(headers, timing.received.since(timing.requested), wall),
        };
        Self::new(facts, timing.requested, timing.received - age).ok_or(Unstorable::VaryStar)
    }

    pub(crate) fn age(&self, now: Stamp) -> Duration {
        now.since(self.born)
    }

    /// For a peer whose question arrived at `asked`.
    pub(crate) fn export(&self, asked: Stamp, steady_since: Stamp) -> Portable {
        let requested = Age::of_request(self.requested, asked, steady_since);
        Portable { facts: self.facts.clone(), requested, age: self.age(asked) }
    }

    /// From a peer that was sent the question at `asked`.
    pub(crate) fn import(
        portable: Portable,
        asked: Stamp,
        clock: &crate::clock::Clock,
    ) -> Option<Self> {
        Self::new(
            portable.facts,
            clock.request_time(portable.requested, asked),
            asked - portable.age,
        )
    }

    fn new(facts: Facts, requested: Stamp, born: Stamp) -> Option<Self> {
        let headers = facts.fields.unpack()?;
        let is_rewritten = |(name, _): (&[u8], _)| {
            matches!(name, b"cache-status" | b"location" | b"content-location")
        };
        let is_plain = facts.status != 204
            && headers.contains_key(http::header::DATE)
            && !facts.fields.iter().any(is_rewritten);
        Some(Self {
            is_plain,
            lines: OnceLock::new(),
            status: StatusCode::from_u16(facts.status).ok()?,
            vary: Vary::of(&headers)?,
            facts,
            requested,
            born,
            headers,
            live_in: AtomicU64::new(0),
            offer: OfferTimer::default(),
            mirror: Mirror::default(),
        })
    }
}

pub(super) fn tags_of(site: &str, headers: &HeaderMap) -> Vec<Fingerprint> {
    response_tags(headers).iter().map(|tag| Fingerprint::of_tag(site, tag)).collect()
}

impl Meta for Record {
    fn encode(&self) -> Bytes {
        codec::encode(&(&self.facts, self.requested, self.born)).into()
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        codec::decode(&bytes).and_then(|(facts, requested, born)| Self::new(facts, requested, born))
    }

    fn weight(&self) -> usize {
        let Facts { site, target, fields, tags, .. } = &self.facts;
        let map = 112 * self.headers.capacity();
        size_of::<Self>() + site.len() + target.len() + 2 * fields.size() + 8 * tags.len() + map
    }

    fn requested_at(&self) -> impl Ord {
        self.requested
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A change to these bytes is a change to the data format.
    const GOLDEN: &[u8] = b"\x01s\x02/a\xc8\x09etag:\"1\"\n\x01\x07\
        \x3c\0\0\0\0\0\0\0\0\0\x01\x09\x05\x04";

    #[test]
    fn the_stored_form_is_stable() {
        let record = Record::decode(Bytes::from_static(GOLDEN)).unwrap();
        assert_eq!((record.status.as_u16(), &*record.facts.target), (200, "/a"));
        assert_eq!(record.headers["etag"], "\"1\"");
        assert_eq!(record.facts.freshness.lifetime, Duration::from_secs(60));
        assert_eq!((record.requested, record.age(Stamp(10)).as_micros()), (Stamp(5), 6));
        assert_eq!(record.encode(), GOLDEN);
    }

    #[test]
    fn a_record_that_is_cut_short_is_no_record() {
        assert!((0..GOLDEN.len()).all(|n| Record::decode(GOLDEN[..n].into()).is_none()));
    }
}
