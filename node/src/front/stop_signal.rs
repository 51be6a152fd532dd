//! How a connection hears that the node is stopping.

use std::{
    future::poll_fn,
    pin::{Pin, pin},
    task::Poll,
    time::Duration,
};

use tokio::time::timeout;
use tokio_util::sync::{CancellationToken, WaitForCancellationFutureOwned};

use crate::base::lifecycle::Lifecycle;

/// At a stop, how long an idle connection stays open for a request that is already on its way.
pub(super) const GRACE: Duration = Duration::from_millis(250);

/// For one task.
pub(super) struct StopSignal {
    lifecycle: &'static Lifecycle,
    signal: Pin<Box<WaitForCancellationFutureOwned>>,
    is_registered: bool,
}

impl StopSignal {
    pub(super) fn new(lifecycle: &'static Lifecycle, token: CancellationToken) -> Self {
        Self { lifecycle, signal: Box::pin(token.cancelled_owned()), is_registered: false }
    }

    /// `None` if the node is stopping, and the work has not ended soon after.
    pub(super) async fn unless<T>(&mut self, work: impl Future<Output = T>) -> Option<T> {
        let mut work = pin!(work);
        // The signal is polled only when it may be ready: that takes a lock, and this runs often.
        let done = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(done) => Poll::Ready(Some(done)),
            Poll::Pending if self.is_registered && !self.lifecycle.is_stopping() => Poll::Pending,
            Poll::Pending => {
                self.is_registered = true;
                self.signal.as_mut().poll(cx).map(|()| None)
            }
        });
        match done.await {
            None => Box::pin(timeout(GRACE, work)).await.ok(),
            done => done,
        }
    }
}
