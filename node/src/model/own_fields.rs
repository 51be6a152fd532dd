//! What Shoal notes among a response's own fields, so that it is stored and copied with them.
//!
//! These never come from an origin. Only an entry node of an earlier release passes one on to a client.

use http::{HeaderMap, HeaderName, HeaderValue, Uri, header};

/// Marks the answer to a `HEAD`, which is stored without a body. Its value is that body's length.
/// Among the fields of a look, it asks for such an entry too.
pub(crate) const HEAD_ONLY: HeaderName = HeaderName::from_static("shoal-head");
/// The URL at which redirects have ended, for an index with relative links.
const MOVED_TO: HeaderName = HeaderName::from_static("shoal-moved-to");

pub(crate) fn remove_own_fields(response: &mut HeaderMap) {
    response.remove(HEAD_ONLY);
    response.remove(MOVED_TO);
}

pub(crate) fn mark_head_only(response: &mut HeaderMap) {
    let length = response.get(header::CONTENT_LENGTH).cloned();
    response.insert(HEAD_ONLY, length.unwrap_or(HeaderValue::from_static("")));
}

/// Turns the mark back into the length. False if there is none.
pub(crate) fn take_head_only(stored: &mut HeaderMap) -> bool {
    let Some(length) = stored.remove(HEAD_ONLY) else { return false };
    if !length.is_empty() {
        stored.insert(header::CONTENT_LENGTH, length);
    }
    true
}

/// Without the query, which may be a signature.
pub(crate) fn mark_moved(response: &mut HeaderMap, to: &Uri) {
    let url = to.to_string();
    let url = url.split('?').next().and_then(|url| HeaderValue::try_from(url).ok());
    response.extend(url.map(|url| (MOVED_TO, url)));
}

pub(crate) fn take_moved(response: &mut HeaderMap) -> Option<Uri> {
    Uri::try_from(response.remove(MOVED_TO)?.as_bytes()).ok()
}
