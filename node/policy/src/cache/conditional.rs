//! Validators: answering conditional requests, making them, and applying their answers
//! (RFC 9110 §8.8, §13; RFC 9111 §3.2, §4.3).

use http::{HeaderMap, HeaderValue, StatusCode, header};

use super::fields;

/// Proof that two responses have the same bytes, so that their parts may be combined.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StrongValidator {
    value: HeaderValue,
    encoding: Option<HeaderValue>,
}

impl StrongValidator {
    pub fn of(response: &HeaderMap) -> Option<Self> {
        let value = match response.get(header::ETAG) {
            Some(tag) => Some(tag).filter(|tag| !tag.as_bytes().starts_with(b"W/")),
            None => settled_last_modified(response),
        };
        let encoding = response.get(header::CONTENT_ENCODING).cloned();
        Some(Self { value: value?.clone(), encoding })
    }

    pub fn if_range(&self) -> HeaderValue {
        self.value.clone()
    }
}

/// RFC 9110 §8.8.2.2: within the second that a date names, there may be a second change.
fn settled_last_modified(response: &HeaderMap) -> Option<&HeaderValue> {
    let changed = fields::date(response, &header::LAST_MODIFIED)?;
    let sent = fields::date(response, &header::DATE)?;
    response.get(header::LAST_MODIFIED).filter(|_| changed < sent)
}

fn opaque(tag: &[u8]) -> &[u8] {
    tag.strip_prefix(b"W/").unwrap_or(tag)
}

/// Whether the client already has the stored response, and should get a 304.
pub fn is_not_modified(request: &HeaderMap, status: StatusCode, stored: &HeaderMap) -> bool {
    if !status.is_success() {
        return false;
    }
    if request.contains_key(header::IF_NONE_MATCH) {
        let current = stored.get(header::ETAG).map(|tag| opaque(tag.as_bytes()));
        return fields::members(request, &header::IF_NONE_MATCH)
            .any(|tag| tag == b"*" || Some(opaque(tag)) == current);
    }
    let Some(since) = fields::date(request, &header::IF_MODIFIED_SINCE) else { return false };
    let changed = fields::date(stored, &header::LAST_MODIFIED);
    changed.or_else(|| fields::date(stored, &header::DATE)).is_some_and(|changed| changed <= since)
}

/// Whether a response meets the request's `If-Match`, or else its `If-Unmodified-Since` (§13.2.2).
pub fn preconditions_hold(request: &HeaderMap, response: &HeaderMap) -> bool {
    if request.contains_key(header::IF_MATCH) {
        let current = response.get(header::ETAG).map(HeaderValue::as_bytes);
        let current = current.filter(|tag| !tag.starts_with(b"W/"));
        return fields::members(request, &header::IF_MATCH)
            .any(|tag| tag == b"*" || Some(tag) == current);
    }
    let Some(since) = fields::date(request, &header::IF_UNMODIFIED_SINCE) else { return true };
    fields::date(response, &header::LAST_MODIFIED).is_some_and(|changed| changed <= since)
}

/// Whether `If-Range`, if there is one, names the stored response.
pub fn range_applies(request: &HeaderMap, stored: &HeaderMap) -> bool {
    let Some(condition) = request.get(header::IF_RANGE) else { return true };
    match fields::date(request, &header::IF_RANGE) {
        Some(date) => {
            settled_last_modified(stored).is_some()
                && fields::date(stored, &header::LAST_MODIFIED) == Some(date)
        }
        None => {
            !condition.as_bytes().starts_with(b"W/") && stored.get(header::ETAG) == Some(condition)
        }
    }
}

/// The fields of a 304: all but those that describe the content which is not being sent.
pub fn not_modified_fields(stored: &HeaderMap) -> HeaderMap {
    let mut headers = stored.clone();
    fields::remove_where(&mut headers, |name| {
        matches!(name, "content-type" | "content-encoding" | "content-language" | "content-range")
    });
    headers
}

/// Makes `request` conditional on the stored response. False if that has no validator.
pub fn ask_if_changed(request: &mut HeaderMap, stored: &HeaderMap) -> bool {
    let conditions = [
        (header::IF_NONE_MATCH, stored.get(header::ETAG)),
        (header::IF_MODIFIED_SINCE, settled_last_modified(stored)),
    ];
    let mut conditional = false;
    for (name, validator) in conditions {
        if let Some(validator) = validator {
            request.insert(name, validator.clone());
            conditional = true;
        }
    }
    conditional
}

/// Whether a 304, or the answer to a HEAD, is about the stored response (§4.3.4, §4.3.5).
pub fn describes_same(stored: &HeaderMap, update: &HeaderMap) -> bool {
    if let (Some(old), Some(new)) = (stored.get(header::ETAG), update.get(header::ETAG)) {
        return opaque(old.as_bytes()) == opaque(new.as_bytes());
    }
    let changed = |headers| fields::date(headers, &header::LAST_MODIFIED);
    changed(stored).zip(changed(update)).is_none_or(|(old, new)| old == new)
}

/// Leaves out of a 304 all that describes the content, which a server's default may have put there.
pub fn remove_content_fields(update: &mut HeaderMap) {
    fields::remove_where(update, |name| {
        name.starts_with("content-") || name == "docker-content-digest"
    });
}

/// The stored fields, with those of `update` in their place (§3.2).
pub fn updated_fields(stored: &HeaderMap, update: &HeaderMap) -> HeaderMap {
    // The stored bytes have not changed, so neither has what describes them.
    let describes_bytes = |name: &str| {
        matches!(
            name,
            "content-length"
                | "content-encoding"
                | "content-range"
                | "content-md5"
                | "content-digest"
                | "etag"
        )
    };
    let mut merged = stored.clone();
    for name in update.keys().filter(|name| !describes_bytes(name.as_str())) {
        merged.remove(name);
        for value in update.get_all(name) {
            merged.append(name, value.clone());
        }
    }
    merged
}
