//! Request bodies for more than one attempt.

use std::{
    sync::Arc,
    task::Poll,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;

use crate::message::{body::Body, body_error::ClusterFault};

/// A request body that can be offered again, unless some of it has been streamed.
pub(super) enum ReplayableBody {
    Whole(bytes::Bytes),
    Stream(Arc<Mutex<Streamed>>),
}

pub(super) struct Streamed {
    body: Body,
    /// When it last yielded a piece.
    moved: Option<Instant>,
    /// Counts the attempts. Only the latest may read.
    attempt: u32,
}

impl ReplayableBody {
    pub(super) fn new(body: Body) -> Self {
        match body {
            Body::Whole(bytes) => Self::Whole(bytes),
            body => Self::Stream(Arc::new(Mutex::new(Streamed { body, moved: None, attempt: 0 }))),
        }
    }

    pub(super) fn body(&self) -> Body {
        let shared = match self {
            Self::Whole(bytes) => return Body::Whole(bytes.clone()),
            Self::Stream(shared) => shared.clone(),
        };
        let length = shared.lock().body.left();
        let attempt = shared.lock().attempt;
        let pieces = stream::poll_fn(move |cx| {
            let mut streamed = shared.lock();
            if streamed.attempt != attempt {
                return Poll::Ready(Some(Err(ClusterFault::Abandoned.into())));
            }
            let polled = streamed.body.poll_next_unpin(cx);
            if polled.is_ready() {
                streamed.moved = Some(Instant::now());
            }
            polled
        });
        Body::stream(pieces, length)
    }

    /// Takes the body back from the last attempt, if that has read none of it.
    ///
    /// That attempt's task may still be running. If it took a piece now, the next would lack its start.
    pub(super) fn take_back(&self) -> bool {
        let Self::Stream(shared) = self else { return true };
        let mut streamed = shared.lock();
        let is_untouched = streamed.moved.is_none();
        streamed.attempt += u32::from(is_untouched);
        is_untouched
    }

    pub(super) fn moved_within(&self, span: Duration) -> bool {
        let Self::Stream(shared) = self else { return false };
        shared.lock().moved.is_some_and(|at| at.elapsed() < span)
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn an_attempt_that_was_given_up_gets_no_piece() {
        let replayable = ReplayableBody::new(Body::from("data").slice(0, None));
        let mut first = replayable.body();
        assert!(replayable.take_back());
        assert!(first.next().now_or_never().unwrap().unwrap().is_err());

        assert_eq!(replayable.body().next().now_or_never().unwrap().unwrap().unwrap(), "data");
        assert!(!replayable.take_back());
    }
}
