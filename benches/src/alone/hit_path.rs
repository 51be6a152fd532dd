//! The whole hit path, from a request's bytes to its response's, with no kernel in between.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    task::{Context, Poll},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Parser;
use shoal_node::{Door, Flags};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::compare::median;

const OBJECTS: usize = 10_000;
const REQUESTS: u64 = 100_000;
const ROUNDS: usize = 9;

/// A client that sends its next request once the last is answered.
struct Visitor {
    requests: Arc<[String]>,
    next: usize,
    left: u64,
    is_waiting: bool,
    hits: u64,
    total_hits: Arc<AtomicU64>,
}

/// Blocks.
pub(super) fn run(origin: &str) -> Result<()> {
    let dir = tempfile::tempdir()?;
    let ports =
        ["--listen", "--peer-listen", "--admin-listen"].map(|flag| format!("{flag}=127.0.0.1:0"));
    let place = [format!("--origin={origin}"), format!("--data-dir={}", dir.path().display())];
    let words = ["shoald", "--set=log.level=error"].map(String::from).into_iter();
    let flags = Flags::try_parse_from(words.chain(ports).chain(place))?;
    shoal_node::run_while(&flags, async |door| {
        tokio::task::spawn_blocking(move || measure(door)).await?
    })
}

fn measure(door: Door) -> Result<()> {
    let request = |n| format!("GET /1024/{n} HTTP/1.1\r\nHost: shoal\r\n\r\n");
    let requests: Arc<[_]> = (0..OBJECTS).map(request).collect();
    tokio::runtime::Handle::current().block_on(visit(door, requests.clone(), OBJECTS as u64));

    for (requests, what) in
        [(requests.clone(), "10,000 objects"), (requests[..1].into(), "one object")]
    {
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            rates.push((rate(door, &requests, 1)?, rate(door, &requests, 2)?));
        }
        let (one, ratio) =
            (median(rates.iter().map(|it| it.0)), median(rates.iter().map(|it| it.1 / it.0)));
        let each = Duration::from_secs_f64(1.0 / one);
        println!(
            "Hits on {what}: {one:.0} a second on one thread ({each:.2?} each), {ratio:.2} times that on two"
        );
    }
    Ok(())
}

fn rate(door: Door, requests: &Arc<[String]>, threads: u64) -> Result<f64> {
    let work = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        io::Result::Ok(runtime.block_on(visit(door, requests.clone(), REQUESTS)))
    };
    let began = Instant::now();
    let hits: u64 = thread::scope(|scope| {
        let running: Vec<_> = (0..threads).map(|_| scope.spawn(work)).collect();
        running.into_iter().flat_map(|thread| thread.join()).flatten().sum()
    });
    ensure!(hits == threads * REQUESTS, "only {hits} requests were hits");
    Ok(hits as f64 / began.elapsed().as_secs_f64())
}

/// Returns the number of hits.
async fn visit(door: Door, requests: Arc<[String]>, count: u64) -> u64 {
    let (next, total_hits) = (rand::random_range(0..requests.len()), Arc::<AtomicU64>::default());
    door.serve(Visitor {
        requests,
        next,
        left: count,
        is_waiting: false,
        hits: 0,
        total_hits: total_hits.clone(),
    })
    .await;
    total_hits.load(Relaxed)
}

impl AsyncRead for Visitor {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_waiting {
            return Poll::Pending;
        } else if self.left == 0 {
            self.total_hits.store(self.hits, Relaxed);
        } else {
            self.next = (self.next + 1) % self.requests.len();
            buffer.put_slice(self.requests[self.next].as_bytes());
            (self.left, self.is_waiting) = (self.left - 1, true);
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Visitor {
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
        if let Some(head) = slices.first().filter(|head| head.starts_with(b"HTTP/1.1 ")) {
            self.hits += u64::from(memchr::memmem::rfind(head, b"; hit").is_some());
            self.is_waiting = false;
            cx.waker().wake_by_ref();
        }
        Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
