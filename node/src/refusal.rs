//! The errors that Shoal itself answers with.

use std::{borrow::Cow, fmt};

use http::{HeaderValue, Response, StatusCode, header};

use crate::body::Body;

#[derive(Clone, Debug)]
pub(crate) struct HttpError {
    pub(crate) status: StatusCode,
    reason: Cow<'static, str>,
}

impl HttpError {
    pub(crate) fn new(status: StatusCode, reason: impl Into<Cow<'static, str>>) -> Self {
        Self { status, reason: reason.into() }
    }

    /// A request went past the setting `limits.KEY`.
    pub(crate) fn limit(status: StatusCode, key: &str, value: impl fmt::Display) -> Self {
        Self::new(status, format!("over the limit of {value} that limits.{key} sets"))
    }

    pub(crate) fn into_response(self) -> Response<Body> {
        let mut response = Response::new(Body::from(format!("shoal: {self}\n")));
        *response.status_mut() = self.status;
        let headers = response.headers_mut();
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain; charset=utf-8"));
        headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("no-store"));
        match self.status {
            StatusCode::SERVICE_UNAVAILABLE => headers.insert(header::RETRY_AFTER, 1.into()),
            StatusCode::UNAUTHORIZED => {
                headers.insert(header::WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"))
            }
            _ => None,
        };
        response
    }

    /// As the last response on an HTTP/1 connection that no server is speaking on.
    pub(crate) fn to_http1(&self) -> Vec<u8> {
        let text = format!("shoal: {self}\n");
        let (status, length) = (self.status, text.len());
        format!(
            "HTTP/1.1 {status}\r\ncontent-type: text/plain; charset=utf-8\r\n\
             content-length: {length}\r\nconnection: close\r\n\r\n{text}"
        )
        .into_bytes()
    }
}

impl fmt::Display for HttpError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.reason)
    }
}
