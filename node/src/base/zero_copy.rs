//! Sending bytes that never enter this process: from the page cache, or from another socket.

use std::{
    io,
    ops::Range,
    os::fd::OwnedFd,
    task::{Context, Poll},
};

use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use shoal_storage::BodyReader;
use tokio::{io::Interest, net::TcpStream};

/// A user without privileges may have 64 MiB in pipes, unless `fs.pipe-user-pages-soft` is raised.
const PIPE_SIZE: usize = 256 << 10;

/// What `splice` needs between two sockets.
pub(crate) struct Pipe {
    reading: OwnedFd,
    writing: OwnedFd,
    held: usize,
}

impl Pipe {
    /// Fails if the kernel allows only a small one, with which copying would be quicker.
    pub(crate) fn new() -> io::Result<Self> {
        let (reading, writing) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC)?;
        fcntl_setpipe_size(&writing, PIPE_SIZE)?;
        Ok(Self { reading, writing, held: 0 })
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held == 0
    }

    /// For an empty pipe. Returns 0 at the end of the stream.
    pub(crate) fn fill_from(&mut self, socket: &TcpStream, most: usize) -> io::Result<usize> {
        let moved = splice(socket, None, &self.writing, None, most, SpliceFlags::NONBLOCK)?;
        self.held += moved;
        Ok(moved)
    }

    /// Sends some of what it holds, and says how much.
    pub(crate) fn poll_send(
        &mut self,
        cx: &mut Context<'_>,
        socket: &TcpStream,
    ) -> Poll<io::Result<usize>> {
        let send = || splice(&self.reading, None, socket, None, self.held, SpliceFlags::NONBLOCK);
        poll_send_with(cx, socket, send).map_ok(|sent| {
            self.held -= sent;
            sent
        })
    }
}

/// Sends from the start of `part`, and says how much.
pub(crate) fn poll_send_file(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    file: &BodyReader,
    part: &Range<u64>,
) -> Poll<io::Result<usize>> {
    poll_send_with(cx, socket, || {
        let mut offset = part.start;
        rustix::fs::sendfile(socket, file, Some(&mut offset), (part.end - part.start) as usize)
    })
}

/// Makes a system call that sends at least one byte, once the socket has room.
pub(crate) fn poll_send_with(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    call: impl Fn() -> rustix::io::Result<usize>,
) -> Poll<io::Result<usize>> {
    let send = || match call()? {
        0 => Err(io::Error::from(io::ErrorKind::UnexpectedEof)),
        sent => Ok(sent),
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
