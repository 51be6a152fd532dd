//! The one type for message bodies, from whatever source.

use std::{
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::{FutureExt, Stream, StreamExt, TryStreamExt, future, stream};
use http_body::{Frame, SizeHint};
use http_body_util::BodyExt;
use hyper::body::Incoming;
use sync_wrapper::SyncWrapper;

use super::{
    body_error::{BodyError, ClusterFault, SenderFault, root_cause},
    file_body::FilePart,
    socket_body::SocketPart,
};

type Pieces = SyncWrapper<Pin<Box<dyn Stream<Item = Result<Bytes, BodyError>> + Send>>>;

pub(crate) enum Body {
    Whole(Bytes),
    File(Box<FilePart>),
    Socket(Box<SocketPart>),
    /// `left` is the number of bytes to come, if that is known.
    Stream {
        pieces: Pieces,
        left: Option<u64>,
    },
}

/// What is done to the rest of a file or a socket, should that have to become a stream.
#[derive(Default)]
pub(crate) struct Wrapper(Option<Box<dyn FnOnce(Body) -> Body + Send + Sync>>);

impl Wrapper {
    pub(crate) fn new(wrap: impl FnOnce(Body) -> Body + Send + Sync + 'static) -> Self {
        Self(Some(Box::new(wrap)))
    }

    pub(super) fn apply(self, body: Body) -> Body {
        match self.0 {
            Some(wrap) => wrap(body),
            None => body,
        }
    }
}

impl Body {
    pub(crate) const EMPTY: Self = Self::Whole(Bytes::new());

    pub(crate) fn stream(
        pieces: impl Stream<Item = Result<Bytes, BodyError>> + Send + 'static,
        length: Option<u64>,
    ) -> Self {
        Self::Stream { pieces: SyncWrapper::new(Box::pin(pieces)), left: length }
    }

    /// A body that hyper reads from the network.
    pub(crate) fn incoming(body: Incoming) -> Self {
        let length = http_body::Body::size_hint(&body).exact();
        if length == Some(0) {
            return Self::EMPTY;
        }
        let pieces = body.into_data_stream();
        Self::stream(
            pieces.map_err(|error| SenderFault::Connection(root_cause(&error)).into()),
            length,
        )
    }

    /// Fails if a piece takes longer than `max_pause` to come. It keeps `guard` alive.
    pub(crate) fn with_timeout(self, max_pause: Duration, guard: impl Send + 'static) -> Self {
        let length = self.left();
        if length == Some(0) {
            return Self::EMPTY;
        }
        let pieces = stream::try_unfold((self, guard), move |(mut body, guard)| async move {
            let next = tokio::time::timeout(max_pause, body.try_next()).await;
            Ok(next.map_err(|_| BodyError::Stalled)??.map(|piece| (piece, (body, guard))))
        });
        Self::stream(pieces, length)
    }

    pub(crate) fn left(&self) -> Option<u64> {
        match self {
            Self::Whole(bytes) => Some(bytes.len() as u64),
            Self::File(file) => Some(file.left.end - file.left.start),
            Self::Socket(socket) => Some(socket.source.left()),
            Self::Stream { left, .. } => *left,
        }
    }

    /// `length` bytes, or all the rest, from `skip` on.
    pub(crate) fn slice(self, mut skip: u64, length: Option<u64>) -> Self {
        let length = length.or(self.left().map(|left| left.saturating_sub(skip)));
        let pieces = self.and_then(move |piece| {
            let skipped = skip.min(piece.len() as u64);
            skip -= skipped;
            future::ok(piece.slice(skipped as usize..))
        });
        Self::stream(pieces, length)
    }

    /// The whole body, if it has at most `limit` bytes and all of them have come.
    pub(crate) fn if_arrived(&mut self, limit: u64) -> Option<Bytes> {
        let length = self.left().filter(|&length| length <= limit)?;
        let first = match self.next().now_or_never()? {
            None => return Some(Bytes::new()),
            Some(Ok(first)) if first.len() as u64 == length => {
                // Copied, or it would keep its connection's whole buffer alive.
                let whole = Bytes::copy_from_slice(&first);
                *self = Self::Whole(whole.clone());
                return Some(whole);
            }
            Some(first) => first,
        };
        let rest = std::mem::replace(self, Self::EMPTY);
        *self = Self::stream(stream::iter([first]).chain(rest), Some(length));
        None
    }

    /// Waits for at least `least` bytes or the end, and leaves them in the body. `None` if it breaks.
    pub(crate) async fn peek(&mut self, least: usize) -> Option<Bytes> {
        let length = self.left();
        let mut start = BytesMut::new();
        let mut failure = None;
        while start.len() < least && failure.is_none() {
            match self.next().await {
                Some(Ok(piece)) => start.extend_from_slice(&piece),
                Some(Err(broken)) => failure = Some(Err(broken)),
                None => break,
            }
        }
        let start = start.freeze();
        let seen = failure.is_none().then(|| start.clone());
        let rest = std::mem::replace(self, Self::EMPTY);
        *self = Self::stream(Self::Whole(start).chain(stream::iter(failure)).chain(rest), length);
        seen
    }

    /// The whole body if it has at most `limit` bytes. Otherwise, a body with nothing lost.
    pub(crate) async fn gather(mut self, limit: u64) -> Result<Result<Bytes, Self>, BodyError> {
        let length = self.left();
        let mut gathered = BytesMut::new();
        if length.is_some_and(|length| length > limit) {
            return Ok(Err(self));
        }
        while let Some(piece) = self.try_next().await? {
            gathered.extend_from_slice(&piece);
            if gathered.len() as u64 > limit {
                return Ok(Err(Self::stream(Self::Whole(gathered.freeze()).chain(self), length)));
            }
        }
        Ok(Ok(gathered.freeze()))
    }
}

impl<T: Into<Bytes>> From<T> for Body {
    fn from(bytes: T) -> Self {
        Self::Whole(bytes.into())
    }
}

/// No piece is empty, and a body of known length has exactly that length or fails.
impl Stream for Body {
    type Item = Result<Bytes, BodyError>;

    fn poll_next(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let this = self.get_mut();
        let (pieces, left) = match this {
            Self::File(_) | Self::Socket(_) => {
                *this = match std::mem::replace(this, Self::EMPTY) {
                    Self::File(file) => file.into_stream(),
                    Self::Socket(socket) => socket.into_stream(),
                    other => other,
                };
                return this.poll_next_unpin(cx);
            }
            Self::Whole(bytes) => {
                return Poll::Ready((!bytes.is_empty()).then(|| Ok(std::mem::take(bytes))));
            }
            Self::Stream { left: Some(0), .. } => return Poll::Ready(None),
            Self::Stream { pieces, left } => (pieces, left),
        };
        Poll::Ready(loop {
            match (ready!(pieces.get_mut().as_mut().poll_next(cx)), &mut *left) {
                (Some(Ok(piece)), _) if piece.is_empty() => {}
                (Some(Ok(mut piece)), Some(left)) => {
                    piece.truncate(usize::try_from(*left).unwrap_or(usize::MAX));
                    *left -= piece.len() as u64;
                    break Some(Ok(piece));
                }
                (None, Some(_)) => {
                    break Some(Err(ClusterFault::EndedEarly.into()));
                }
                (None, left @ None) => {
                    *left = Some(0);
                    break None;
                }
                (next, _) => break next,
            }
        })
    }
}

impl http_body::Body for Body {
    type Data = Bytes;
    type Error = BodyError;

    fn poll_frame(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        self.poll_next(cx).map_ok(Frame::data)
    }

    fn is_end_stream(&self) -> bool {
        self.left() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        self.left().map(SizeHint::with_exact).unwrap_or_default()
    }
}
