//! One HTTP/2 connection to an origin, which many reads share.
//!
//! Informational responses are dropped. Origins send them over HTTP/2 alone because some HTTP/1.1
//! clients cannot take them, and those may be Shoal's clients.

use std::{
    future::poll_fn,
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::FutureExt;
use h2::{
    Ping, PingPong, Reason, RecvStream,
    client::{Builder, SendRequest},
};
use http::{Method, Request, Response, Uri, header};
use parking_lot::Mutex;
use shoal_policy::cache::fields;
use tokio::time::{sleep, timeout};

use super::{
    Failed, Fault,
    connector::{Connected, Link, host_field},
};
use crate::{
    message::{body::Body, body_error::BodyError, content::allows_body, http2_body::poll_piece},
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
/// If it then leaves a PING unanswered for so long, its requests are sent again on another.
const PING_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct Connection {
    sender: SendRequest<Bytes>,
    load: Mutex<Load>,
    pinger: tokio::sync::Mutex<Pinger>,
    /// The pieces of bodies that have been read. The answer to a PING may be stuck behind them.
    pieces: AtomicU64,
    pub(super) link: Link,
    pub(super) opened: Instant,
}

struct Pinger {
    /// `None` once a PING has gone unanswered.
    pings: Option<PingPong>,
    answered: Instant,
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
}

/// A response's body.
struct Incoming {
    frames: RecvStream,
    place: Stream,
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
        let (sender, mut driver) =
            builder.handshake(connected.io).await.map_err(io::Error::other)?;
        let opened = Instant::now();
        let pinger = Pinger { pings: driver.ping_pong(), answered: opened }.into();
        tokio::spawn(driver);
        let load = Load { streams: 0, large_bodies: 0, last_used: opened, is_retired: false };
        Ok(Arc::new(Self {
            sender,
            load: Mutex::new(load),
            pinger,
            pieces: 0.into(),
            link: connected.link,
            opened,
        }))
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
        Stream { connection: self.clone(), is_large: false }
    }

    fn retire(&self) {
        self.load.lock().is_retired = true;
    }

    /// Returns only if the connection is dead, as when a NAT has forgotten it. One that `is_new`
    /// is taken to have a busy origin instead.
    async fn silence(&self, is_new: bool) {
        let sent = Instant::now();
        sleep(SUSPICION).await;
        self.retire();
        let pieces = self.pieces.load(Relaxed);
        if is_new || self.has_answered_since(sent).await || self.pieces.load(Relaxed) > pieces {
            std::future::pending().await
        }
    }

    /// One PING does for all the requests that wait.
    async fn has_answered_since(&self, since: Instant) -> bool {
        let mut pinger = self.pinger.lock().await;
        if pinger.answered > since {
            return true;
        }
        let Some(pings) = &mut pinger.pings else { return false };
        // This fails if a request that has been answered since has left its PING under way.
        let _ = pings.send_ping(Ping::opaque());
        match timeout(PING_TIMEOUT, poll_fn(|cx| pings.poll_pong(cx))).await {
            Ok(Ok(_)) => pinger.answered = Instant::now(),
            Ok(Err(_)) | Err(_) => pinger.pings = None,
        }
        pinger.pings.is_some()
    }
}

impl Stream {
    /// `request` has a whole URL, and its body is in memory.
    pub(super) async fn send(
        self,
        request: Request<Body>,
        is_new: bool,
    ) -> Result<Response<Body>, Failed> {
        let is_head = request.method() == Method::HEAD;
        let (head, body) = split(request)?;
        let sent = self.connection.sender.clone().send_request(head, body.is_empty());
        let (response, mut outgoing) = sent.map_err(|error| {
            self.connection.retire();
            Failed { fault: Fault::Unprocessed, ..classify(&error) }
        })?;
        if !body.is_empty() {
            // If the stream has failed, its response says why.
            let _ = outgoing.send_data(body, true);
        }

        let answer = tokio::select! {
            biased;
            answer = response => answer,
            () = self.connection.silence(is_new) => {
                let cause = NetworkCause::of(&io::Error::other("the connection has gone silent"));
                let error = OriginError::Closed(cause);
                return Err(Failed { error, fault: Fault::ConnectionLost });
            }
        };
        match answer.map_err(|error| classify(&error)) {
            Ok(response) => Ok(self.with_body(response, is_head)),
            Err(failed) => {
                if failed.fault != Fault::Other {
                    self.connection.retire();
                }
                Err(failed)
            }
        }
    }

    fn with_body(mut self, response: Response<RecvStream>, is_head: bool) -> Response<Body> {
        let (head, frames) = response.into_parts();
        let has_none = is_head || !allows_body(head.status);
        let length = fields::content_length(&head.headers);
        if has_none || length == Some(0) || (length.is_none() && frames.is_end_stream()) {
            return Response::from_parts(head, Body::EMPTY);
        }
        self.is_large = length.is_some_and(|length| length > STREAM_WINDOW.into());
        self.connection.load.lock().large_bodies += usize::from(self.is_large);
        let incoming = Incoming { frames, place: self };
        Response::from_parts(head, Body::stream(incoming, length))
    }
}

impl futures_util::Stream for Incoming {
    type Item = Result<Bytes, BodyError>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        let piece = ready!(poll_piece(&mut self.frames, cx));
        self.place.connection.pieces.fetch_add(1, Relaxed);
        Poll::Ready(piece)
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let mut load = self.connection.load.lock();
        load.streams -= 1;
        load.large_bodies -= usize::from(self.is_large);
        load.last_used = Instant::now();
    }
}

/// In HTTP/2 the URL's authority stands for `Host` (RFC 9113 §8.3.1).
fn split(request: Request<Body>) -> Result<(Request<()>, Bytes), Failed> {
    let (mut head, body) = request.into_parts();
    let bad_url = || Failed { error: OriginError::BadUrl, fault: Fault::Other };
    let host = head.headers.remove(header::HOST).or_else(|| host_field(&head.uri));
    let mut url = head.uri.into_parts();
    url.authority =
        Some(host.and_then(|host| host.as_bytes().try_into().ok()).ok_or_else(bad_url)?);
    head.uri = Uri::from_parts(url).map_err(|_| bad_url())?;

    // A request with any other body has no route that may use HTTP/2.
    let Body::Whole(body) = body else {
        return Err(Failed { error: OriginError::BadUrl, fault: Fault::NeedsHttp1 });
    };
    if !body.is_empty() || head.method == Method::POST {
        head.headers.insert(header::CONTENT_LENGTH, body.len().into());
    }
    Ok((Request::from_parts(head, ()), body))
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
    let mut cause = NetworkCause::of(error);
    if error.is_go_away() && fault == Fault::Unprocessed {
        cause.text = "it closed the connection before it took the request".to_owned();
    }
    let is_malformed = error.is_library();
    let error =
        if is_malformed { OriginError::Malformed(cause) } else { OriginError::Closed(cause) };
    Failed { error, fault }
}
