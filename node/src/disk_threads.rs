//! The threads that wait for the disk, so that the reactor never does.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::Semaphore;

pub(crate) const DISK_THREADS: usize = 32;

static CALLS: AtomicUsize = AtomicUsize::new(0);

/// A call that has not returned.
struct Counted;

/// The calls that have not returned, for each of the threads.
pub(crate) fn disk_queue() -> f64 {
    CALLS.load(Relaxed) as f64 / DISK_THREADS as f64
}

/// Runs work that blocks away from the reactor.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    run(Counted::new(), work).await
}

/// Like [`blocking`], for writes. They may wait for a compaction, so they leave threads for reads.
pub(crate) async fn writing<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    static TURNS: Semaphore = Semaphore::const_new(DISK_THREADS / 2);
    run((Counted::new(), TURNS.acquire().await), work).await
}

async fn run<T: Send + 'static>(
    held: impl Send + 'static,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    let work = move || {
        let _until_done = held;
        work()
    };
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task.
        Err(_) => std::future::pending().await,
    }
}

impl Counted {
    fn new() -> Self {
        CALLS.fetch_add(1, Relaxed);
        Self
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        CALLS.fetch_sub(1, Relaxed);
    }
}
