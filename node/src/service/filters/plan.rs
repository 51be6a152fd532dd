//! Deciding from a response's head what is done to its body.

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use shoal_policy::cache::{Coding, fields};

use super::Filters;
use crate::message::{body::Body, content::is_event_stream};

/// Below this, compression saves less than its header costs.
const MIN_COMPRESSED: u64 = 256;
/// A larger body would not be kept once compressed, so it is compressed only if it is edited anyway.
const MAX_COMPRESSED: u64 = 64 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct Plan {
    pub(super) from: Coding,
    pub(super) edits: bool,
    pub(super) to: Coding,
}

impl Filters {
    /// Makes the head describe the body that the client gets. `None` if that is the stored one.
    pub(super) fn fit_head(&self, message: &mut Response<Body>) -> Option<Plan> {
        let status = message.status();
        let length = message.body().left().filter(|&length| length > 0);
        let headers = message.headers_mut();
        let plan = self.plan(status, headers, length.or(fields::content_length(headers)));
        if self.compresses && !fields::has_token(headers, &header::VARY, "accept-encoding") {
            headers.append(header::VARY, HeaderValue::from_static("accept-encoding"));
        }
        if self.are_on() {
            headers.remove(header::ACCEPT_RANGES);
        }
        let Some(plan) = plan else {
            if status == StatusCode::NOT_MODIFIED && self.has_weak_tag {
                weaken_tag(headers);
            }
            return None;
        };
        fields::remove_where(headers, |name| {
            matches!(
                name,
                "content-length"
                    | "content-encoding"
                    | "content-md5"
                    | "content-digest"
                    | "repr-digest"
            )
        });
        if plan.to != Coding::Identity {
            headers.insert(header::CONTENT_ENCODING, HeaderValue::from_static(plan.to.as_str()));
        }
        if (plan.from, plan.to) != (Coding::Identity, Coding::Identity) {
            weaken_tag(headers);
        }
        Some(plan)
    }

    fn plan(&self, status: StatusCode, headers: &HeaderMap, length: Option<u64>) -> Option<Plan> {
        let from = Coding::of(headers).filter(|_| status != StatusCode::PARTIAL_CONTENT)?;
        let is_index = status == StatusCode::OK && is_text(headers);
        let edits = self.edits && is_index;
        let is_worth_it = length.is_none_or(|length| {
            (from != Coding::Identity || length >= MIN_COMPRESSED)
                && (edits || length <= MAX_COMPRESSED)
        });
        let may_compress = self.compresses
            && is_index
            && is_worth_it
            && !is_event_stream(headers)
            && !fields::has_token(headers, &header::CACHE_CONTROL, "no-transform");
        // Whatever its status, a body that Shoal had compressed must be readable to the client.
        let suits = !self.compresses || self.accepted.contains(from);
        let to = if may_compress { self.accepted.best } else { Coding::Identity };
        let stays = !edits && suits && (from != Coding::Identity || to == Coding::Identity);
        (!stays).then_some(Plan { from, edits, to })
    }
}

/// A strong tag promises the same bytes. A weak one still matches the stored tag in `If-None-Match`.
fn weaken_tag(headers: &mut HeaderMap) {
    if let Some(tag) =
        headers.get_mut(header::ETAG).filter(|tag| !tag.as_bytes().starts_with(b"W/"))
        && let Ok(weak) = HeaderValue::from_bytes(&[b"W/", tag.as_bytes()].concat())
    {
        *tag = weak;
    }
}

fn is_text(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE).and_then(|value| value.to_str().ok());
    let kind = kind.unwrap_or("text/");
    ["text/", "json", "html", "/xml", "octet-stream"].iter().any(|part| kind.contains(part))
}

#[cfg(test)]
mod tests {
    use shoal_policy::cache::{
        AcceptedCodings,
        Coding::{Gzip, Identity, Zstd},
    };

    use super::*;

    #[test]
    fn a_body_is_recoded_only_if_that_is_needed_or_saves_something() {
        let with = |name, value| HeaderMap::from_iter([(name, HeaderValue::from_static(value))]);
        for (edits, accepts, status, stored, length, to) in [
            (true, "gzip, zstd", 200, "gzip", 1000, Some(Zstd)),
            (true, "br", 200, "zstd", 1000, Some(Identity)),
            (true, "gzip", 200, "identity", 100, Some(Identity)),
            (true, "gzip", 200, "br", 1000, None),
            (true, "gzip", 206, "identity", 1000, None),
            (true, "gzip", 404, "gzip", 1000, None),
            (true, "", 404, "gzip", 1000, Some(Identity)),
            (false, "gzip, zstd", 200, "gzip", 1000, None),
            (false, "gzip", 200, "zstd", 1000, Some(Gzip)),
            (false, "gzip", 200, "identity", 1000, Some(Gzip)),
            (false, "gzip", 200, "identity", 1 << 30, None),
            (false, "", 200, "identity", 1000, None),
        ] {
            let accepted = AcceptedCodings::of(&with(header::ACCEPT_ENCODING, accepts));
            let filters = Filters { edits, compresses: true, accepted, has_weak_tag: false };
            let status = StatusCode::from_u16(status).unwrap();
            let plan = filters.plan(status, &with(header::CONTENT_ENCODING, stored), Some(length));
            assert_eq!(
                plan.map(|plan| plan.to),
                to,
                "{edits} {accepts} {status} {stored} {length}"
            );
        }
    }
}
