//! A response on its way to the client, counted as it goes.

use std::{
    pin::Pin,
    sync::{Arc, atomic::Ordering::Relaxed},
    task::{Context, Poll},
};

use bytes::Bytes;
use futures_util::StreamExt;
use http::{HeaderValue, Response, Version, header, request::Parts};
use http_body::{Frame, SizeHint};

use super::{access_log::Line, listener::Client, socket::Working};
use crate::{
    body::{Body, Broken},
    crowd::OpenTransfer,
    metrics::{METRICS, Tier},
    node::Node,
};

/// What must be kept of a request until its response has been sent.
pub(super) struct Delivery {
    node: &'static Node,
    client: Arc<Client>,
    version: Version,
    line: Option<Box<Line>>,
}

pub(super) struct Outgoing {
    body: Body,
    tier: Tier,
    delivery: Delivery,
    /// Held while the body, and not the client, is what is being waited for.
    working: Option<Working>,
    /// A failure is held back for one turn, in which hyper sends what came before it.
    broken: Option<Broken>,
    _load: Option<OpenTransfer>,
}

impl Delivery {
    pub(super) fn new(node: &'static Node, client: &Arc<Client>, head: &Parts) -> Self {
        let line =
            node.access_log.begin(head, || client.origin(&node.settings.load(), &head.headers));
        Self { node, client: client.clone(), version: head.version, line }
    }

    pub(super) fn of(mut self, mut response: Response<Body>, tier: Tier) -> Response<Outgoing> {
        METRICS.requests.add(tier, 1);
        METRICS.responses.add(response.status().into(), 1);
        if let Some(line) = &mut self.line {
            (line.status, line.tier) = (response.status(), tier);
        }
        // The origin may have spoken another version.
        *response.version_mut() = Version::HTTP_11;
        if self.node.is_stopping.load(Relaxed) && self.version != Version::HTTP_2 {
            response
                .headers_mut()
                .entry(header::CONNECTION)
                .or_insert(HeaderValue::from_static("close"));
        }
        response.map(|body| Outgoing {
            _load: OpenTransfer::of(body.left()),
            body,
            tier,
            delivery: self,
            working: None,
            broken: None,
        })
    }
}

impl Outgoing {
    fn poll_piece(&mut self, cx: &mut Context<'_>) -> Poll<Option<Result<Bytes, Broken>>> {
        let loans = &self.delivery.client.activity.loans;
        if let Body::File(file) = &mut self.body
            && loans.are_allowed()
            && let Some((file, range)) = file.take_ready()
        {
            return Poll::Ready(Some(Ok(loans.lend(file, range))));
        }
        self.body.poll_next_unpin(cx)
    }
}

impl http_body::Body for Outgoing {
    type Data = Bytes;
    type Error = Broken;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Broken>>> {
        if let Some(broken) = self.broken.take() {
            return Poll::Ready(Some(Err(broken)));
        }
        let Poll::Ready(next) = self.poll_piece(cx) else {
            if self.working.is_none() {
                self.working = Some(self.delivery.client.activity.work());
            }
            return Poll::Pending;
        };
        self.working = None;
        match next.transpose() {
            Ok(piece) => {
                let length = piece.as_ref().map_or(0, |piece| piece.len() as u64);
                METRICS.served_bytes.add(self.tier, length);
                self.delivery.line.iter_mut().for_each(|line| line.bytes += length);
                Poll::Ready(piece.map(|piece| Ok(Frame::data(piece))))
            }
            Err(broken) => {
                let ends_with_connection =
                    self.delivery.version == Version::HTTP_10 && self.body.left().is_none();
                self.delivery.client.activity.must_reset.store(ends_with_connection, Relaxed);
                self.broken = Some(broken);
                cx.waker().wake_by_ref();
                Poll::Pending
            }
        }
    }

    fn is_end_stream(&self) -> bool {
        self.body.left() == Some(0)
    }

    fn size_hint(&self) -> SizeHint {
        http_body::Body::size_hint(&self.body)
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(line) = self.line.take() {
            self.node.access_log.end(line);
        }
    }
}
