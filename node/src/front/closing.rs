//! How a connection hears that the node is stopping.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    sync::atomic::Ordering::Relaxed,
    task::Poll,
    time::Duration,
};

use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::node::Node;

/// At a stop, how long an idle connection stays open for a request that is already on its way.
const LAST_CALL: Duration = Duration::from_millis(250);

/// For one task.
pub(super) struct StopSignal {
    node: &'static Node,
    signal: Pin<Box<WaitForCancellationFutureOwned>>,
    is_registered: bool,
}

impl StopSignal {
    pub(super) fn new(node: &'static Node, token: CancellationToken) -> Self {
        Self { node, signal: Box::pin(token.cancelled_owned()), is_registered: false }
    }

    /// `None` if the node is stopping, and the work has not ended soon after.
    pub(super) async fn unless<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        // The signal is polled only when it may be ready: that takes a lock, and this runs often.
        let done = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(done) => Poll::Ready(Some(done)),
            Poll::Pending if self.is_registered && !self.node.is_stopping.load(Relaxed) => {
                Poll::Pending
            }
            Poll::Pending => {
                self.is_registered = true;
                self.signal.as_mut().poll(cx).map(|()| None)
            }
        });
        match done.await {
            None => Box::pin(timeout(LAST_CALL, work)).await.ok(),
            done => done,
        }
    }
}
