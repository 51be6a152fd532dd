//! Bodies on an HTTP/2 stream, for clients and for origins alike.

use std::{
    future::poll_fn,
    task::{Context, Poll, ready},
};

use bytes::Bytes;
use futures_util::StreamExt;
use h2::{RecvStream, SendStream};

use super::{
    body::Body,
    body_error::{BodyError, SenderFault},
};

/// h2 queues all that it is given. With more at a time, a slow reader would seem to have stalled.
const MAX_PIECE: usize = 256 << 10;

/// The other side has reset the stream, or the connection has ended.
#[derive(Clone, Copy, Debug)]
pub(crate) struct StreamClosed;

/// The next piece of an incoming body. The sender is granted room for as much again.
///
/// A reset is an error whatever its code, or a body of unknown length could pass for complete.
pub(crate) fn poll_piece(
    stream: &mut RecvStream,
    cx: &mut Context<'_>,
) -> Poll<Option<Result<Bytes, BodyError>>> {
    Poll::Ready(match ready!(stream.poll_data(cx)) {
        Some(Ok(piece)) => {
            let _ = stream.flow_control().release_capacity(piece.len());
            Some(Ok(piece))
        }
        Some(Err(error)) => Some(Err(SenderFault::Connection(error.to_string()).into())),
        None => None,
    })
}

/// A body on its way out.
pub(crate) struct Outgoing {
    stream: SendStream<Bytes>,
    body: Body,
    /// What is left of the body's latest piece.
    rest: Bytes,
}

impl Outgoing {
    pub(crate) fn new(stream: SendStream<Bytes>, body: Body) -> Self {
        Self { stream, body, rest: Bytes::new() }
    }

    /// The body's next piece, unless the other side no longer wants it. An empty one is the end.
    pub(crate) fn poll_body(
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

    /// Waits until the other side has room. Returns whether the body is complete.
    pub(crate) async fn send(&mut self, piece: Bytes) -> Result<bool, StreamClosed> {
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

    pub(crate) fn reset(mut self, reason: h2::Reason) {
        self.stream.send_reset(reason);
    }
}
