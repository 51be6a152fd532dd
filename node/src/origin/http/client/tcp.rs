//! A TCP connection to whichever of a host's addresses answers first (RFC 8305).

use std::{
    io,
    io::IoSlice,
    net::IpAddr,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpStream,
    time::timeout,
};

/// The head start of each address over the next.
const STAGGER: Duration = Duration::from_millis(250);
const KEEPALIVE: Duration = Duration::from_secs(30);

/// A connection that reports a failed write only after all that has come on it was read.
///
/// An origin may refuse an upload, and close. Writing then fails before its answer has been read.
pub(super) struct Stream {
    tcp: TcpStream,
    write_error: Option<io::ErrorKind>,
}

pub(super) async fn connect(addresses: &[IpAddr], port: u16) -> io::Result<(Stream, IpAddr)> {
    let attempt = |address: IpAddr| async move {
        TcpStream::connect((address, port)).await.map(|tcp| (tcp, address))
    };
    let mut untried = alternate_families(addresses).into_iter();
    let mut attempts = FuturesUnordered::new();
    let mut first_error = None;
    loop {
        attempts.extend(untried.next().map(attempt));
        match timeout(STAGGER, attempts.next()).await {
            Ok(Some(Ok((tcp, address)))) => {
                tcp.set_nodelay(true)?;
                SockRef::from(&tcp).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE))?;
                return Ok((Stream { tcp, write_error: None }, address));
            }
            Ok(Some(Err(error))) => first_error = first_error.or(Some(error)),
            Ok(None) => return Err(first_error.unwrap_or(io::ErrorKind::AddrNotAvailable.into())),
            Err(_) => {}
        }
    }
}

/// Keeps the resolver's order within each family, and its choice of the first.
fn alternate_families(addresses: &[IpAddr]) -> Vec<IpAddr> {
    let prefers_v6 = addresses.first().is_some_and(IpAddr::is_ipv6);
    let (preferred, others): (Vec<IpAddr>, Vec<IpAddr>) =
        addresses.iter().partition(|address| address.is_ipv6() == prefers_v6);
    let turns = (0..addresses.len()).flat_map(|turn| [preferred.get(turn), others.get(turn)]);
    turns.flatten().copied().collect()
}

impl AsyncRead for Stream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.tcp).poll_read(cx, buffer))?;
        let is_at_end = room > 0 && buffer.remaining() == room;
        // The kernel tells of a reset only once, and a clean end would make a cut body look whole.
        // After an orderly close it says "broken pipe" instead.
        Poll::Ready(match self.write_error {
            Some(kind) if is_at_end && kind != io::ErrorKind::BrokenPipe => Err(kind.into()),
            _ => Ok(()),
        })
    }
}

impl AsyncWrite for Stream {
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
        if self.write_error.is_none() {
            match ready!(Pin::new(&mut self.tcp).poll_write_vectored(cx, slices)) {
                Ok(written) => return Poll::Ready(Ok(written)),
                Err(error) => self.write_error = Some(error.kind()),
            }
        }
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.tcp).poll_shutdown(cx)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_families_take_turns() {
        let parse = |list: &str| -> Vec<IpAddr> {
            list.split_whitespace().map(|address| address.parse().unwrap()).collect()
        };
        for (resolved, tried) in [
            ("::1 ::2 ::3 127.0.0.1", "::1 127.0.0.1 ::2 ::3"),
            ("127.0.0.1 127.0.0.2 ::1", "127.0.0.1 ::1 127.0.0.2"),
            ("", ""),
        ] {
            assert_eq!(alternate_families(&parse(resolved)), parse(tried));
        }
    }
}
