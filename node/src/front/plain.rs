//! A client's TCP connection, which is registered with the reactor only once it has to be.
//!
//! A request that is there when its connection is accepted, and whose response fits the socket's
//! buffer, then costs no `epoll_ctl` and no round of the reactor.

use std::{
    io::{self, IoSlice},
    os::fd::{AsFd, BorrowedFd},
    pin::Pin,
    task::{Context, Poll},
};

use bytes::{Buf, Bytes};
use rustix::net::{SendFlags, Shutdown, send, shutdown};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
};

use crate::base::zero_copy::poll_send_with;

/// Calls that bypass the reactor never yield, so a connection gets only so many.
const DIRECT_WRITES: u8 = 2;

pub(super) struct PlainStream {
    state: State,
    /// Bytes that were read to tell the protocol, and are to be read again.
    unread: Bytes,
    /// The kernel may hold back the end of a write, since more follows at once.
    pub(super) expects_more: bool,
}

enum State {
    New {
        socket: std::net::TcpStream,
        writes: u8,
    },
    Registered(TcpStream),
    /// The reactor has refused it, and it is closed.
    Lost,
}

impl PlainStream {
    /// `socket` must be non-blocking.
    pub(super) fn new(socket: std::net::TcpStream) -> Self {
        Self { state: State::New { socket, writes: 0 }, unread: Bytes::new(), expects_more: false }
    }

    pub(super) fn put_back(&mut self, bytes: Bytes) {
        self.unread = bytes;
    }

    pub(super) fn descriptor(&self) -> Option<BorrowedFd<'_>> {
        match &self.state {
            State::New { socket, .. } => Some(socket.as_fd()),
            State::Registered(socket) => Some(socket.as_fd()),
            State::Lost => None,
        }
    }

    pub(super) fn registered(&mut self) -> io::Result<&mut TcpStream> {
        if matches!(self.state, State::New { .. })
            && let State::New { socket, .. } = std::mem::replace(&mut self.state, State::Lost)
        {
            self.state = State::Registered(TcpStream::from_std(socket)?);
        }
        match &mut self.state {
            State::Registered(socket) => Ok(socket),
            _ => Err(io::ErrorKind::NotConnected.into()),
        }
    }
}

impl AsyncRead for PlainStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if !self.unread.is_empty() {
            let length = self.unread.len().min(buffer.remaining());
            buffer.put_slice(&self.unread[..length]);
            self.unread.advance(length);
            return Poll::Ready(Ok(()));
        }
        Pin::new(self.registered()?).poll_read(cx, buffer)
    }
}

impl AsyncWrite for PlainStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let more = if self.expects_more { SendFlags::MORE } else { SendFlags::empty() };
        let flags = more | SendFlags::NOSIGNAL;
        if let State::New { socket, writes: writes @ ..DIRECT_WRITES } = &mut self.state {
            *writes += 1;
            match send(socket, bytes, flags) {
                Err(rustix::io::Errno::AGAIN) => {}
                sent => return Poll::Ready(sent.map_err(Into::into)),
            }
        }
        if self.expects_more {
            let socket = &*self.registered()?;
            return poll_send_with(cx, socket, || send(socket, bytes, flags));
        }
        Pin::new(self.registered()?).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(self.registered()?).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        let socket = self.descriptor().ok_or(io::ErrorKind::NotConnected)?;
        Poll::Ready(Ok(shutdown(socket, Shutdown::Write)?))
    }
}
