//! Whether a response may be stored, and on what terms (RFC 9111 §3, §4.2.1, §4.2.2).

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header};
use serde::{Deserialize, Serialize};

use super::{Freshness, Vary, directives::ResponseDirectives, fields};

const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);

/// What to do with a response that sets a cookie.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SetCookie {
    /// Do not store the response.
    #[default]
    Bypass,
    /// Store it without the cookie.
    Strip,
    /// Store it as it is. Every client gets the same cookie.
    Store,
}

/// The operator's say in how responses are stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct CacheRules {
    /// Replaces the lifetime of a successful response.
    pub ttl: Option<Duration>,
    /// The lifetime of a successful response that states none.
    pub default_ttl: Option<Duration>,
    /// The lifetime of a 404 or 410 that states none.
    pub negative_ttl: Option<Duration>,
    /// Successful responses never change.
    pub immutable: bool,
    pub ignore_no_store: bool,
    pub max_heuristic: Duration,
    pub stale_while_revalidate: Duration,
    pub stale_if_error: Duration,
    pub stale_if_unreachable: Duration,
    pub set_cookie: SetCookie,
}

/// What in a request bears on sharing its response.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Requester {
    pub authorized: bool,
    pub has_cookies: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Unstorable {
    NoStore,
    Private,
    Authorization,
    SetCookie,
    VaryStar,
    Status,
    /// It would be stale at once, and could not be revalidated.
    NoLifetime,
}

impl Unstorable {
    /// A token for `Cache-Status`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::NoStore => "no-store",
            Self::Private => "private",
            Self::Authorization => "authorization",
            Self::SetCookie => "set-cookie",
            Self::VaryStar => "vary-star",
            Self::Status => "status",
            Self::NoLifetime => "no-lifetime",
        }
    }
}

/// Decides on a response that arrived at `now`. A 206 is judged as the 200 that it is part of.
pub fn judge(
    requester: Requester,
    status: StatusCode,
    headers: &HeaderMap,
    rules: &CacheRules,
    now: SystemTime,
) -> Result<Freshness, Unstorable> {
    judge_by(ResponseDirectives::parse(headers), requester, status, headers, rules, now)
}

pub(super) fn judge_by(
    directives: ResponseDirectives,
    requester: Requester,
    status: StatusCode,
    headers: &HeaderMap,
    rules: &CacheRules,
    now: SystemTime,
) -> Result<Freshness, Unstorable> {
    let public = directives.public || directives.s_maxage.is_some() || directives.must_revalidate;
    check_shareable(status, headers, &directives, rules)?;
    if requester.authorized && !public {
        return Err(Unstorable::Authorization);
    }

    let successful = matches!(status.as_u16(), 200 | 203 | 204 | 206);
    let forced = rules.ttl.or(rules.immutable.then_some(YEAR)).filter(|_| successful);
    let no_cache = directives.no_cache && forced.is_none();
    let lifetime = forced.or_else(|| stated_lifetime(&directives, headers, now)).or_else(|| {
        let configured = match status.as_u16() {
            404 | 410 => rules.negative_ttl,
            _ => rules.default_ttl.filter(|_| successful),
        };
        let may_guess = is_heuristically_cacheable(status) || directives.public;
        // A page that says nothing about caching, made for a client with cookies, may be personal.
        let trusted = directives.public || !requester.has_cookies;
        configured.or_else(|| may_guess.then(|| guess(headers, now, rules, trusted)))
    });

    let must_revalidate = no_cache
        || (forced.is_none()
            && (directives.must_revalidate
                || directives.proxy_revalidate
                || directives.s_maxage.is_some()));
    let configured = |grace| if must_revalidate { Duration::ZERO } else { grace };
    let mut terms = Freshness {
        lifetime: lifetime.ok_or(Unstorable::Status)?,
        stale_while_revalidate: (directives.stale_while_revalidate)
            .unwrap_or(configured(rules.stale_while_revalidate)),
        stale_if_error: directives.stale_if_error.unwrap_or(configured(rules.stale_if_error)),
        stale_if_unreachable: match directives.stale_if_error {
            Some(_) => Duration::ZERO,
            None => configured(rules.stale_if_unreachable),
        },
        must_revalidate,
        immutable: directives.immutable || (rules.immutable && successful),
        public,
    };
    if no_cache {
        terms.lifetime = Duration::ZERO;
    } else if !directives.must_revalidate && !directives.proxy_revalidate {
        // s-maxage implies proxy-revalidate, but beside these it is meant as a plain lifetime.
        terms.must_revalidate &=
            directives.stale_while_revalidate.is_none() && directives.stale_if_error.is_none();
    }

    if terms.lifetime.is_zero() {
        // It was never fresh, so it may be for this client only. Reuse takes the origin's word.
        terms.stale_if_unreachable = Duration::ZERO;
        let grace = terms.stale_while_revalidate.max(terms.stale_if_error);
        if !(has_validator(headers) && successful) && (grace.is_zero() || terms.must_revalidate) {
            return Err(Unstorable::NoLifetime);
        }
    }
    Ok(terms)
}

/// The fields to keep with a response: not those that describe one transfer or one client (§3.1).
pub fn stored_fields(headers: &HeaderMap, rules: &CacheRules) -> HeaderMap {
    let unshared = ResponseDirectives::parse(headers).unshared_fields;
    let kept = headers.iter().filter(|&(name, _)| match *name {
        header::AGE | header::CONTENT_LENGTH | header::TRAILER => false,
        header::SET_COOKIE if rules.set_cookie != SetCookie::Store => false,
        _ => !unshared.contains(name),
    });
    kept.map(|(name, value)| (name.clone(), value.clone())).collect()
}

fn check_shareable(
    status: StatusCode,
    headers: &HeaderMap,
    directives: &ResponseDirectives,
    rules: &CacheRules,
) -> Result<(), Unstorable> {
    let understood = status.canonical_reason().is_some();
    let sets_cookie = headers.contains_key(header::SET_COOKIE)
        && rules.set_cookie == SetCookie::Bypass
        && !directives.unshared_fields.contains(&header::SET_COOKIE);
    // These answer the conditions, credentials or pace of one request (RFC 6585, RFC 9110 §15).
    let about_the_request = matches!(
        status.as_u16(),
        ..200 | 304 | 401 | 407 | 408 | 412 | 416 | 428 | 429 | 431 | 511
    );

    if directives.private {
        Err(Unstorable::Private)
    } else if about_the_request || (directives.must_understand && !understood) {
        Err(Unstorable::Status)
    } else if directives.no_store && !directives.must_understand && !rules.ignore_no_store {
        Err(Unstorable::NoStore)
    } else if sets_cookie {
        Err(Unstorable::SetCookie)
    } else if Vary::of(headers).is_none() {
        Err(Unstorable::VaryStar)
    } else {
        Ok(())
    }
}

fn has_validator(headers: &HeaderMap) -> bool {
    [header::ETAG, header::LAST_MODIFIED].iter().any(|name| headers.contains_key(name))
}

pub(super) fn stated_lifetime(
    directives: &ResponseDirectives,
    headers: &HeaderMap,
    now: SystemTime,
) -> Option<Duration> {
    let has_expires = !directives.targeted && headers.contains_key(header::EXPIRES);
    directives.s_maxage.or(directives.max_age).or_else(|| {
        // §5.3: an invalid date, such as 0, is in the past.
        let sent = fields::date(headers, &header::DATE).unwrap_or(now);
        let left = fields::date(headers, &header::EXPIRES).map(|end| end.duration_since(sent));
        has_expires.then(|| left.and_then(Result::ok).unwrap_or_default())
    })
}

/// RFC 9110 §15.1.
fn is_heuristically_cacheable(status: StatusCode) -> bool {
    matches!(status.as_u16(), 200 | 203 | 204 | 206 | 300 | 301 | 308 | 404 | 405 | 410 | 414 | 501)
}

/// A tenth of the time since the last change (§4.2.2).
fn guess(headers: &HeaderMap, now: SystemTime, rules: &CacheRules, trusted: bool) -> Duration {
    let sent = fields::date(headers, &header::DATE).unwrap_or(now);
    let changed = fields::date(headers, &header::LAST_MODIFIED).filter(|_| trusted);
    let unchanged = changed.and_then(|changed| sent.duration_since(changed).ok());
    Duration::from_secs(unchanged.unwrap_or_default().as_secs() / 10).min(rules.max_heuristic)
}
