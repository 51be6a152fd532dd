//! Sending parts of files from the page cache, although hyper takes only bytes.
//!
//! hyper is given a stand-in of the right length, which it queues without reading it. When the
//! stand-in reaches the socket, its address gives it away, and the file is sent in its place.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
    ops::Range,
    sync::{
        Arc, LazyLock, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use bytes::Bytes;
use parking_lot::Mutex;
use shoal_storage::{BodyReader, CHUNK};
use socket2::SockRef;
use tokio::{io::Interest, net::TcpStream};

use super::listener::UNSENT;

/// Never touched, so it takes no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; CHUNK as usize]);

/// The parts whose stand-ins hyper holds for one connection, oldest first.
#[derive(Default)]
pub(super) struct Loans {
    parts: Mutex<VecDeque<Weak<Part>>>,
    are_allowed: AtomicBool,
    are_open: AtomicBool,
    /// The limit on unsent bytes is lifted.
    is_unbounded: AtomicBool,
}

struct Part {
    file: BodyReader,
    range: Range<u64>,
}

/// The loan ends when hyper drops this, sent or not.
struct StandIn(Arc<Part>);

impl AsRef<[u8]> for StandIn {
    fn as_ref(&self) -> &[u8] {
        &STAND_IN[..(self.0.range.end - self.0.range.start) as usize]
    }
}

impl Loans {
    /// Only HTTP/1 over plain TCP hands a body's bytes to the kernel as they are.
    pub(super) fn allow(&self, allowed: bool) {
        self.are_allowed.store(allowed, Relaxed);
    }

    pub(super) fn are_allowed(&self) -> bool {
        self.are_allowed.load(Relaxed)
    }

    /// The stand-in for `range`, which lies within one chunk.
    pub(super) fn lend(&self, file: BodyReader, range: Range<u64>) -> Bytes {
        let part = Arc::new(Part { file, range });
        self.parts.lock().push_back(Arc::downgrade(&part));
        self.are_open.store(true, Relaxed);
        Bytes::from_owner(StandIn(part))
    }

    /// Writes from the start of `slices`. `None` if nothing is lent, so that they are plain bytes.
    pub(super) fn poll_write(
        &self,
        cx: &mut Context<'_>,
        socket: &TcpStream,
        slices: &[IoSlice<'_>],
    ) -> Option<Poll<io::Result<usize>>> {
        let part = self.oldest();
        // Unsent pages of a file take no memory, and with more of them there are fewer wake-ups.
        let is_large = part.as_ref().map(|part| part.range.end - part.range.start == CHUNK);
        let was_unbounded = self.is_unbounded.load(Relaxed);
        if is_large.is_some_and(|is_large| is_large || was_unbounded) != was_unbounded {
            self.is_unbounded.store(!was_unbounded, Relaxed);
            let _ =
                SockRef::from(socket).set_tcp_notsent_lowat(if was_unbounded { UNSENT } else { 0 });
        }
        part.map(|part| poll_io(cx, socket, || part.write(socket, slices)))
    }

    fn oldest(&self) -> Option<Arc<Part>> {
        if !self.are_open.load(Relaxed) {
            return None;
        }
        let mut parts = self.parts.lock();
        parts.retain(|part| part.strong_count() > 0);
        self.are_open.store(!parts.is_empty(), Relaxed);
        parts.front()?.upgrade()
    }
}

impl Part {
    fn write(&self, socket: &TcpStream, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let stand_in = STAND_IN[..(self.range.end - self.range.start) as usize].as_ptr_range();
        let is_ours = |slice: &IoSlice<'_>| {
            stand_in.contains(&slice.as_ptr()) && slice.as_ptr_range().end == stand_in.end
        };
        match slices.iter().position(is_ours) {
            // Were hyper ever to copy a stand-in, a broken transfer would be better than zeros.
            None => Err(io::Error::other("a file's stand-in did not reach the socket")),
            Some(0) => {
                let left = slices[0].len();
                let mut offset = self.range.end - left as u64;
                Ok(rustix::fs::sendfile(socket, &self.file, Some(&mut offset), left)?)
            }
            Some(at) => Ok(rustix::io::writev(socket, &slices[..at])?),
        }
    }
}

fn poll_io(
    cx: &mut Context<'_>,
    socket: &TcpStream,
    write: impl Fn() -> io::Result<usize>,
) -> Poll<io::Result<usize>> {
    loop {
        if socket.poll_write_ready(cx)?.is_pending() {
            if !tokio::task::coop::has_budget_remaining() {
                return Poll::Pending;
            }
            // The kernel calls only when much is free. Any room shows that a slow client reads.
            return match write() {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
                result => Poll::Ready(result),
            };
        }
        match socket.try_io(Interest::WRITABLE, &write) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            result => return Poll::Ready(result),
        }
    }
}
