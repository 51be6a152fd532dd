//! The errors that Shoal itself answers with.

use std::{borrow::Cow, fmt, time::Duration};

use http::{HeaderValue, Response, StatusCode, header};

use super::{
    body::Body,
    content::{PLAIN_TEXT, own_response},
};

#[derive(Clone, Debug, thiserror::Error)]
#[error("{reason}")]
pub(crate) struct HttpError {
    pub(crate) status: StatusCode,
    /// For people. Nothing is decided by it.
    reason: Cow<'static, str>,
    /// In seconds.
    retry_after: Option<u32>,
}

impl HttpError {
    pub(crate) fn new(status: StatusCode, reason: impl Into<Cow<'static, str>>) -> Self {
        let retry_after = (status == StatusCode::SERVICE_UNAVAILABLE).then_some(1);
        Self { status, reason: reason.into(), retry_after }
    }

    pub(crate) fn with_retry_after(self, pause: Duration) -> Self {
        Self { retry_after: Some(pause.as_secs_f64().ceil() as u32), ..self }
    }

    pub(crate) fn bad_request(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::BAD_REQUEST, reason)
    }

    pub(crate) fn conflict(reason: impl Into<Cow<'static, str>>) -> Self {
        Self::new(StatusCode::CONFLICT, reason)
    }

    /// A request went past the setting `limits.KEY`.
    pub(crate) fn limit(status: StatusCode, key: &str, value: impl fmt::Display) -> Self {
        Self::new(status, format!("over the limit of {value} that limits.{key} sets"))
    }

    /// The error that `response` was made from, if this node made it from one.
    pub(crate) fn behind(response: &Response<Body>) -> Option<&Self> {
        response.extensions().get()
    }

    pub(crate) fn into_response(self) -> Response<Body> {
        let mut response = own_response(PLAIN_TEXT, self.text());
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        if let Some(seconds) = self.retry_after {
            headers.insert(header::RETRY_AFTER, seconds.into());
        } else if self.status == StatusCode::UNAUTHORIZED {
            headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
        }
        response.extensions_mut().insert(self);
        response
    }

    /// As the last response on an HTTP/1 connection that no server is speaking on.
    pub(crate) fn to_http1(&self) -> Vec<u8> {
        let status = self.status;
        let text = self.text();
        let length = text.len();
        format!(
            "HTTP/1.1 {status}\r\ncontent-type: {PLAIN_TEXT}\r\n\
             content-length: {length}\r\nconnection: close\r\n\r\n{text}"
        )
        .into_bytes()
    }

    fn text(&self) -> String {
        format!("shoal: {self}\n")
    }
}
