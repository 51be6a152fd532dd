//! Informational responses (RFC 9110 §15.2) on their way from an origin to one client.
//!
//! They are hints. None is stored or shared, and those that a client is too slow for are dropped.

use std::task::{Context, Poll};

use http::{HeaderMap, StatusCode};
use shoal_policy::cache::fields;
use tokio::sync::mpsc;

const QUEUED: usize = 8;

pub(crate) struct Interim {
    pub(crate) status: StatusCode,
    pub(crate) headers: HeaderMap,
}

/// The default is for a request whose client takes none.
#[derive(Clone, Default)]
pub(crate) struct InterimSender(Option<mpsc::Sender<Box<Interim>>>);

#[derive(Default)]
pub(crate) struct InterimReceiver(Option<mpsc::Receiver<Box<Interim>>>);

pub(crate) fn channel() -> (InterimSender, InterimReceiver) {
    let (sender, receiver) = mpsc::channel(QUEUED);
    (InterimSender(Some(sender)), InterimReceiver(Some(receiver)))
}

impl InterimSender {
    pub(crate) fn is_wanted(&self) -> bool {
        self.0.is_some()
    }

    /// 100 and 101 concern one connection, and are not passed on.
    pub(crate) fn send(&self, status: StatusCode, headers: &HeaderMap) {
        let Some(sender) = self.0.as_ref().filter(|_| matches!(status.as_u16(), 102..200)) else {
            return;
        };
        let mut headers = headers.clone();
        fields::remove_hop_by_hop(&mut headers);
        headers.remove(http::header::CONTENT_LENGTH);
        let _ = sender.try_send(Box::new(Interim { status, headers }));
    }
}

impl InterimReceiver {
    /// Stays pending once no more can come.
    pub(crate) fn poll_next(&mut self, cx: &mut Context<'_>) -> Poll<Box<Interim>> {
        match self.0.as_mut().map(|receiver| receiver.poll_recv(cx)) {
            Some(Poll::Ready(Some(interim))) => Poll::Ready(interim),
            _ => Poll::Pending,
        }
    }

    /// The next one, or else the result of `work`. All that `work` has sent come before its result.
    pub(crate) async fn next_before<F: Future + Unpin>(&mut self, work: &mut Final<F>) -> Next<F> {
        std::future::poll_fn(|cx| {
            if work.result.is_none()
                && let Poll::Ready(result) = std::pin::Pin::new(&mut work.future).poll(cx)
            {
                work.result = Some(result);
            }
            match self.poll_next(cx) {
                Poll::Ready(interim) => Poll::Ready(Next::Interim(interim)),
                Poll::Pending => {
                    work.result.take().map(Next::Final).map_or(Poll::Pending, Poll::Ready)
                }
            }
        })
        .await
    }
}

/// The work that ends with a request's final response.
pub(crate) struct Final<F: Future> {
    future: F,
    result: Option<F::Output>,
}

pub(crate) enum Next<F: Future> {
    Interim(Box<Interim>),
    Final(F::Output),
}

impl<F: Future> Final<F> {
    pub(crate) fn new(future: F) -> Self {
        Self { future, result: None }
    }
}
