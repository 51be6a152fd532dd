//! Sending parts of files from the page cache.

use std::{
    io,
    ops::Range,
    task::{Context, Poll},
};

use shoal_storage::BodyReader;
use tokio::{io::Interest, net::TcpStream};

/// Sends from the start of `part`, and says how much.
pub(super) fn poll_send(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    file: &BodyReader,
    part: &Range<u64>,
) -> Poll<io::Result<usize>> {
    let send = || {
        let mut offset = part.start;
        let length = (part.end - part.start) as usize;
        match rustix::fs::sendfile(socket, file, Some(&mut offset), length)? {
            0 => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
            sent => Ok(sent),
        }
    };
    loop {
        if socket.poll_write_ready(cx)?.is_pending() {
            if !tokio::task::coop::has_budget_remaining() {
                return Poll::Pending;
            }
            // The kernel calls only when much is free. Any room shows that a slow client reads.
            return match send() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
                result => Poll::Ready(result),
            };
        }
        match socket.try_io(Interest::WRITABLE, send) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}
