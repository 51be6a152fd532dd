//! A body that arrives on a socket with no framing, so that it can be spliced to another.

use futures_util::future::BoxFuture;

use super::body::{Body, Wrapper};
use crate::base::zero_copy::Pipe;

pub(crate) trait SocketSource: Send + Sync {
    /// The bytes that have not been taken from the socket.
    fn left(&self) -> u64;

    /// Moves the next bytes into a pipe, which the caller must empty, and says how many they are.
    ///
    /// After `None`, the stream has the rest, or the error.
    fn splice(&mut self) -> BoxFuture<'_, Option<(&mut Pipe, u64)>>;

    fn into_stream(self: Box<Self>) -> Body;
}

/// A plain socket may send it with `splice`; anybody else gets a stream.
pub(crate) struct SocketPart {
    pub(crate) source: Box<dyn SocketSource>,
    /// The sender has it whole, so it has matched any digest.
    pub(crate) is_stored: bool,
    pub(crate) wrapper: Wrapper,
    /// Says when the wrapper has work to do although nothing has failed.
    pub(crate) needs_stream: Option<Box<dyn Fn() -> bool + Send + Sync>>,
}

impl SocketPart {
    /// See [`SocketSource::splice`].
    pub(crate) async fn splice(&mut self) -> Option<(&mut Pipe, u64)> {
        if self.needs_stream.as_ref().is_some_and(|needs_stream| needs_stream()) {
            return None;
        }
        self.source.splice().await
    }

    pub(super) fn into_stream(self) -> Body {
        self.wrapper.apply(self.source.into_stream())
    }
}
