//! Listening on TCP, for clients, the admin API and the bulk path alike.

use std::{
    io,
    net::{SocketAddr, TcpListener, TcpStream},
    os::fd::{AsFd, BorrowedFd},
    time::Duration,
};

use rustix::net::{SocketFlags, acceptfrom_with};
use socket2::{Domain, Type};
use tokio::{
    io::{AsyncRead, AsyncWrite, Interest, unix::AsyncFd},
    time::sleep,
};
use tracing::debug;

use super::metrics::METRICS;

pub(crate) const BACKLOG: i32 = 8192;
/// Unsent bytes that the kernel holds for one client. More would hide that a slow one reads.
pub(crate) const UNSENT: u32 = 512 << 10;

/// Unlike tokio's, it does not register what it accepts with the reactor. A short connection never
/// needs that.
pub(crate) struct Listener(AsyncFd<TcpListener>);

/// A connection of any kind, such as TLS over TCP.
pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> ByteStream for T {}

pub(crate) fn bind(addr: SocketAddr) -> io::Result<TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these.
    socket.set_tcp_nodelay(true)?;
    let _ = socket.set_tcp_notsent_lowat(UNSENT);
    socket.bind(&addr.into())?;
    socket.listen(BACKLOG)?;
    Ok(socket.into())
}

impl Listener {
    pub(crate) fn new(listener: TcpListener) -> io::Result<Self> {
        #[expect(deprecated, reason = "it is sound for a type that owns its descriptor")]
        AsyncFd::new(listener).map(Self)
    }

    pub(crate) async fn accept(&self) -> (TcpStream, SocketAddr) {
        loop {
            match self.0.async_io(Interest::READABLE, |_| self.accept_now()).await {
                Ok(accepted) => return accepted,
                // Out of file descriptors, most likely. Connections wait in the backlog meanwhile.
                Err(error) => {
                    METRICS.accept_failures.add(1);
                    debug!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(20)).await;
                }
            }
        }
    }

    pub(crate) async fn accept_registered(&self) -> tokio::net::TcpStream {
        loop {
            if let Ok(stream) = tokio::net::TcpStream::from_std(self.accept().await.0) {
                return stream;
            }
        }
    }

    pub(crate) fn accept_now(&self) -> io::Result<(TcpStream, SocketAddr)> {
        let flags = SocketFlags::NONBLOCK | SocketFlags::CLOEXEC;
        let (socket, from) = acceptfrom_with(self.0.get_ref(), flags)?;
        Ok((socket.into(), from.ok_or(io::ErrorKind::NotConnected)?.try_into()?))
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
