//! What a test's origin answers.

use std::{fmt::Display, io};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http::{HeaderName, HeaderValue, Response, StatusCode};
use http_body_util::{BodyExt, Full, StreamBody, combinators::UnsyncBoxBody};
use hyper::body::Frame;

use crate::{Gate, Payload, Seen};

pub type Body = UnsyncBoxBody<Bytes, io::Error>;

pub struct Reply(pub Response<Body>);

impl Reply {
    pub fn text(text: impl Display) -> Self {
        Self::bytes(text.to_string())
    }

    pub fn bytes(bytes: impl Into<Bytes>) -> Self {
        Self(Response::new(Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()))
    }

    /// A body whose length is not announced.
    pub fn stream(pieces: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Self {
        Self(Response::new(StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()))
    }

    /// All of `payload`, with no length, validator or ranges.
    pub fn chunked(payload: Payload) -> Self {
        Self::stream(stream::iter(payload.pieces(0..payload.length).map(Ok)))
    }

    /// As a file server would: with an `ETag`, and honouring conditions and one range.
    pub fn file(request: &Seen, payload: Payload) -> Self {
        let etag = payload.etag();
        let length = payload.length;
        let applies = request.header("if-range").is_none_or(|tag| tag == etag);
        let range = request.header("range").filter(|_| applies).and_then(|range| {
            Some(match range.strip_prefix("bytes=")?.split_once('-')? {
                ("", suffix) => length.saturating_sub(suffix.parse().ok()?)..length,
                (start, "") => start.parse().ok()?..length,
                (start, last) => start.parse().ok()?..length.min(last.parse::<u64>().ok()? + 1),
            })
        });
        let reply = match range {
            _ if request.header("if-none-match") == Some(&etag) => Self::text("").status(304),
            None => Self::chunked(payload).header("content-length", length),
            Some(part) if part.is_empty() => {
                Self::text("").status(416).header("content-range", format!("bytes */{length}"))
            }
            Some(part) => Self::stream(stream::iter(payload.pieces(part.clone()).map(Ok)))
                .status(206)
                .header("content-length", part.end - part.start)
                .header("content-range", format!("bytes {}-{}/{length}", part.start, part.end - 1)),
        };
        reply.header("etag", etag).header("accept-ranges", "bytes")
    }

    pub fn redirect(status: u16, location: impl Display) -> Self {
        Self::text("").status(status).header("location", location)
    }

    pub fn status(mut self, status: u16) -> Self {
        *self.0.status_mut() = StatusCode::from_u16(status).expect("a status has three digits");
        self
    }

    pub fn header(mut self, name: &'static str, value: impl Display) -> Self {
        let value = HeaderValue::try_from(value.to_string()).expect("a value has no line break");
        self.0.headers_mut().append(HeaderName::from_static(name), value);
        self
    }

    pub fn cache_control(self, directives: &str) -> Self {
        self.header("cache-control", directives)
    }

    pub fn max_age(self, seconds: u64) -> Self {
        self.cache_control(&format!("max-age={seconds}"))
    }

    /// Stops after `offset` bytes of the body until the gate opens.
    pub fn pause_at(self, offset: u64, gate: &Gate) -> Self {
        let gate = gate.clone();
        self.interrupt(offset, async move {
            gate.pass().await;
            Ok(())
        })
    }

    /// Sends a wrong byte at `offset` in the body.
    pub fn flip_at(self, offset: u64) -> Self {
        let (head, body) = self.0.into_parts();
        let mut sent = 0;
        let pieces = body.into_data_stream().map_ok(move |piece| {
            let mut piece = piece.to_vec();
            if let Some(byte) = offset.checked_sub(sent).and_then(|at| piece.get_mut(at as usize)) {
                *byte ^= 0xff;
            }
            sent += piece.len() as u64;
            Bytes::from(piece)
        });
        Self(Response::from_parts(head, Self::stream(pieces).0.into_body()))
    }

    /// Closes the connection after `offset` bytes of the body.
    pub fn cut_at(self, offset: u64) -> Self {
        self.interrupt(offset, async {
            // Gives the server a turn to send what came before.
            tokio::time::sleep(std::time::Duration::from_millis(50)).await;
            Err(io::ErrorKind::ConnectionAborted.into())
        })
    }

    fn interrupt(
        self,
        offset: u64,
        event: impl Future<Output = io::Result<()>> + Send + 'static,
    ) -> Self {
        let (head, body) = self.0.into_parts();
        let mut left = offset;
        let mut event = Some(event);
        let pieces = body.into_data_stream().flat_map(move |piece| {
            let mut before = piece.unwrap_or_default();
            let after = before.split_off(left.min(before.len() as u64) as usize);
            left -= before.len() as u64;
            let event = stream::iter(event.take_if(|_| !after.is_empty())).then(|event| event);
            let event = event.map_ok(|()| Bytes::new());
            stream::iter([Ok(before)]).chain(event).chain(stream::iter([Ok(after)]))
        });
        Self(Response::from_parts(head, Self::stream(pieces).0.into_body()))
    }
}
