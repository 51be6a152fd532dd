//! A response's body on its way out, as fast as the client's windows allow.

use std::{
    future::poll_fn,
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::StreamExt;
use h2::SendStream;

use crate::message::{body::Body, body_error::BodyError};

/// h2 queues all that it is given. With more at a time, a slow reader would seem to have stalled.
const MAX_PIECE: usize = 256 << 10;

/// The client has reset the stream, or the connection has ended.
#[derive(Clone, Copy, Debug)]
pub(super) struct StreamClosed;

pub(super) struct Outgoing {
    stream: SendStream<Bytes>,
    body: Body,
    /// What is left of the body's latest piece.
    rest: Bytes,
}

impl Outgoing {
    pub(super) fn new(stream: SendStream<Bytes>, body: Body) -> Self {
        Self { stream, body, rest: Bytes::new() }
    }

    /// The body's next piece, unless the client no longer wants it. An empty one is the end.
    pub(super) fn poll_body(
        &mut self,
        cx: &mut Context<'_>,
    ) -> Poll<Result<Result<Bytes, BodyError>, StreamClosed>> {
        if self.rest.is_empty() {
            match self.body.poll_next_unpin(cx) {
                Poll::Ready(Some(Ok(piece))) => self.rest = piece,
                Poll::Ready(Some(Err(error))) => return Poll::Ready(Ok(Err(error))),
                Poll::Ready(None) => {}
                Poll::Pending => return self.stream.poll_reset(cx).map(|_| Err(StreamClosed)),
            }
        }
        Poll::Ready(Ok(Ok(self.rest.split_to(self.rest.len().min(MAX_PIECE)))))
    }

    /// Waits until the client has room. Returns whether the body is complete.
    pub(super) async fn send(&mut self, piece: Bytes) -> Result<bool, StreamClosed> {
        if !piece.is_empty() {
            // More would keep the connection's window from the other streams meanwhile.
            self.stream.reserve_capacity(1);
            while self.stream.capacity() == 0 {
                let granted = poll_fn(|cx| self.stream.poll_capacity(cx)).await;
                granted.and_then(Result::ok).ok_or(StreamClosed)?;
            }
        }
        let is_last = self.rest.is_empty() && self.body.left() == Some(0);
        self.stream.send_data(piece, is_last).map_err(|_| StreamClosed)?;
        Ok(is_last)
    }

    pub(super) fn reset(mut self, reason: h2::Reason) {
        self.stream.send_reset(reason);
    }
}
