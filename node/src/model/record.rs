//! What is stored about a response, beside its body: its fields, its times, and how it was admitted.
//!
//! A record never changes once it is made, but for the few fields that only remember a result.

use std::{
    sync::{
        OnceLock,
        atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed},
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
        AcceptedCodings, Coding, Freshness, NotStored, OriginReply, ReplyKind, Requester, RulesId,
        Ruling, Sharing, Unstorable, Variant, Vary, admit, fields, initial_age, readmit,
        stored_fields,
    },
    duplication::OfferTimer,
    invalidation::{Fingerprint, Imported, response_tags},
};
use shoal_storage::{BodyReader, Meta, VariantId};
use tokio::sync::SemaphorePermit;

use super::{own_fields::take_head_only, request::CacheRequest, verification::Verified};
use crate::{
    base::{
        clock::Clock,
        codec,
        codec::{Appended, Fields},
        config::Cookies,
    },
    message::url::path_of,
    site::{LiveSettings, PathRules},
};

/// Names the bytes of one download. It survives revalidation and copying.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Version(u64);

impl Version {
    pub(crate) fn new() -> Self {
        Self(rand::random())
    }
}

/// The part of a record that is the same on every node. Part of the data format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct CacheMeta {
    pub(crate) site: String,
    pub(crate) target: String,
    status: u16,
    pub(crate) fields: Fields,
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
    pub(crate) meta: CacheMeta,
    /// The time of request, TOR: when the origin request that vouches for it began.
    pub(crate) requested: Stamp,
    /// When its age was zero.
    born: Stamp,
    pub(crate) admission: Option<Admission>,
    /// The ruling under the last rules that were not those of `admission`.
    readmitted: Mutex<Option<Box<Readmitted>>>,
    /// The time that this node's marks are compared with: `requested`, unless a peer has vouched.
    pub(crate) cleared: Stamp,
    /// It came from a peer that could not vouch for it.
    pub(crate) needs_validation: bool,
    /// Its body has matched the digest in its path.
    is_verified: AtomicBool,
    pub(crate) status: StatusCode,
    pub(crate) kind: ReplyKind,
    pub(crate) headers: HeaderMap,
    pub(crate) vary: Vary,
    /// It is the answer to a `HEAD`, and has no body.
    pub(crate) is_head_only: bool,
    /// Its fields need only `Age`, `Cache-Status` and the length added, and none changed.
    pub(crate) is_plain: bool,
    /// The fields as HTTP/1 writes them, from the first such hit on.
    pub(crate) lines: OnceLock<Box<[u8]>>,
    /// The last epoch of the marks in which it was found live.
    pub(crate) live_in: AtomicU64,
    /// When it was last offered to its other owner.
    pub(crate) offer: OfferTimer,
    pub(crate) hot_file: HotFile,
}

#[derive(Debug)]
struct Readmitted {
    rules: RulesId,
    ruling: Option<Ruling>,
}

/// A record on its way to another node, with ages in place of times.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct WireRecord {
    #[serde(rename = "facts")]
    pub(crate) meta: CacheMeta,
    requested: Age,
    age: Duration,
}

/// The open file of a hot body that is also in memory.
#[derive(Debug, Default)]
pub(crate) struct HotFile {
    pub(crate) hits: AtomicU32,
    /// With its share of the budget of file descriptors.
    pub(crate) file: OnceLock<(BodyReader, SemaphorePermit<'static>)>,
}

/// When an origin was asked, and when it answered.
#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) requested: Stamp,
    pub(crate) received: Stamp,
}

impl WireRecord {
    /// On this node's clock, if the peer was sent the question at `asked`.
    pub(crate) fn requested(&self, asked: Stamp, clock: &Clock) -> Stamp {
        clock.request_time(self.requested, asked)
    }
}

impl Record {
    /// The record of an origin's response, if that may be stored.
    pub(crate) fn of_reply(
        request: &CacheRequest,
        reply: &OriginReply<'_>,
        version: Version,
        timing: Timing,
    ) -> Result<Self, NotStored> {
        let wall = SystemTime::now();
        let cache_rules = &request.rules.storage.cache;
        let Ruling { freshness, sharing } = admit(reply, &request.rules.storage, wall)?;
        let meta = CacheMeta {
            freshness,
            site: request.site.name.clone(),
            target: request.target.clone(),
            status: reply.status.as_u16(),
            fields: Fields::pack(&stored_fields(reply.headers, cache_rules)),
            tags: tags_of(&request.site.name, reply.headers),
            version,
        };
        // A lifetime that the operator has set counts from now, whatever caches lie upstream.
        let age = if cache_rules.ttl.is_some() || cache_rules.immutable {
            Duration::ZERO
        } else {
            initial_age(reply.headers, timing.received.since(timing.requested), wall)
        };
        let admission = Admission {
            had_cookies: reply.requester.has_cookies,
            rules: request.rules.storage_id,
            sharing,
        };
        let notes = Notes { admission: Some(admission), ..Notes::default() };
        Self::new(meta, timing.requested, timing.received - age, notes)
            .ok_or(NotStored::Forbidden(Unstorable::VaryStar))
    }

    /// The variant under which it is stored for a request with these fields.
    pub(crate) fn variant_for(&self, request: &HeaderMap) -> VariantId {
        let variant = self.vary.variant(request);
        VariantId(if self.is_head_only { variant.for_head() } else { variant }.0)
    }

    /// Whether it is for a request with these fields, if it was stored as `variant` (RFC 9111 §4.1).
    ///
    /// Where the rules choose the codings, a body in any of those suits, whatever it was fetched with.
    pub(crate) fn suits(
        &self,
        variant: VariantId,
        request: &HeaderMap,
        is_head: bool,
        rules: &PathRules,
    ) -> bool {
        let stored = match Variant(variant.0) {
            _ if self.is_head_only && !is_head => return false,
            stored if self.is_head_only => stored.for_head(),
            stored => stored,
        };
        self.vary.selects(stored, request)
            || (rules.codings_to_fetch().is_some()
                && Coding::of(&self.headers)
                    .is_some_and(|coding| AcceptedCodings::of(request).contains(coding))
                && self.vary.selects_in_any_coding(stored, request))
    }

    /// The terms on which it is kept under today's rules, or `None` if they would not keep it.
    pub(crate) fn ruling(&self, rules: &PathRules) -> Option<Ruling> {
        let varies_by = |name: &http::HeaderName| {
            fields::has_token(&self.headers, &http::header::VARY, name.as_str())
        };
        if rules.vary.as_ref().is_some_and(|names| !names.iter().all(varies_by)) {
            return None;
        }
        match self.admission {
            Some(Admission { rules: then, sharing, .. }) if then == rules.storage_id => {
                Some(Ruling { freshness: self.meta.freshness, sharing })
            }
            _ => self.readmit(rules),
        }
    }

    fn readmit(&self, rules: &PathRules) -> Option<Ruling> {
        let mut last = self.readmitted.lock();
        if let Some(last) = last.as_ref().filter(|last| last.rules == rules.storage_id) {
            return last.ruling;
        }
        // What an earlier release never took for fresh may have been made for cookies.
        let may_be_personal =
            self.meta.freshness.lifetime.is_zero() && rules.cookies == Cookies::Pass;
        let has_cookies = self.admission.map_or(may_be_personal, |admission| admission.had_cookies);
        let reply = OriginReply {
            path: path_of(&self.meta.target),
            requester: Requester { authorized: false, has_cookies },
            had_range: false,
            status: self.status,
            headers: &self.headers,
            body_start: None,
            has_incumbent: false,
        };
        let ruling = readmit(&reply, &rules.storage, SystemTime::now());
        *last = Some(Box::new(Readmitted { rules: rules.storage_id, ruling }));
        ruling
    }

    /// Today's rules for it. `None` if its site no longer exists.
    pub(crate) fn rules(&self, settings: &LiveSettings) -> Option<PathRules> {
        settings.load().sites.named(&self.meta.site).map(|site| site.rules_for(&self.meta.target))
    }

    /// Whether it is within the lifetime that today's rules give it.
    pub(crate) fn is_fresh(&self, settings: &LiveSettings, now: Stamp) -> bool {
        self.age(now) < self.lifetime(settings)
    }

    pub(crate) fn lifetime(&self, settings: &LiveSettings) -> Duration {
        let ruling = self.rules(settings).and_then(|rules| self.ruling(&rules));
        ruling.map(|ruling| ruling.freshness.lifetime).unwrap_or_default()
    }

    pub(crate) fn version(&self) -> Version {
        self.meta.version
    }

    pub(crate) fn is_verified(&self) -> bool {
        self.is_verified.load(Relaxed)
    }

    pub(crate) fn note_verified(&self, proof: Verified) {
        self.is_verified.fetch_or(proof.has_matched_digest(), Relaxed);
    }

    pub(crate) fn age(&self, now: Stamp) -> Duration {
        now.since(self.born)
    }

    /// For a peer whose question arrived at `asked`.
    pub(crate) fn export(&self, asked: Stamp, clock: &Clock) -> WireRecord {
        let requested = clock.age_of_request(self.requested, asked);
        WireRecord { meta: self.meta.clone(), requested, age: self.age(asked) }
    }

    /// From a peer that was sent the question at `asked`.
    pub(crate) fn import(
        sent: WireRecord,
        admission: Option<Admission>,
        imported: Imported,
        asked: Stamp,
        clock: &Clock,
    ) -> Option<Self> {
        let requested = sent.requested(asked, clock);
        let notes = Notes {
            admission,
            cleared: Some(imported.cleared),
            needs_validation: imported.needs_validation,
            // Each node checks a digest itself.
            is_verified: false,
        };
        Self::new(sent.meta, requested, asked - sent.age, notes)
    }

    fn new(meta: CacheMeta, requested: Stamp, born: Stamp, notes: Notes) -> Option<Self> {
        let status = StatusCode::from_u16(meta.status).ok()?;
        let mut headers = meta.fields.unpack()?;
        let is_head_only = take_head_only(&mut headers);
        let is_rewritten = |(name, _): (&[u8], _)| {
            matches!(name, b"cache-status" | b"location" | b"content-location" | b"shoal-moved-to")
        };
        let is_plain = meta.status != 204
            && headers.contains_key(http::header::DATE)
            && !meta.fields.iter().any(is_rewritten);
        Some(Self {
            is_head_only,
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
            meta,
            requested,
            born,
            headers,
            live_in: AtomicU64::new(0),
            offer: OfferTimer::default(),
            hot_file: HotFile::default(),
        })
    }
}

fn tags_of(site: &str, headers: &HeaderMap) -> Vec<Fingerprint> {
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
        codec::encode(&(&self.meta, self.requested, self.born, notes)).into()
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        let (meta, requested, born, Appended(notes)) = codec::decode(&bytes)?;
        Self::new(meta, requested, born, notes.unwrap_or_default())
    }

    fn weight(&self) -> usize {
        let CacheMeta { site, target, fields, tags, .. } = &self.meta;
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

    impl Record {
        pub(crate) fn sample() -> Self {
            Self::decode(Bytes::from_static(GOLDEN)).unwrap()
        }
    }

    #[test]
    fn the_stored_form_is_stable() {
        let record = Record::decode(Bytes::from_static(GOLDEN)).unwrap();
        assert_eq!((record.status.as_u16(), &*record.meta.target), (200, "/a"));
        assert_eq!(record.headers["etag"], "\"1\"");
        assert_eq!(record.meta.freshness.lifetime, Duration::from_secs(60));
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
