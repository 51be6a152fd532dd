//! Listening on TCP, for the client ports and the admin port alike.

use std::{io, net::SocketAddr, time::Duration};

use socket2::{Domain, Type};
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    time::sleep,
};
use tracing::debug;

use super::metrics::METRICS;

/// Unsent bytes that the kernel holds for one client. More would hide that a slow one reads.
pub(crate) const UNSENT: u32 = 512 << 10;

/// A connection of any kind, such as TLS over TCP.
pub(crate) trait ByteStream: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> ByteStream for T {}

pub(crate) fn bind(addr: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these.
    socket.set_tcp_nodelay(true)?;
    let _ = socket.set_tcp_notsent_lowat(UNSENT);
    socket.bind(&addr.into())?;
    socket.listen(8192)?;
    Ok(socket.into())
}

pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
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
