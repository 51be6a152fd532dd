//! What an origin's reply is about, which decides whether it may take the place of an entry.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, StatusCode, header};

use super::{ContentRange, RangeSpec, fields};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ReplyKind {
    /// The resource itself.
    Success,
    /// It is gone, or elsewhere.
    AboutResource,
    /// An answer to one request's range, conditions or login.
    AboutRequest,
    /// The origin is in trouble, and says nothing about the resource.
    Failure,
}

impl ReplyKind {
    /// A 206 that is stored as a part of its whole is classified as that 200.
    pub fn of(status: StatusCode, headers: &HeaderMap) -> Self {
        match status.as_u16() {
            206 | 304 => Self::AboutRequest,
            200..300 if names_a_slice(headers) => Self::AboutRequest,
            200..300 => Self::Success,
            300..400 | 404 | 410 => Self::AboutResource,
            429 | 500.. => Self::Failure,
            _ => Self::AboutRequest,
        }
    }

    pub fn may_replace(self) -> bool {
        matches!(self, Self::Success | Self::AboutResource)
    }
}

/// The pause that a response asks for, if it asks for any (RFC 9110 §10.2.3).
pub fn retry_after(headers: &HeaderMap, now: SystemTime) -> Option<Duration> {
    let seconds = fields::seconds(headers.get(header::RETRY_AFTER)?.as_bytes().trim_ascii());
    let until_date = || {
        // The origin's own clock, in case that is off.
        let sent = fields::date(headers, &header::DATE).unwrap_or(now);
        fields::date(headers, &header::RETRY_AFTER)?.duration_since(sent).ok()
    };
    seconds.or_else(until_date).filter(|pause| !pause.is_zero())
}

/// Whether a response says that its body is less than the whole.
///
/// Some origins send the whole body with a `Content-Range`, and its length gives them away.
pub fn names_a_slice(headers: &HeaderMap) -> bool {
    let Some(range) = headers.get(header::CONTENT_RANGE) else { return false };
    match ContentRange::parse(headers) {
        Some(ContentRange { part, length }) => {
            part != (0..length) && fields::content_length(headers) != Some(length)
        }
        // Such as `bytes 0-99/*`, or `0-99/500`. A field with no numbers describes no slice.
        None => range.as_bytes().iter().any(u8::is_ascii_digit),
    }
}

/// Whether a 200 that answers `asked`, and names no range, may yet be only that range.
///
/// It is far more often the whole body, from an origin that ignores ranges.
pub fn may_be_unlabelled_slice(asked: RangeSpec, length: Option<u64>, headers: &HeaderMap) -> bool {
    let claims_ranges = fields::has_token(headers, &header::ACCEPT_RANGES, "bytes");
    match (asked, length) {
        (RangeSpec::From { start: 0, end: None }, _) => false,
        (RangeSpec::From { start: 0, end: Some(end) }, Some(length)) => length == end,
        (RangeSpec::From { start, end: Some(end) }, Some(length)) => {
            length <= end.saturating_sub(start)
        }
        (RangeSpec::From { start, end: None }, Some(length)) => claims_ranges || length <= start,
        (RangeSpec::Suffix(count), Some(length)) => length == count,
        (_, None) => true,
    }
}

/// The transfer coding that is still on a body once its chunks are undone, if there is one.
///
/// Shoal offers none (RFC 9110 §10.1.4). Such a body would be passed on as if it were the content.
pub fn unasked_transfer_coding(headers: &HeaderMap) -> Option<String> {
    const COMPRESSIONS: [&str; 7] =
        ["br", "compress", "deflate", "gzip", "x-compress", "x-gzip", "zstd"];
    let name = |member: &[u8]| {
        let name = member.split(|&byte| byte == b';').next().unwrap_or_default();
        String::from_utf8_lossy(name.trim_ascii()).to_ascii_lowercase()
    };
    let mut codings: Vec<_> =
        fields::members(headers, &header::TRANSFER_ENCODING).map(name).collect();
    codings.retain(|coding| coding != "identity");
    // One word that names no known coding only says that the body ends with the connection.
    let is_harmless = matches!(&codings[..], [only] if !COMPRESSIONS.contains(&only.as_str()));
    codings.into_iter().next().filter(|_| !is_harmless)
}
