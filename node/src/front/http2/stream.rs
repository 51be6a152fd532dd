//! One request on an HTTP/2 connection, from its head to the end of its response.

use std::{future::poll_fn, pin::pin, sync::Arc, task::Poll, time::Duration};

use bytes::Bytes;
use h2::{Reason, RecvStream, SendStream, server::SendResponse};
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, header, request::Parts};
use tokio::time::timeout;

use super::{outgoing::Outgoing, request};
use crate::{
    base::config::Limits,
    cluster::OpenTransfer,
    front::{dispatch::dispatch, socket::Activity},
    message::{
        body::Body,
        content::{add_missing_date, allows_body},
        interim::{Final, InterimReceiver, Next},
    },
    service::{Client, ClientResponse, Delivery, Pending, Reply, Service},
};

/// A body in memory of up to this size is handed to h2 at once, and needs no task.
const MAX_AT_ONCE: usize = 64 << 10;

/// What the streams of one connection have in common.
#[derive(Clone)]
pub(super) struct Streams {
    service: &'static Service,
    client: Arc<Client>,
    activity: Arc<Activity>,
    body_timeout: Duration,
    idle_timeout: Duration,
}

struct Exchange {
    reply: SendResponse<Bytes>,
    delivery: Delivery,
    is_head: bool,
}

/// A response whose head is out.
struct Transfer {
    outgoing: Outgoing,
    delivery: Delivery,
    _open: Option<OpenTransfer>,
}

impl Streams {
    pub(super) fn new(
        service: &'static Service,
        client: Arc<Client>,
        activity: Arc<Activity>,
        limits: &Limits,
    ) -> Self {
        Self {
            service,
            client,
            activity,
            body_timeout: limits.body_timeout.0,
            idle_timeout: limits.idle_timeout.0,
        }
    }

    /// Never waits. What has to goes on in a task of its own.
    pub(super) fn begin(&self, request: Request<RecvStream>, reply: SendResponse<Bytes>) {
        let (mut head, incoming) = request.into_parts();
        request::join_cookies(&mut head.headers);
        let delivery = Delivery::new(self.service, &self.client, &head);
        let exchange = Exchange { reply, delivery, is_head: head.method == Method::HEAD };
        if incoming.is_end_stream() {
            return self.answer(exchange, head, Body::EMPTY);
        }
        let body = request::body_of(&head, incoming, self.body_timeout);
        if request::may_turn_out_empty(&head, &body) {
            let streams = self.clone();
            tokio::spawn(async move {
                streams.answer(exchange, head, request::unless_empty(body).await);
            });
        } else {
            self.answer(exchange, head, body);
        }
    }

    fn answer(&self, mut exchange: Exchange, head: Parts, body: Body) {
        let owes_continue = request::expects_continue(&head);
        let response = match dispatch(self.service, &self.client, head, body) {
            Reply::Verbatim(hit) => self.service.finish(hit.into_response()),
            Reply::Now(response) => response,
            Reply::Later(pending) => {
                if owes_continue {
                    exchange.inform(StatusCode::CONTINUE, HeaderMap::new());
                }
                tokio::spawn(self.clone().answer_later(exchange, pending));
                return;
            }
        };
        if let Some(transfer) = exchange.respond(response) {
            tokio::spawn(self.clone().send_body(transfer));
        }
    }

    async fn answer_later(self, mut exchange: Exchange, pending: Pending) {
        let working = self.activity.work();
        let Some(response) = exchange.wait_for(pending).await else { return };
        drop(working);
        if let Some(transfer) = exchange.respond(response) {
            self.send_body(transfer).await;
        }
    }

    async fn send_body(self, transfer: Transfer) {
        let Transfer { mut outgoing, mut delivery, _open } = transfer;
        loop {
            // While the body and not the client is waited for, the connection is not idle.
            let mut working = None;
            let next = poll_fn(|cx| {
                let next = outgoing.poll_body(cx);
                if next.is_pending() {
                    working.get_or_insert_with(|| self.activity.work());
                }
                next
            });
            let Ok(next) = next.await else { return };
            drop(working);
            let Ok(piece) = next else {
                // A reset drops what is queued, so the connection first gets a turn to send that.
                tokio::task::yield_now().await;
                return outgoing.reset(Reason::INTERNAL_ERROR);
            };

            delivery.count(piece.len() as u64);
            // Other streams may keep the connection busy, so each has a timeout of its own.
            match timeout(self.idle_timeout, outgoing.send(piece)).await {
                Ok(Ok(false)) => {}
                Ok(Ok(true) | Err(_)) => return,
                Err(_) => return outgoing.reset(Reason::CANCEL),
            }
        }
    }
}

impl Exchange {
    /// `None` if the client resets the stream meanwhile.
    async fn wait_for(&mut self, pending: Pending) -> Option<ClientResponse> {
        let Pending { response, mut interims } = pending;
        let mut response = Final::new(response);
        loop {
            match self.next_unless_reset(&mut interims, &mut response).await? {
                Next::Interim(interim) => self.inform(interim.status, interim.headers),
                Next::Final(response) => return Some(response),
            }
        }
    }

    async fn next_unless_reset<F: Future + Unpin>(
        &mut self,
        interims: &mut InterimReceiver,
        response: &mut Final<F>,
    ) -> Option<Next<F>> {
        let mut next = pin!(interims.next_before(response));
        poll_fn(|cx| match next.as_mut().poll(cx) {
            Poll::Ready(next) => Poll::Ready(Some(next)),
            Poll::Pending => self.reply.poll_reset(cx).map(|_| None),
        })
        .await
    }

    fn inform(&mut self, status: StatusCode, headers: HeaderMap) {
        let mut interim = Response::new(());
        *interim.status_mut() = status;
        *interim.headers_mut() = headers;
        let _ = self.reply.send_informational(interim);
    }

    /// Sends the head, and returns what is left to do.
    fn respond(mut self, response: ClientResponse) -> Option<Transfer> {
        let (mut head, mut body) = response.message.into_parts();
        self.delivery.begin(head.status, response.tier);
        let may_have_body = allows_body(head.status);
        fit_fields(&mut head.headers, body.left(), self.is_head, may_have_body);
        if self.is_head || !may_have_body {
            body = Body::EMPTY;
        }

        let is_empty = body.left() == Some(0);
        let mut stream = self.send_head(Response::from_parts(head, ()), is_empty)?;
        match body {
            _ if is_empty => None,
            Body::Whole(bytes) if bytes.len() <= MAX_AT_ONCE => {
                self.delivery.count(bytes.len() as u64);
                let _ = stream.send_data(bytes, true);
                None
            }
            body => Some(Transfer {
                _open: OpenTransfer::of(body.left()),
                outgoing: Outgoing::new(stream, body),
                delivery: self.delivery,
            }),
        }
    }

    fn send_head(&mut self, head: Response<()>, is_last: bool) -> Option<SendStream<Bytes>> {
        let sent = self.reply.send_response(head, is_last);
        sent.inspect_err(|_| self.reply.send_reset(Reason::INTERNAL_ERROR)).ok()
    }
}

/// As on HTTP/1, the length comes from the body alone, unless the request was a `HEAD`.
fn fit_fields(headers: &mut HeaderMap, length: Option<u64>, is_head: bool, may_have_body: bool) {
    let stated = headers.remove(header::CONTENT_LENGTH).filter(|_| is_head);
    let length = length.filter(|&length| length > 0 || !is_head).map(HeaderValue::from);
    if let Some(length) = stated.or(length).filter(|_| may_have_body) {
        headers.insert(header::CONTENT_LENGTH, length);
    }
    add_missing_date(headers);
}
