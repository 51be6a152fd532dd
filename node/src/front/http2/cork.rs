//! Sending all that an HTTP/2 connection writes in one turn together.
//!
//! h2 flushes after each data frame, which would cost a TLS record and a system call apiece.

use std::{
    future::poll_fn,
    io,
    io::IoSlice,
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll, ready},
};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

/// With so much gathered, a write waits until it has been sent.
const MOST: usize = 48 << 10;

/// A stream that is flushed by [`Self::around`], and not when its writer says so.
pub(super) struct Cork<T>(Arc<Mutex<Corked<T>>>);

struct Corked<T> {
    io: T,
    gathered: Vec<u8>,
    sent: usize,
}

impl<T: AsyncWrite + Unpin> Cork<T> {
    pub(super) fn new(io: T) -> Self {
        Self(Arc::new(Mutex::new(Corked { io, gathered: Vec::new(), sent: 0 })))
    }

    /// Runs the writer, and flushes each time that it pauses. `None` if the stream fails first.
    pub(super) async fn around<R>(&self, writer: impl Future<Output = R>) -> Option<R> {
        let mut writer = pin!(writer);
        poll_fn(|cx| {
            let result = writer.as_mut().poll(cx);
            let mut corked = self.0.lock();
            let was_full = corked.gathered.len() >= MOST;
            match corked.poll_flush(cx) {
                _ if result.is_ready() => return result.map(Some),
                Poll::Ready(Err(_)) => return Poll::Ready(None),
                // The writer may be waiting for the room that this has made.
                _ if was_full && corked.gathered.is_empty() => cx.waker().wake_by_ref(),
                _ => {}
            }
            Poll::Pending
        })
        .await
    }

    pub(super) fn with_io<R>(&self, work: impl FnOnce(&mut T) -> R) -> R {
        work(&mut self.0.lock().io)
    }
}

impl<T> Clone for Cork<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<T: AsyncWrite + Unpin> Corked<T> {
    fn poll_flush(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.sent < self.gathered.len() {
            match ready!(Pin::new(&mut self.io).poll_write(cx, &self.gathered[self.sent..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => self.sent += written,
            }
        }
        self.gathered = Vec::new();
        self.sent = 0;
        Pin::new(&mut self.io).poll_flush(cx)
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Cork<T> {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0.lock().io).poll_read(cx, buffer)
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Cork<T> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let mut corked = self.0.lock();
        if corked.gathered.len() >= MOST {
            ready!(corked.poll_flush(cx))?;
        }
        let gathered = &mut corked.gathered;
        let before = gathered.len();
        gathered.reserve((MOST / 4).saturating_sub(before));
        for slice in slices {
            gathered.extend_from_slice(&slice[..slice.len().min(MOST - gathered.len())]);
        }
        Poll::Ready(Ok(gathered.len() - before))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let mut corked = self.0.lock();
        ready!(corked.poll_flush(cx))?;
        Pin::new(&mut corked.io).poll_shutdown(cx)
    }
}
