//! What responses have in them: media types, dates, and the content that is Shoal's own.

use std::time::SystemTime;

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};

use super::body::Body;

pub(crate) const PLAIN_TEXT: &str = "text/plain; charset=utf-8";

/// A response that nobody is to store, or to take for another type.
pub(crate) fn own_response(content_type: &'static str, body: impl Into<Body>) -> Response<Body> {
    let mut response = Response::new(body.into());
    let headers = response.headers_mut();
    headers.insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
    response
}

pub(crate) fn json_response(value: &impl serde::Serialize) -> Response<Body> {
    let mut text = serde_json::to_vec(value).unwrap_or_default();
    text.push(b'\n');
    own_response("application/json", text)
}

pub(crate) fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes).unwrap_or_default();
    kind.get(..17).is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"))
}

/// RFC 9110 §6.4.1.
pub(crate) fn allows_body(status: StatusCode) -> bool {
    !matches!(status.as_u16(), ..200 | 204 | 304)
}

/// RFC 9110 §6.6.1.
pub(crate) fn add_missing_date(headers: &mut HeaderMap) {
    if !headers.contains_key(header::DATE)
        && let Ok(now) = httpdate::fmt_http_date(SystemTime::now()).try_into()
    {
        headers.insert(header::DATE, now);
    }
}
