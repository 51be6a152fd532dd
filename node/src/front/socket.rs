//! A client's connection, which fails once it has been idle for too long.

use std::{
    io,
    io::IoSlice,
    ops::Range,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    task::{Context, Poll, ready},
    time::Duration,
};

use shoal_storage::{BodyReader, CHUNK};
use socket2::SockRef;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep},
};

use super::plain::PlainStream;
use crate::base::{
    tcp::{ByteStream, UNSENT},
    zero_copy::{Pipe, poll_send_file},
};

/// A write this small may be only an HTTP/2 ping, which is no sign that the client reads.
const TRIVIAL: usize = 32;

/// What a connection's requests tell its socket.
#[derive(Default)]
pub(super) struct Activity {
    /// Requests for which the client is waiting on Shoal.
    working: AtomicUsize,
}

/// While one exists, the connection does not count as idle.
pub(super) struct Working(Arc<Activity>);

/// A client's connection, with or without TLS.
pub(super) trait ClientStream: AsyncRead + AsyncWrite + Unpin + Send + 'static {
    /// The socket, if bytes go to it as they are.
    fn plain(&mut self) -> Option<&mut PlainStream>;
}

impl ClientStream for PlainStream {
    fn plain(&mut self) -> Option<&mut PlainStream> {
        Some(self)
    }
}

impl ClientStream for Box<dyn ByteStream> {
    fn plain(&mut self) -> Option<&mut PlainStream> {
        None
    }
}

pub(super) struct Socket<T> {
    io: T,
    activity: Arc<Activity>,
    idle_timeout: Duration,
    /// Progress is noted by a flag and timed by the timer, so that requests never read a clock.
    progressed: bool,
    last_progress: Instant,
    timer: Pin<Box<Sleep>>,
    /// The limit on unsent bytes is lifted.
    is_unbounded: bool,
    times_reads: bool,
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

impl<T: ClientStream> Socket<T> {
    pub(super) fn new(io: T, activity: Arc<Activity>, idle_timeout: Duration) -> Self {
        Self {
            io,
            activity,
            idle_timeout,
            progressed: false,
            last_progress: Instant::now(),
            timer: Box::pin(sleep(idle_timeout / 4)),
            is_unbounded: false,
            times_reads: true,
        }
    }

    /// For an owner that calls [`Self::poll_timeout`] itself, to say goodbye before it closes.
    pub(super) fn with_untimed_reads(self) -> Self {
        Self { times_reads: false, ..self }
    }

    pub(super) fn into_inner(self) -> T {
        self.io
    }

    /// With TLS, the lack of a close_notify says the same.
    pub(super) fn reset_on_close(&mut self) {
        self.set_option(|socket| socket.set_linger(Some(Duration::ZERO)));
    }

    pub(super) fn sends_files(&mut self) -> bool {
        self.io.plain().is_some()
    }

    /// Sets whether a body or the end of the stream follows the next writes at once, and may share
    /// their last packet.
    pub(super) fn expect_more(&mut self, expects_more: bool) {
        if let Some(plain) = self.io.plain() {
            plain.expects_more = expects_more;
        }
    }

    /// Sends all that is in the pipe.
    pub(super) fn poll_send_pipe(
        &mut self,
        cx: &mut Context<'_>,
        pipe: &mut Pipe,
    ) -> Poll<io::Result<()>> {
        while !pipe.is_empty() {
            let tcp = self.io.plain().ok_or(io::ErrorKind::Unsupported)?.registered()?;
            let sent = pipe.poll_send(cx, tcp);
            ready!(self.wrote(cx, sent))?;
        }
        Poll::Ready(Ok(()))
    }

    /// Sends all of `part`, which shrinks meanwhile.
    pub(super) fn poll_send_file(
        &mut self,
        cx: &mut Context<'_>,
        file: &BodyReader,
        part: &mut Range<u64>,
    ) -> Poll<io::Result<()>> {
        // Unsent pages of a file take no memory, and with more of them there are fewer wake-ups.
        self.lift_limit(self.is_unbounded || part.end - part.start == CHUNK);
        while !part.is_empty() {
            let tcp = self.io.plain().ok_or(io::ErrorKind::Unsupported)?.registered()?;
            let sent = poll_send_file(cx, tcp, file, part);
            part.start += ready!(self.wrote(cx, sent))? as u64;
        }
        Poll::Ready(Ok(()))
    }

    pub(super) fn note_progress(&mut self) {
        self.progressed = true;
    }

    /// For when the client is waited on. Ready once it has taken too long.
    pub(super) fn poll_timeout(&mut self, cx: &mut Context<'_>) -> Poll<io::Error> {
        loop {
            ready!(self.timer.as_mut().poll(cx));
            let now = Instant::now();
            if self.activity.working.load(Relaxed) > 0 || std::mem::take(&mut self.progressed) {
                self.last_progress = now;
            }
            if now >= self.last_progress + self.idle_timeout {
                return Poll::Ready(io::ErrorKind::TimedOut.into());
            }
            self.timer.as_mut().reset(now + self.idle_timeout / 4);
        }
    }

    fn lift_limit(&mut self, lifted: bool) {
        if std::mem::replace(&mut self.is_unbounded, lifted) != lifted {
            self.set_option(|socket| socket.set_tcp_notsent_lowat(if lifted { 0 } else { UNSENT }));
        }
    }

    /// Best effort, and only without TLS.
    fn set_option(&mut self, set: impl FnOnce(SockRef<'_>) -> io::Result<()>) {
        if let Some(socket) = self.io.plain().and_then(|plain| plain.descriptor()) {
            let _ = set(SockRef::from(&socket));
        }
    }

    fn wrote(
        &mut self,
        cx: &mut Context<'_>,
        result: Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        self.progressed |= matches!(result, Poll::Ready(Ok(written)) if written > TRIVIAL);
        self.timed(cx, result)
    }

    fn timed<R>(&mut self, cx: &mut Context<'_>, it: Poll<io::Result<R>>) -> Poll<io::Result<R>> {
        if it.is_pending() { self.poll_timeout(cx).map(Err) } else { it }
    }
}

impl<T: ClientStream> AsyncRead for Socket<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.io).poll_read(cx, buffer);
        if self.times_reads { self.timed(cx, result) } else { result }
    }
}

impl<T: ClientStream> AsyncWrite for Socket<T> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.lift_limit(false);
        let result = Pin::new(&mut self.io).poll_write(cx, bytes);
        self.wrote(cx, result)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.lift_limit(false);
        let result = Pin::new(&mut self.io).poll_write_vectored(cx, slices);
        self.wrote(cx, result)
    }

    fn is_write_vectored(&self) -> bool {
        self.io.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.io).poll_flush(cx);
        self.timed(cx, result)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let result = Pin::new(&mut self.io).poll_shutdown(cx);
        self.timed(cx, result)
    }
}
