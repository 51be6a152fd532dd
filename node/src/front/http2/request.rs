//! Giving an HTTP/2 request the shape that it would have had over HTTP/1.

use std::{
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, future::poll_fn};
use h2::RecvStream;
use http::{HeaderMap, HeaderValue, Method, header, request::Parts};
use shoal_policy::cache::fields;
use tokio::time::timeout;

use crate::{
    front::linger::{UPLOAD_LINGER, UPLOAD_PAUSE},
    message::{body::Body, body_error::BodyError, http2_body::poll_piece},
};

/// A request's body. It has the stream until it is dropped.
struct Upload(Option<RecvStream>);

/// A client may send each cookie as a field of its own (RFC 9113 §8.2.3).
pub(super) fn join_cookies(headers: &mut HeaderMap) {
    let cookies = headers.get_all(header::COOKIE);
    if cookies.iter().nth(1).is_some() {
        let crumbs: Vec<_> = cookies.iter().map(HeaderValue::as_bytes).collect();
        if let Ok(line) = HeaderValue::from_bytes(&crumbs.join(&b"; "[..])) {
            headers.insert(header::COOKIE, line);
        }
    }
}

pub(super) fn expects_continue(head: &Parts) -> bool {
    fields::has_token(&head.headers, &header::EXPECT, "100-continue")
}

/// The client may pause for at most `time_limit`.
pub(super) fn body_of(head: &Parts, stream: RecvStream, time_limit: Duration) -> Body {
    let length = fields::content_length(&head.headers);
    Body::stream(Upload(Some(stream)), length).with_timeout(time_limit, ())
}

/// Some clients end a request that has no body with an empty DATA frame, and not with its head.
pub(super) fn may_turn_out_empty(head: &Parts, body: &Body) -> bool {
    let seldom_has_body = head.method.is_safe() || head.method == Method::DELETE;
    seldom_has_body && body.left().is_none() && !expects_continue(head)
}

pub(super) async fn unless_empty(mut body: Body) -> Body {
    match body.peek(1).await {
        Some(start) if start.is_empty() => Body::EMPTY,
        _ => body,
    }
}

impl Stream for Upload {
    type Item = Result<Bytes, BodyError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.0.as_mut().map_or(Poll::Ready(None), |stream| poll_piece(stream, cx))
    }
}

/// Many clients take a reset for a failure, even one that follows a whole response. So what is left
/// of a refused upload is read, as a lingering close does on HTTP/1.
impl Drop for Upload {
    fn drop(&mut self) {
        let Some(mut stream) = self.0.take().filter(|stream| !stream.is_end_stream()) else {
            return;
        };
        let discard = async move {
            loop {
                let next = poll_fn(|cx| poll_piece(&mut stream, cx));
                if !matches!(timeout(UPLOAD_PAUSE, next).await, Ok(Some(Ok(_)))) {
                    return;
                }
            }
        };
        if let Ok(runtime) = tokio::runtime::Handle::try_current() {
            runtime.spawn(async move { timeout(UPLOAD_LINGER, discard).await });
        }
    }
}
