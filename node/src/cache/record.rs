//! What is stored about a response, beside its body.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    time::{Duration, SystemTime},
};

use bytes::Bytes;
use http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use shoal_policy::{
    Age, Stamp,
    cache::{
        Asker, Freshness, NotStored, OriginReply, ReplyKind, RulesId, Ruling, Sharing, Unstorable,
        Vary, admit, fields, initial_age, readmit, stored_fields,
    },
    duplication::OfferTimer,
    invalidation::{Fingerprint, Imported, response_tags},
};
use shoal_storage::Meta;

use super::{CacheRequest, mirror::HotFile, verification::Verified};
use crate::{
    clock::Clock,
    codec::{self, Appended, Fields},
    config::Cookies,
    site::{PathRules, path_of},
};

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
pub(crate) struct CacheMeta {
    pub(crate) site: String,
    pub(crate) target: String,
    status: u16,
    pub(super) fields: Fields,
    pub(crate) tags: Vec<Fingerprint>,
    /// Under the rules of the time. [`Record::ruling`] has today's.
    pub(crate) freshness: Freshness,
    pub(crate) version: Version,
}

/// How a response came to be stored. Earlier releases did not record this.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Admission {
    had_cookies: bool,
    /// The rules that gave [`CacheMeta::freshness`] and `sharing`.
    rules: RulesId,
    sharing: Sharing,
}

/// What follows the released fields of a stored record. Part of the data format.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
struct Notes {
    admission: Option<Admission>,
    /// See [`Imported`]. Unset for a response that this node fetched.
    cleared: Option<Stamp>,
    needs_validation: bool,
    is_verified: bool,
}

#[derive(Debug)]
pub(crate) struct Record {
    pub(crate) facts: CacheMeta,
    /// The time of request, TOR: when the origin request that vouches for it began.
    pub(crate) requested: Stamp,
    /// When its age was zero.
    born: Stamp,
    pub(super) admission: Option<Admission>,
    /// The ruling under the last rules that were not those of `admission`.
    readmitted: Mutex<Option<Box<Readmitted>>>,
    /// The time that this node's marks are compared with: `requested`, unless a peer has vouched.
    pub(crate) cleared: Stamp,
    /// It came from a peer that could not vouch for it.
    pub(crate) needs_validation: bool,
    /// Its body has matched the digest in its path.
    is_verified: AtomicBool,
    pub(crate) status: StatusCode,
    pub(super) kind: ReplyKind,
    pub(crate) headers: HeaderMap,
    pub(crate) vary: Vary,
    /// Its fields need only `Age`, `Cache-Status` and the length added, and none changed.
    pub(super) is_plain: bool,
    /// The fields as HTTP/1 writes them, from the first such hit on.
    pub(super) lines: OnceLock<Box<[u8]>>,
    /// The last epoch of the marks in which it was found live.
    pub(crate) live_in: AtomicU64,
    pub(crate) offer: OfferTimer,
    pub(super) mirror: HotFile,
}

#[derive(Debug)]
struct Readmitted {
    rules: RulesId,
    ruling: Option<Ruling>,
}

/// A record on its way to another node, with ages in place of times.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WireRecord {
    pub(crate) facts: CacheMeta,
    requested: Age,
    age: Duration,
}

/// When an origin was asked, and when it answered.
#[derive(Clone, Copy)]
pub(super) struct Timing {
    pub(super) requested: Stamp,
    pub(super) received: Stamp,
}

impl WireRecord {
    /// On this node's clock, if the peer was sent the question at `asked`.
    pub(super) fn requested(&self, asked: Stamp, clock: &Clock) -> Stamp {
        clock.request_time(self.requested, asked)
    }
}

impl Record {
    /// The record of an origin's response, if that may be stored.
    pub(super) fn of_reply(
        ask: &CacheRequest,
        reply: &OriginReply<'_>,
        version: Version,
        timing: Timing,
    ) -> Result<Self, NotStored> {
        let wall = SystemTime::now();
        let rules = &ask.terms.storage.cache;
        let Ruling { freshness, sharing } = admit(reply, &ask.terms.storage, wall)?;
        let facts = CacheMeta {
            freshness,
            site: ask.site.name.clone(),
            target: ask.target.clone(),
            status: reply.status.as_u16(),
            fields: Fields::pack(&stored_fields(reply.headers, rules)),
            tags: tags_of(&ask.site.name, reply.headers),
            version,
        };
        // A lifetime that the operator has set counts from now, whatever caches lie upstream.
        let age = match rules.ttl.is_some() || rules.immutable {
            true => Duration::ZERO,
            false => initial_age(reply.headers, timing.received.since(timing.requested), wall),
        };
        let admission = Admission {
            had_cookies: reply.asker.has_cookies,
            rules: ask.terms.storage_id,
            sharing,
        };
        let notes = Notes { admission: Some(admission), ..Notes::default() };
        Self::new(facts, timing.requested, timing.received - age, notes)
            .ok_or(NotStored::Forbidden(Unstorable::VaryStar))
    }

    /// The terms on which it is kept under today's rules, or `None` if they would not keep it.
    pub(crate) fn ruling(&self, terms: &PathRules) -> Option<Ruling> {
        let varies_by = |name: &http::HeaderName| {
            fields::has_token(&self.headers, &http::header::VARY, name.as_str())
        };
        if terms.vary.as_ref().is_some_and(|names| !names.iter().all(varies_by)) {
            return None;
        }
        match self.admission {
            Some(Admission { rules, sharing, .. }) if rules == terms.storage_id => {
                Some(Ruling { freshness: self.facts.freshness, sharing })
            }
            _ => self.readmit(terms),
        }
    }

    fn readmit(&self, terms: &PathRules) -> Option<Ruling> {
        let mut last = self.readmitted.lock();
        if let Some(last) = last.as_ref().filter(|last| last.rules == terms.storage_id) {
            return last.ruling;
        }
        // What an earlier release never took for fresh may have been made for cookies.
        let may_be_personal =
            self.facts.freshness.lifetime.is_zero() && terms.cookies == Cookies::Pass;
        let has_cookies = self.admission.map_or(may_be_personal, |it| it.had_cookies);
        let reply = OriginReply {
            path: path_of(&self.facts.target),
            asker: Asker { authorized: false, has_cookies },
            had_range: false,
            status: self.status,
            headers: &self.headers,
            body_start: None,
            has_incumbent: false,
        };
        let ruling = readmit(&reply, &terms.storage, SystemTime::now());
        *last = Some(Box::new(Readmitted { rules: terms.storage_id, ruling }));
        ruling
    }

    pub(super) fn is_verified(&self) -> bool {
        self.is_verified.load(Relaxed)
    }

    pub(super) fn note_verified(&self, proof: Verified) {
        self.is_verified.fetch_or(proof.has_matched_digest(), Relaxed);
    }

    pub(crate) fn age(&self, now: Stamp) -> Duration {
        now.since(self.born)
    }

    /// For a peer whose question arrived at `asked`.
    pub(crate) fn export(&self, asked: Stamp, steady_since: Stamp) -> WireRecord {
        let requested = Age::of_request(self.requested, asked, steady_since);
        WireRecord { facts: self.facts.clone(), requested, age: self.age(asked) }
    }

    /// From a peer that was sent the question at `asked`.
    pub(super) fn import(
        portable: WireRecord,
        admission: Option<Admission>,
        imported: Imported,
        asked: Stamp,
        clock: &Clock,
    ) -> Option<Self> {
        let requested = portable.requested(asked, clock);
        let notes = Notes {
            admission,
            cleared: Some(imported.cleared),
            needs_validation: imported.needs_validation,
            // Each node checks a digest itself.
            is_verified: false,
        };
        Self::new(portable.facts, requested, asked - portable.age, notes)
    }

    fn new(facts: CacheMeta, requested: Stamp, born: Stamp, notes: Notes) -> Option<Self> {
        let status = StatusCode::from_u16(facts.status).ok()?;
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
            status,
            kind: ReplyKind::of(status, &headers),
            admission: notes.admission,
            readmitted: Mutex::new(None),
            cleared: notes.cleared.unwrap_or(requested),
            needs_validation: notes.needs_validation,
            is_verified: notes.is_verified.into(),
            vary: Vary::of(&headers)?,
            facts,
            requested,
            born,
            headers,
            live_in: AtomicU64::new(0),
            offer: OfferTimer::default(),
            mirror: HotFile::default(),
        })
    }
}

pub(super) fn tags_of(site: &str, headers: &HeaderMap) -> Vec<Fingerprint> {
    response_tags(headers).iter().map(|tag| Fingerprint::of_tag(site, tag)).collect()
}

impl Meta for Record {
    fn encode(&self) -> Bytes {
        let notes = Notes {
            admission: self.admission,
            cleared: Some(self.cleared).filter(|&cleared| cleared != self.requested),
            needs_validation: self.needs_validation,
            is_verified: self.is_verified(),
        };
        let notes = Appended(Some(notes).filter(|notes| *notes != Notes::default()));
        codec::encode(&(&self.facts, self.requested, self.born, notes)).into()
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        let (facts, requested, born, Appended(notes)) = codec::decode(&bytes)?;
        Self::new(facts, requested, born, notes.unwrap_or_default())
    }

    fn weight(&self) -> usize {
        let CacheMeta { site, target, fields, tags, .. } = &self.facts;
        let map = 112 * self.headers.capacity();
        size_of::<Self>() + site.len() + target.len() + 2 * fields.size() + 8 * tags.len() + map
    }

    fn requested_at(&self) -> impl Ord {
        self.cleared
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
    fn the_notes_after_the_released_fields_are_stable() {
        let stored = [GOLDEN, b"\x01\x01\x2a\x01\0\0\x01\x08\x01\x01"].concat();
        let record = Record::decode(stored.clone().into()).unwrap();
        let admission = record.admission.unwrap();
        assert!(admission.had_cookies && admission.sharing.without_cookies);
        assert_eq!((record.requested, record.cleared), (Stamp(5), Stamp(8)));
        assert!(record.needs_validation && record.is_verified());
        assert_eq!(record.encode(), stored);
    }

    #[test]
    fn a_record_that_is_cut_short_is_no_record() {
        assert!((0..GOLDEN.len()).all(|n| Record::decode(GOLDEN[..n].into()).is_none()));
    }
}
