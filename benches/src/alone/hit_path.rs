//! The whole hit path, from a request's bytes to its response's, with no kernel in between.

use std::{
    io::{self, IoSlice},
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow, ensure};
use clap::Parser;
use shoal_node::{Door, Flags};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::oneshot,
};

use crate::compare::{median, servers::Cores};

const OBJECTS: usize = 10_000;
const ROUND: Duration = Duration::from_millis(200);
const ROUNDS: usize = 21;

/// A client that sends its next request once the last is answered.
struct Visitor {
    requests: Arc<[String]>,
    next: usize,
    is_waiting: bool,
    count: Count,
    /// Takes the count when the last request has been answered.
    report: Option<oneshot::Sender<Count>>,
    is_done: Box<dyn Fn(u64) -> bool + Send>,
}

#[derive(Clone, Copy, Default)]
struct Count {
    requests: u64,
    hits: u64,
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
    let filling = visit(door, requests.clone(), |sent| sent == OBJECTS as u64);
    tokio::runtime::Handle::current().block_on(filling)?;
    let [a, b] = Cores::two()?;

    for (requests, what) in
        [(requests.clone(), "10,000 objects"), (requests[..1].into(), "one object")]
    {
        let mut rates = Vec::new();
        for _ in 0..ROUNDS {
            // The cores of a virtual machine are seldom equally fast.
            let alone = (rate(door, &requests, &[a])? + rate(door, &requests, &[b])?) / 2.0;
            rates.push((alone, rate(door, &requests, &[a, b])?));
        }
        let one = median(rates.iter().map(|pair| pair.0));
        let ratio = median(rates.iter().map(|pair| pair.1 / pair.0));
        let each = Duration::from_secs_f64(1.0 / one);
        println!(
            "Hits on {what}: {one:.0} a second on one thread ({each:.2?} each), {ratio:.2} times that on two"
        );
    }
    Ok(())
}

/// Hits a second, with a thread on each of `cores`.
fn rate(door: Door, requests: &Arc<[String]>, cores: &[usize]) -> Result<f64> {
    let began = Instant::now();
    let is_done = move |sent: u64| sent.is_multiple_of(256) && began.elapsed() >= ROUND;
    let work = |core| {
        Cores::move_to(core)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build()?;
        let Count { requests, hits } = runtime.block_on(visit(door, requests.clone(), is_done))?;
        ensure!(hits == requests, "only {hits} of {requests} requests were hits");
        Ok(hits)
    };
    let hits: Result<u64> = thread::scope(|scope| {
        let running: Vec<_> = cores.iter().map(|&core| scope.spawn(move || work(core))).collect();
        running
            .into_iter()
            .map(|handle| handle.join().map_err(|_| anyhow!("a thread panicked"))?)
            .sum()
    });
    Ok(hits? as f64 / began.elapsed().as_secs_f64())
}

/// `is_done` is given the number of requests so far.
async fn visit(
    door: Door,
    requests: Arc<[String]>,
    is_done: impl Fn(u64) -> bool + Send + 'static,
) -> Result<Count> {
    let next = rand::random_range(0..requests.len());
    let (report, count) = oneshot::channel();
    door.serve(Visitor {
        requests,
        next,
        is_waiting: false,
        count: Count::default(),
        report: Some(report),
        is_done: Box::new(is_done),
    })
    .await;
    Ok(count.await?)
}

impl AsyncRead for Visitor {
    fn poll_read(
        mut self: Pin<&mut Self>,
        _: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.is_waiting {
            return Poll::Pending;
        } else if (self.is_done)(self.count.requests) {
            let _ = self.report.take().map(|report| report.send(self.count));
        } else {
            self.next = (self.next + 1) % self.requests.len();
            buffer.put_slice(self.requests[self.next].as_bytes());
            self.count.requests += 1;
            self.is_waiting = true;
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
            self.count.hits += u64::from(memchr::memmem::find(head, b"; hit").is_some());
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
