//! This node's member of `Cache-Status` (RFC 9211).

use std::fmt::Write;

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use percent_encoding::{CONTROLS, utf8_percent_encode};

const CACHE_STATUS: HeaderName = HeaderName::from_static("cache-status");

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

/// What this node did with a request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Outcome {
    Hit,
    /// So many seconds past its lifetime.
    StaleHit(u64),
    Forwarded {
        why: ForwardReason,
        status: Option<StatusCode>,
        fate: Fate,
    },
    /// Shoal answered by itself, for this reason.
    Refused(&'static str),
}

/// What became of a forwarded request.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Fate {
    Stored,
    /// It waited for another request's fetch.
    Collapsed,
    /// It was not stored. This token says more.
    Passed(&'static str),
}

/// A node's name as it appears in the field.
pub(crate) struct CacheName {
    name: String,
    hit: HeaderValue,
}

impl CacheName {
    pub(crate) fn new(name: &str) -> Self {
        let in_token = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        let name = match name.starts_with(|c: char| c.is_ascii_alphabetic())
            && name.chars().all(in_token)
        {
            true => name.to_owned(),
            // Printable ASCII is escaped in Rust as it is in a structured field.
            false => format!("{:?}", utf8_percent_encode(name, CONTROLS).to_string()),
        };
        // Leaked, so that adding it to a response counts no references.
        let hit = HeaderValue::from_static(format!("{name}; hit").leak());
        Self { name, hit }
    }

    /// The whole field, for a hit on an entry that has none.
    pub(super) fn hit(&self) -> &[u8] {
        self.hit.as_bytes()
    }

    pub(crate) fn sign(&self, headers: &mut HeaderMap, handling: Outcome) {
        let member = match handling {
            Outcome::Hit => self.hit.clone(),
            other => self.member(other).try_into().unwrap_or(HeaderValue::from_static("shoal")),
        };
        // One line, because many clients show only the first or the last.
        match headers.entry(CACHE_STATUS) {
            http::header::Entry::Vacant(field) => drop(field.insert(member)),
            http::header::Entry::Occupied(mut field) => {
                let members: Vec<_> = field.iter().chain([&member]).map(|m| m.as_bytes()).collect();
                if let Ok(line) = HeaderValue::from_bytes(&members.join(&b", "[..])) {
                    field.insert(line);
                }
            }
        }
    }

    pub(crate) fn member(&self, handling: Outcome) -> String {
        let mut member = self.name.clone();
        let _ = match handling {
            Outcome::Hit => write!(member, "; hit"),
            Outcome::StaleHit(seconds) => write!(member, "; hit; ttl=-{}", seconds.max(1)),
            Outcome::Refused(detail) => write!(member, "; detail={detail}"),
            Outcome::Forwarded { why, status, fate } => {
                member.push_str(match why {
                    ForwardReason::Bypass => "; fwd=bypass",
                    ForwardReason::Method => "; fwd=method",
                    ForwardReason::UriMiss => "; fwd=uri-miss",
                    ForwardReason::VaryMiss => "; fwd=vary-miss",
                    ForwardReason::Request => "; fwd=request",
                    ForwardReason::Stale => "; fwd=stale",
                    ForwardReason::Partial => "; fwd=partial",
                });
                if let Some(status) = status {
                    let _ = write!(member, "; fwd-status={}", status.as_u16());
                }
                match fate {
                    Fate::Stored => write!(member, "; stored"),
                    Fate::Collapsed => write!(member, "; collapsed"),
                    Fate::Passed(detail) => write!(member, "; detail={detail}"),
                }
            }
        };
        member
    }

    /// Adds the member of a peer that supplied an object without handling the request.
    pub(crate) fn credit(headers: &mut HeaderMap, member: &str) {
        if let Ok(member) = HeaderValue::from_str(member) {
            headers.append(CACHE_STATUS, member);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_stays_one_member() {
        let mut headers = HeaderMap::new();
        CacheName::new("a").sign(&mut headers, Outcome::Hit);
        CacheName::new("9, \"é\"; hit").sign(&mut headers, Outcome::Refused("x"));
        assert_eq!(headers[CACHE_STATUS], r#"a; hit, "9, \"%C3%A9\"; hit"; detail=x"#);
    }
}
