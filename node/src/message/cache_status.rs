//! What a node did with a request, and how that is written in `Cache-Status` (RFC 9211).
//!
//! The layers below pass an [`Outcome`] on. Only the service and the peer server make text of it.

use std::fmt;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode, header};
use percent_encoding::{CONTROLS, utf8_percent_encode};
use shoal_policy::cache::{Failure, NotStored};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

/// What this node did with a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Outcome {
    Hit,
    /// A hit that is so many seconds past its lifetime.
    StaleHit(u64),
    Forwarded {
        reason: ForwardReason,
        /// What the origin answered, if it was asked and did.
        status: Option<StatusCode>,
        fate: Fate,
    },
    /// The request is not valid, or is over a limit.
    Rejected,
    /// The request said `only-if-cached`, and missed.
    NotCached,
    /// The client is sent to another node.
    Redirected,
    /// The request was for Shoal itself, as a `PURGE` is. `Cache-Status` gets no member.
    NotProxied,
}

/// Why a request went on from this node (§2.2).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ForwardReason {
    Bypass,
    Method,
    UriMiss,
    VaryMiss,
    Request,
    Stale,
    Partial,
}

/// What became of a forwarded request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Fate {
    Stored,
    /// It waited for another request's fetch.
    Collapsed,
    /// A peer answered it.
    Relayed,
    /// It went to the origin without the cache.
    PassedThrough,
    /// The response may not be stored.
    NotStored(NotStored),
    TooLarge,
    NoRoom,
    /// The origin failed in this way, and a stale entry stood in.
    StaleServed(Failure),
    NoAnswer,
    /// Every source of the body failed.
    Unreadable,
}

/// A node's name as it appears in the field.
pub(crate) struct CacheName {
    name: String,
    hit: HeaderValue,
}

impl CacheName {
    pub(crate) fn new(name: &str) -> Self {
        let fits_token = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let is_token =
            name.starts_with(|c: char| c.is_ascii_alphabetic()) && name.chars().all(fits_token);
        let name = if is_token {
            name.to_owned()
        } else {
            // Printable ASCII is escaped in Rust as it is in a structured field.
            format!("{:?}", utf8_percent_encode(name, CONTROLS).to_string())
        };
        // Leaked, so that adding it to a response counts no references.
        let hit = HeaderValue::from_static(format!("{name}; hit").leak());
        Self { name, hit }
    }

    /// This node's member for a hit.
    pub(crate) fn hit(&self) -> &HeaderValue {
        &self.hit
    }

    /// Appends this node's member to the field.
    pub(crate) fn report(&self, outcome: Outcome, headers: &mut HeaderMap) {
        let Some(member) = self.member(outcome) else { return };
        // One line, because many clients show only the first or the last.
        match headers.entry(CACHE_STATUS) {
            header::Entry::Vacant(field) => {
                field.insert(member);
            }
            header::Entry::Occupied(mut field) => {
                let members: Vec<_> =
                    field.iter().chain([&member]).map(HeaderValue::as_bytes).collect();
                if let Ok(line) = HeaderValue::from_bytes(&members.join(&b", "[..])) {
                    field.insert(line);
                }
            }
        }
    }

    fn member(&self, outcome: Outcome) -> Option<HeaderValue> {
        let name = &self.name;
        let member = match outcome {
            Outcome::NotProxied => return None,
            Outcome::Hit => return Some(self.hit.clone()),
            Outcome::StaleHit(seconds) => format!("{name}; hit; ttl=-{}", seconds.max(1)),
            Outcome::Rejected => format!("{name}; detail=refused"),
            Outcome::NotCached => format!("{name}; detail=only-if-cached"),
            Outcome::Redirected => format!("{name}; detail=redirect"),
            Outcome::Forwarded { reason, status: None, fate } => {
                format!("{name}; fwd={reason}; {fate}")
            }
            Outcome::Forwarded { reason, status: Some(status), fate } => {
                format!("{name}; fwd={reason}; fwd-status={}; {fate}", status.as_u16())
            }
        };
        member.try_into().ok()
    }
}

/// Adds the member of a peer that supplied an object without handling the request.
pub(crate) fn credit_peer(member: &str, headers: &mut HeaderMap) {
    if let Ok(member) = HeaderValue::from_str(member) {
        headers.append(CACHE_STATUS, member);
    }
}

impl fmt::Display for ForwardReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Bypass => "bypass",
            Self::Method => "method",
            Self::UriMiss => "uri-miss",
            Self::VaryMiss => "vary-miss",
            Self::Request => "request",
            Self::Stale => "stale",
            Self::Partial => "partial",
        })
    }
}

impl Outcome {
    /// `None` unless the request was forwarded.
    pub(crate) fn fate(self) -> Option<Fate> {
        match self {
            Self::Forwarded { fate, .. } => Some(fate),
            _ => None,
        }
    }
}

impl Fate {
    /// The value of the parameter `detail`, which says why nothing was stored.
    pub(crate) fn detail(self) -> Option<&'static str> {
        Some(match self {
            Self::Stored | Self::Collapsed => return None,
            Self::Relayed => "peer",
            Self::PassedThrough => "passed",
            Self::NotStored(reason) => reason.as_str(),
            Self::TooLarge => "too-large",
            Self::NoRoom => "no-room",
            Self::StaleServed(Failure::Error) => "stale-if-error",
            Self::StaleServed(Failure::Unreachable) => "stale-if-unreachable",
            Self::NoAnswer => "no-answer",
            Self::Unreadable => "broken",
        })
    }
}

impl fmt::Display for Fate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.detail() {
            Some(detail) => write!(f, "detail={detail}"),
            None if *self == Self::Collapsed => f.write_str("collapsed"),
            None => f.write_str("stored"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_stays_one_member() {
        let mut headers = HeaderMap::new();
        CacheName::new("a").report(Outcome::Hit, &mut headers);
        CacheName::new("9, \"é\"; hit").report(Outcome::Rejected, &mut headers);
        assert_eq!(headers[CACHE_STATUS], r#"a; hit, "9, \"%C3%A9\"; hit"; detail=refused"#);
    }

    #[test]
    fn each_outcome_has_its_words() {
        let miss =
            |status, fate| Outcome::Forwarded { reason: ForwardReason::UriMiss, status, fate };
        for (outcome, member) in [
            (Outcome::StaleHit(0), "a; hit; ttl=-1"),
            (Outcome::StaleHit(7), "a; hit; ttl=-7"),
            (Outcome::NotCached, "a; detail=only-if-cached"),
            (miss(Some(StatusCode::OK), Fate::Stored), "a; fwd=uri-miss; fwd-status=200; stored"),
            (miss(None, Fate::Collapsed), "a; fwd=uri-miss; collapsed"),
            (miss(None, Fate::Relayed), "a; fwd=uri-miss; detail=peer"),
            (miss(None, Fate::NotStored(NotStored::Head)), "a; fwd=uri-miss; detail=head"),
        ] {
            assert_eq!(CacheName::new("a").member(outcome).unwrap(), member);
        }
        assert_eq!(CacheName::new("a").member(Outcome::NotProxied), None);
    }
}
