//! One HTTP/2 connection to an origin, which many requests share.

use std::{
    future::poll_fn,
    io,
    pin::{Pin, pin},
    sync::Arc,
    task::{Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, stream};
use h2::{
    Reason, RecvStream,
    client::{Builder, ResponseFuture, SendRequest},
};
use http::{Method, Request, Response, StatusCode, Uri, header};
use parking_lot::Mutex;
use shoal_policy::cache::fields;
use tokio::{sync::oneshot, time::timeout};
use tokio_util::task::AbortOnDropHandle;

use super::{
    Failed, Fault,
    connector::{Connected, Link, host_field},
};
use crate::{
    message::{
        body::Body,
        body_error::BodyError,
        http2_body::{Outgoing, poll_piece},
        interim::InterimSender,
    },
    origin::error::{NetworkCause, OriginError},
};

const MAX_STREAMS: usize = 100;
/// About what Linux lets a TCP connection have in flight, so a distant origin is no slower for it.
const STREAM_WINDOW: u32 = 4 << 20;
/// Room for every stream's window, so that bodies which nobody reads hold up no other.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (MAX_STREAMS as u32 + 1);
const MAX_FRAME: u32 = 256 << 10;
const MAX_HEAD: u32 = 400 << 10;
/// A connection on which an answer takes so long may be dead, and gets no further requests.
const SUSPICION: Duration = Duration::from_secs(3);

pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    load: Mutex<Load>,
    pub(super) link: Link,
    pub(super) opened: Instant,
}

struct Load {
    streams: usize,
    /// The streams that bring more than a window's worth.
    large_bodies: usize,
    last_used: Instant,
    is_retired: bool,
}

/// One request's place on a connection, until its response has ended.
pub(super) struct Stream {
    connection: Arc<Connection>,
    is_large: bool,
    /// Since when it has waited for its response.
    unanswered_since: Option<Instant>,
}

impl Connection {
    /// `stream_limit` applies until the origin has stated its own.
    pub(super) async fn start(
        connected: Connected,
        stream_limit: Option<usize>,
    ) -> io::Result<Arc<Self>> {
        let mut builder = Builder::new();
        builder
            .initial_window_size(STREAM_WINDOW)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .initial_max_send_streams(stream_limit.unwrap_or(MAX_STREAMS))
            .max_frame_size(MAX_FRAME)
            .max_header_list_size(MAX_HEAD)
            .enable_push(false);
        let (sender, driver) = builder.handshake(connected.io).await.map_err(io::Error::other)?;
        tokio::spawn(driver);
        let opened = Instant::now();
        let load = Load { streams: 0, large_bodies: 0, last_used: opened, is_retired: false };
        Ok(Arc::new(Self { sender, load: Mutex::new(load), link: connected.link, opened }))
    }

    /// False once it has ended, or the origin has said that it will.
    pub(super) fn is_open(&self) -> bool {
        let has_failed = matches!(self.sender.clone().ready().now_or_never(), Some(Err(_)));
        !has_failed && !self.load.lock().is_retired
    }

    pub(super) fn stream_limit(&self) -> usize {
        self.sender.current_max_send_streams().clamp(1, MAX_STREAMS)
    }

    pub(super) fn has_room(&self) -> bool {
        let limit = self.stream_limit();
        self.load.lock().streams < limit
    }

    pub(super) fn large_bodies(&self) -> usize {
        self.load.lock().large_bodies
    }

    pub(super) fn idle_since(&self) -> Option<Instant> {
        let load = self.load.lock();
        (load.streams == 0).then_some(load.last_used)
    }

    pub(super) fn reserve(self: &Arc<Self>) -> Stream {
        self.load.lock().streams += 1;
        Stream { connection: self.clone(), is_large: false, unanswered_since: Some(Instant::now()) }
    }

    fn retire(&self) {
        self.load.lock().is_retired = true;
    }
}

impl Stream {
    /// `request` has a whole URL. The origin may leave its body untaken for `max_pause`.
    pub(super) async fn send(
        self,
        request: Request<Body>,
        interim: &InterimSender,
        max_pause: Duration,
    ) -> Result<Response<Body>, Failed> {
        let is_head = request.method() == Method::HEAD;
        let (head, body) = split(request)?;
        let has_body = body.left() != Some(0);
        let sent = self.connection.sender.clone().send_request(head, !has_body);
        let (response, outgoing) = sent.map_err(|error| {
            self.connection.retire();
            Failed { fault: Fault::Unprocessed, ..classify(&error) }
        })?;

        let (report, broken) = oneshot::channel();
        let upload = has_body.then(|| {
            AbortOnDropHandle::new(tokio::spawn(upload(
                Outgoing::new(outgoing, body),
                report,
                max_pause,
            )))
        });
        let mut answer = pin!(final_head(response, interim));
        let answer = match timeout(SUSPICION, &mut answer).await {
            Ok(answer) => answer,
            Err(_) => {
                // An upload may rightly take any time. It counts only if it ends with no answer.
                if !has_body {
                    self.connection.retire();
                }
                answer.await
            }
        };
        match answer {
            Ok(response) => {
                // An origin may answer early, and still read on.
                let _ = upload.map(AbortOnDropHandle::detach);
                Ok(self.with_body(response, is_head))
            }
            Err(error) => Err(self.explain(&error, broken)),
        }
    }

    fn explain(&self, error: &h2::Error, mut upload: oneshot::Receiver<BodyError>) -> Failed {
        if let Ok(broken) = upload.try_recv() {
            return Failed { error: OriginError::of_upload(&broken), fault: Fault::Other };
        }
        let failed = classify(error);
        if failed.fault != Fault::Other {
            self.connection.retire();
        }
        failed
    }

    fn with_body(mut self, response: Response<RecvStream>, is_head: bool) -> Response<Body> {
        self.unanswered_since = None;
        let (head, mut incoming) = response.into_parts();
        let has_none =
            is_head || matches!(head.status, StatusCode::NO_CONTENT | StatusCode::NOT_MODIFIED);
        let length = fields::content_length(&head.headers);
        if has_none || length == Some(0) || (length.is_none() && incoming.is_end_stream()) {
            return Response::from_parts(head, Body::EMPTY);
        }
        self.is_large = length.is_some_and(|length| length > STREAM_WINDOW.into());
        self.connection.load.lock().large_bodies += usize::from(self.is_large);

        let mut place = Some(self);
        let mut left = length;
        let pieces = stream::poll_fn(move |cx| {
            let next = ready!(poll_piece(&mut incoming, cx));
            if let (Some(Ok(piece)), Some(left)) = (&next, &mut left) {
                *left = left.saturating_sub(piece.len() as u64);
            }
            place.take_if(|_| next.is_none() || left == Some(0));
            Poll::Ready(next)
        });
        Response::from_parts(head, Body::stream(pieces, length))
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut load = self.connection.load.lock();
        load.streams -= 1;
        load.large_bodies -= usize::from(self.is_large);
        load.last_used = Instant::now();
        load.is_retired |= self.unanswered_since.is_some_and(|since| since.elapsed() > SUSPICION);
    }
}

/// In HTTP/2 the URL's authority stands for `Host` (RFC 9113 §8.3.1).
fn split(request: Request<Body>) -> Result<(Request<()>, Body), Failed> {
    let (mut head, body) = request.into_parts();
    let bad_url = || Failed { error: OriginError::BadUrl, fault: Fault::Other };
    let host = head.headers.remove(header::HOST).or_else(|| host_field(&head.uri));
    let mut url = head.uri.into_parts();
    url.authority =
        Some(host.and_then(|host| host.as_bytes().try_into().ok()).ok_or_else(bad_url)?);
    head.uri = Uri::from_parts(url).map_err(|_| bad_url())?;

    let expects_body = matches!(head.method, Method::POST | Method::PUT | Method::PATCH);
    if let Some(length) = body.left().filter(|&length| length > 0 || expects_body) {
        head.headers.insert(header::CONTENT_LENGTH, length.into());
    }
    Ok((Request::from_parts(head, ()), body))
}

async fn final_head(
    mut response: ResponseFuture,
    interim: &InterimSender,
) -> Result<Response<RecvStream>, h2::Error> {
    poll_fn(|cx| {
        while let Some(hint) = ready!(response.poll_informational(cx)).transpose()? {
            interim.send(hint.status(), hint.headers());
        }
        Pin::new(&mut response).poll(cx)
    })
    .await
}

async fn upload(mut outgoing: Outgoing, broken: oneshot::Sender<BodyError>, max_pause: Duration) {
    while let Ok(next) = poll_fn(|cx| outgoing.poll_body(cx)).await {
        match next {
            Ok(piece) => {
                if !matches!(timeout(max_pause, outgoing.send(piece)).await, Ok(Ok(false))) {
                    return;
                }
            }
            Err(error) => {
                let _ = broken.send(error);
                return outgoing.reset(Reason::CANCEL);
            }
        }
    }
}

fn classify(error: &h2::Error) -> Failed {
    let fault = match error.reason().filter(|_| error.is_remote()) {
        Some(Reason::HTTP_1_1_REQUIRED) => Fault::NeedsHttp1,
        Some(Reason::REFUSED_STREAM) => Fault::Unprocessed,
        // Only streams beyond the last that a graceful GOAWAY names end with it as their error.
        Some(Reason::NO_ERROR) if error.is_go_away() => Fault::Unprocessed,
        _ if error.is_io() || error.is_go_away() => Fault::ConnectionLost,
        _ => Fault::Other,
    };
    let cause = NetworkCause::of(error);
    let is_malformed = error.is_library();
    let error =
        if is_malformed { OriginError::Malformed(cause) } else { OriginError::Closed(cause) };
    Failed { error, fault }
}
