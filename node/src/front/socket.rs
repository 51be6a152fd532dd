//! A client's connection, with the timeouts and the checks that hyper does not have.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use http::StatusCode;
use shoal_api::ByteSize;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::{Instant, Sleep, sleep},
};

use super::{
    framing::{Bounds, Fault, Framing},
    sendfile::Loans,
};
use crate::{config::Limits, metrics::METRICS, refusal::Refusal};

/// A write this small may be only an HTTP/2 ping, which is no sign that the client reads.
const TRIVIAL: usize = 32;

/// What a connection's requests tell its socket.
#[derive(Default)]
pub(super) struct Activity {
    /// Requests for which the client is waiting on Shoal.
    working: AtomicUsize,
    /// The connection no longer carries HTTP.
    pub(super) upgraded: AtomicBool,
    /// A response that only the connection's end delimits has broken off.
    pub(super) must_reset: AtomicBool,
    pub(super) loans: Loans,
}

/// While one exists, the connection does not count as idle.
pub(super) struct Working(Arc<Activity>);

/// A client's connection, with or without TLS.
pub(super) trait Wire: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    /// The socket, if bytes go to it as they are.
    fn plain(&self) -> Option<&TcpStream>;
}

impl Wire for TcpStream {
    fn plain(&self) -> Option<&TcpStream> {
        Some(self)
    }
}

/// Any other stream of bytes.
pub(super) trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

impl Wire for Box<dyn Duplex> {
    fn plain(&self) -> Option<&TcpStream> {
        None
    }
}

pub(super) struct Socket<T> {
    pub(super) io: T,
    /// Set if the client must be refused, which the connection's owner does once hyper has let go.
    pub(super) refusal: Option<Refusal>,
    activity: Arc<Activity>,
    framing: Framing,
    bounds: Bounds,
    header_timeout: Duration,
    idle_timeout: Duration,
    head_began: Option<Instant>,
    /// Progress is noted by a flag and timed by the timer, so that requests never read a clock.
    progressed: bool,
    last_progress: Instant,
    timer: Pin<Box<Sleep>>,
}

impl Activity {
    pub(super) fn work(self: &Arc<Self>) -> Working {
        self.working.fetch_add(1, Relaxed);
        Working(self.clone())
    }
}

impl Drop for Working {
    fn drop(&mut self) {
        self.0.working.fetch_sub(1, Relaxed);
    }
}

impl<T> Socket<T> {
    pub(super) fn new(io: T, activity: Arc<Activity>, limits: &Limits) -> Self {
        let bounds = Bounds {
            target: limits.url_length.0 as usize,
            head: limits.header_size.0 as usize,
            fields: limits.header_count.get().into(),
        };
        Self {
            io,
            refusal: None,
            activity,
            framing: Framing::new(bounds),
            bounds,
            header_timeout: limits.header_timeout.0,
            idle_timeout: limits.idle_timeout.0,
            head_began: None,
            progressed: false,
            last_progress: Instant::now(),
            timer: Box::pin(sleep(limits.idle_timeout.0 / 4)),
        }
    }

    fn follow(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.activity.upgraded.load(Relaxed) {
            self.framing.stop_following();
        }
        let too_large = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
        let size = |bytes: usize| ByteSize(bytes as u64);
        let Bounds { target, head, fields } = self.bounds;
        let refusal = match self.framing.follow(bytes) {
            Ok(()) if !self.framing.is_in_head() => {
                self.head_began = None;
                return Ok(());
            }
            Ok(()) => {
                let due = *self.head_began.get_or_insert_with(Instant::now) + self.header_timeout;
                if due < self.timer.deadline() {
                    self.timer.as_mut().reset(due);
                }
                return Ok(());
            }
            Err(Fault::TargetTooLong) => {
                Refusal::limit(StatusCode::URI_TOO_LONG, "url_length", size(target))
            }
            Err(Fault::HeadTooLarge) => Refusal::limit(too_large, "header_size", size(head)),
            Err(Fault::TooManyFields) => Refusal::limit(too_large, "header_count", fields),
            Err(Fault::Ambiguous) => Refusal::new(
                StatusCode::BAD_REQUEST,
                "the framing is ambiguous: send one Content-Length, or Transfer-Encoding: chunked alone",
            ),
        };
        Err(self.refuse(refusal))
    }

    fn refuse(&mut self, refusal: Refusal) -> io::Error {
        METRICS.refused.add(1);
        self.refusal = Some(refusal);
        io::ErrorKind::InvalidData.into()
    }

    /// Called when the socket is not ready. Fails once the client has taken too long.
    fn wait<R>(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<R>> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            // A head that is sent ahead is not read until the response before it has been written.
            if self.activity.working.load(Relaxed) > 0 || std::mem::take(&mut self.progressed) {
                self.last_progress = now;
            }
            let head_due = self.head_began.map(|began| began + self.header_timeout);
            if head_due.is_some_and(|due| now >= due) && self.activity.working.load(Relaxed) == 0 {
                let timeout = shoal_api::Span(self.header_timeout);
                let refusal =
                    Refusal::limit(StatusCode::REQUEST_TIMEOUT, "header_timeout", timeout);
                return Poll::Ready(Err(self.refuse(refusal)));
            } else if now >= self.last_progress + self.idle_timeout {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            let next = now + self.idle_timeout / 4;
            self.timer
                .as_mut()
                .reset(head_due.filter(|&due| due > now).map_or(next, |due| due.min(next)));
        }
    }

    fn wrote(
        &mut self,
        cx: &mut Context<'_>,
        result: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.progressed |= matches!(result, Poll::Ready(Ok(written)) if written > TRIVIAL);
        if result.is_pending() { self.wait(cx) } else { result }
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Socket<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let (this, before) = (self.get_mut(), buffer.filled().len());
        if this.refusal.is_some() {
            return Poll::Ready(Err(io::ErrorKind::InvalidData.into()));
        }
        match Pin::new(&mut this.io).poll_read(cx, buffer)? {
            Poll::Ready(()) => Poll::Ready(this.follow(&buffer.filled()[before..])),
            Poll::Pending => this.wait(cx),
        }
    }
}

impl<T: Wire> AsyncWrite for Socket<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let lent = self.io.plain().and_then(|tcp| self.activity.loans.poll_write(cx, tcp, slices));
        let result = lent.unwrap_or_else(|| Pin::new(&mut self.io).poll_write_vectored(cx, slices));
        self.wrote(cx, result)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.io).poll_flush(cx);
        if result.is_pending() { self.wait(cx) } else { result }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        if self.refusal.is_some() {
            return Poll::Ready(Ok(()));
        }
        let result = Pin::new(&mut self.io).poll_shutdown(cx);
        if result.is_pending() { self.wait(cx) } else { result }
    }
}
