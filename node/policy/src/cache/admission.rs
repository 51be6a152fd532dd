//! The one decision on whether a response is kept, and for whom.
//!
//! It is taken when a response arrives, and again for a stored one whose rules have changed.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use super::{
    CacheRules, Freshness, ReplyKind, Requester, Unstorable, can_be_package,
    directives::ResponseDirectives,
    storing::{judge_by, stated_lifetime},
};

/// Raised whenever [`admit`] changes its mind, so that stored responses are judged anew.
const EDITION: u64 = 1;

/// All the settings that bear on storing the responses for one path.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct StorageRules {
    pub cache: CacheRules,
    /// The site has a preset. It keeps no errors, and what it keeps for good is a package.
    pub is_mirror: bool,
    /// The path names the body's digest, which is better evidence than the body's looks.
    pub has_digest: bool,
    /// A body that matches that digest is stored although it is marked `private`.
    pub ignore_private: bool,
}

/// Tells one set of [`StorageRules`] from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RulesId(u64);

/// A response, and what is known of the request that it answers.
#[derive(Clone, Copy, Debug)]
pub struct OriginReply<'a> {
    pub path: &'a str,
    pub requester: Requester,
    /// The origin was asked for a range.
    pub had_range: bool,
    pub status: StatusCode,
    pub headers: &'a HeaderMap,
    /// The first bytes of the body, where [`StorageRules::expects_package`].
    pub body_start: Option<&'a [u8]>,
    /// The URL has an entry that is better than an error.
    pub has_incumbent: bool,
}

/// The terms on which a response is kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Ruling {
    pub freshness: Freshness,
    pub sharing: Sharing,
}

/// Whose requests a response may answer without the origin's word on that very request.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Sharing {
    pub without_cookies: bool,
    pub with_cookies: bool,
    /// Also those that waited while it was fetched, though it is stale at once.
    pub with_waiters: bool,
}

/// Why a response is not kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum NotStored {
    Forbidden(Unstorable),
    /// It answers something that only this request asked.
    Request,
    /// A `HEAD` brings no body.
    Head,
    /// A part that cannot be combined with others.
    Fragment,
    EventStream,
    /// An error, where a preset keeps none or there is a better entry.
    Error,
    NotAPackage,
    /// A web page, where a mirror has an index that is none.
    Notice,
}

impl StorageRules {
    pub fn expects_package(&self) -> bool {
        self.is_mirror && self.cache.immutable && !self.has_digest
    }

    pub fn id(&self) -> RulesId {
        // No `..`, so that a new rule cannot be left out.
        let CacheRules {
            ttl,
            default_ttl,
            negative_ttl,
            immutable,
            ignore_no_store,
            max_heuristic,
            stale_while_revalidate,
            stale_if_error,
            stale_if_unreachable,
            set_cookie,
        } = self.cache;
        let number = |span: Duration| span.as_secs() ^ (u64::from(span.subsec_nanos()) << 34);
        let switches = [immutable, ignore_no_store, self.is_mirror, self.has_digest];
        let ignore_private = u64::from(self.ignore_private) << u32::BITS;
        let words = [
            EDITION,
            ttl.map_or(u64::MAX, number),
            default_ttl.map_or(u64::MAX, number),
            negative_ttl.map_or(u64::MAX, number),
            number(max_heuristic),
            number(stale_while_revalidate),
            number(stale_if_error),
            number(stale_if_unreachable),
            set_cookie as u64,
            u64::from(u32::from_le_bytes(switches.map(u8::from))) | ignore_private,
        ];
        RulesId(xxh3_64(words.map(u64::to_le_bytes).as_flattened()))
    }
}

impl Sharing {
    pub fn includes(self, has_cookies: bool) -> bool {
        if has_cookies { self.with_cookies } else { self.without_cookies }
    }
}

impl Ruling {
    /// Whether, at this age, it might still reach some client without the origin's word.
    pub fn may_yet_be_reused(&self, age: Duration) -> bool {
        let terms = self.freshness;
        let grace =
            terms.stale_while_revalidate.max(terms.stale_if_error).max(terms.stale_if_unreachable);
        self.sharing.without_cookies && age < terms.lifetime.saturating_add(grace)
    }
}

impl NotStored {
    /// A token for `Cache-Status`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Forbidden(reason) => reason.as_str(),
            Self::Request => "request",
            Self::Head => "head",
            Self::Fragment => "fragment",
            Self::EventStream => "event-stream",
            Self::Error => "error",
            Self::NotAPackage => "not-a-package",
            Self::Notice => "notice",
        }
    }

    /// Whether the next response for the URL is likely not to be stored either.
    pub fn is_likely_to_recur(self) -> bool {
        matches!(self, Self::Forbidden(_) | Self::EventStream)
    }
}

/// Decides on a response that arrived at `now`.
pub fn admit(
    reply: &OriginReply<'_>,
    rules: &StorageRules,
    now: SystemTime,
) -> Result<Ruling, NotStored> {
    let kind = ReplyKind::of(reply.status, reply.headers);
    if kind == ReplyKind::AboutRequest && reply.status.is_success() {
        return Err(NotStored::Fragment);
    } else if kind == ReplyKind::AboutRequest && reply.had_range {
        return Err(NotStored::Request);
    } else if kind == ReplyKind::Success
        && rules.expects_package()
        && (reply.status == StatusCode::NO_CONTENT
            || !can_be_package(reply.path, reply.headers, reply.body_start))
    {
        return Err(NotStored::NotAPackage);
    }

    let mut directives = ResponseDirectives::parse(reply.headers);
    // A body that matches its digest was not made for one client. But it may be for only some.
    let is_for_anybody = rules.has_digest && reply.requester == Requester::default();
    if rules.ignore_private && is_for_anybody && kind == ReplyKind::Success && directives.private {
        directives = ResponseDirectives::default();
    }
    let OriginReply { requester, status, headers, .. } = *reply;
    let mut freshness = judge_by(directives, requester, status, headers, &rules.cache, now)
        .map_err(NotStored::Forbidden)?;
    let is_error = !displaces(reply.status, reply.headers, rules);
    if is_error && (rules.is_mirror || reply.had_range || reply.has_incumbent) {
        return Err(NotStored::Error);
    } else if rules.is_mirror && reply.status.is_client_error() {
        // A release must be seen at once, unless the operator has allowed a delay. But a 404 is
        // kept to stand in, since clients that probe for a file need that answer offline too.
        freshness.lifetime = freshness.lifetime.min(rules.cache.negative_ttl.unwrap_or_default());
        freshness.stale_while_revalidate = Duration::ZERO;
    }

    let is_for_all = is_declared_shareable(reply.headers, now);
    if reply.requester.has_cookies && !is_for_all {
        return personal(reply, kind, freshness);
    }
    let was_fresh = !freshness.lifetime.is_zero();
    let sharing = Sharing {
        without_cookies: true,
        with_cookies: was_fresh || is_for_all,
        with_waiters: was_fresh || freshness.public || rules.cache.ttl.is_some(),
    };
    Ok(Ruling { freshness, sharing })
}

/// Whether a response ends the entry that was stored before it, be it stored itself or not.
pub fn displaces(status: StatusCode, headers: &HeaderMap, rules: &StorageRules) -> bool {
    // This is how a captive portal or an expired login shows itself to a mirror.
    let is_detour = rules.is_mirror && matches!(status.as_u16(), 302 | 303 | 307);
    ReplyKind::of(status, headers).may_replace() && !is_detour
}

/// Whether the origin itself has said that the response may be used again unchecked.
fn is_declared_shareable(headers: &HeaderMap, now: SystemTime) -> bool {
    let directives = ResponseDirectives::parse(headers);
    let spans = [
        stated_lifetime(&directives, headers, now),
        directives.stale_while_revalidate,
        directives.stale_if_error,
    ];
    directives.public
        || (!directives.no_cache && spans.into_iter().flatten().any(|span| !span.is_zero()))
}

/// A page that may have been made for one client's cookies. No rule can speak for it.
fn personal(
    reply: &OriginReply<'_>,
    kind: ReplyKind,
    judged: Freshness,
) -> Result<Ruling, NotStored> {
    // A date cannot tell one client's page from another's.
    if kind != ReplyKind::Success || !reply.headers.contains_key(header::ETAG) {
        return Err(NotStored::Forbidden(Unstorable::NoLifetime));
    }
    Ok(Ruling {
        // A peer of an earlier release knows only these terms, so they forbid all that they can.
        freshness: Freshness {
            must_revalidate: true,
            public: judged.public,
            ..Freshness::default()
        },
        sharing: Sharing { without_cookies: false, with_cookies: false, with_waiters: false },
    })
}

/// Decides on a response that was stored under other rules.
pub fn readmit(reply: &OriginReply<'_>, rules: &StorageRules, now: SystemTime) -> Option<Ruling> {
    // Unlike a new response, this one cannot be stripped of its cookie any more.
    let has_cookie = reply.headers.contains_key(header::SET_COOKIE);
    let may_keep = !has_cookie || rules.cache.set_cookie == super::SetCookie::Store;
    admit(reply, rules, now).ok().filter(|_| may_keep)
}
