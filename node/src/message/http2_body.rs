//! Reading a body from an HTTP/2 stream, be it a client's or an origin's.

use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::RecvStream;

use super::body_error::{BodyError, SenderFault};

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
