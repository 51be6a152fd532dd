//! Request bodies for more than one attempt.

use std::{
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::message::body::Body;

/// A request body that can be offered again, unless some of it has been streamed.
pub(super) enum ReplayableBody {
    Whole(bytes::Bytes),
    /// With the time at which it last yielded a piece.
    Stream(Arc<Mutex<(Body, Option<Instant>)>>),
}

impl ReplayableBody {
    pub(super) fn new(body: Body) -> Self {
        match body {
            Body::Whole(bytes) => Self::Whole(bytes),
            stream => Self::Stream(Arc::new(Mutex::new((stream, None)))),
        }
    }

    pub(super) fn body(&self) -> Body {
        let shared = match self {
            Self::Whole(bytes) => return Body::Whole(bytes.clone()),
            Self::Stream(shared) => shared.clone(),
        };
        let length = shared.lock().0.left();
        let pieces = stream::poll_fn(move |cx| {
            let (body, moved) = &mut *shared.lock();
            let polled = body.poll_next_unpin(cx);
            if matches!(polled, Poll::Ready(_)) {
                *moved = Some(Instant::now());
            }
            polled
        });
        Body::stream(pieces, length)
    }

    pub(super) fn can_repeat(&self) -> bool {
        !self.moved_within(Duration::MAX)
    }

    pub(super) fn moved_within(&self, span: Duration) -> bool {
        matches!(self, Self::Stream(shared) if shared.lock().1.is_some_and(|at| at.elapsed() < span))
    }
}
