//! The threads that wait for the disk, so that the reactor never does.
//!
//! A call that does not return cannot be cancelled. So a watchdog declares the disk hung for as long
//! as one is overdue, and meanwhile all who wait for the disk, or would, are told so at once.

use std::{
    sync::atomic::{
        AtomicBool, AtomicU64, AtomicUsize,
        Ordering::{Relaxed, SeqCst},
    },
    time::Duration,
};

use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore};
use tracing::{error, info};

const DISK_THREADS: usize = 32;
/// The rest are for name look-ups and config files, which a hung disk must not hold up.
pub(crate) const BLOCKING_THREADS: usize = DISK_THREADS + 16;

/// Time is counted in the watchdog's ticks, so that a stall of the whole node accuses no disk.
const TICK: Duration = Duration::from_millis(250);
const READ_TICKS: u64 = 12;
const WRITE_TICKS: u64 = 40;

static THREADS: Semaphore = Semaphore::const_new(DISK_THREADS);
static CALLS: AtomicUsize = AtomicUsize::new(0);
static NOW: AtomicU64 = AtomicU64::new(0);
/// The tick at which each running call is overdue.
static DEADLINES: Mutex<Vec<u64>> = Mutex::new(Vec::new());
static IS_HUNG: AtomicBool = AtomicBool::new(false);
static HAS_HUNG: Notify = Notify::const_new();

/// The work was not done, or is still stuck.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the disk does not answer")]
pub(crate) struct DiskHung;

/// A read that a client waits for. The disk is hung if it takes 3 s.
pub(crate) async fn reading<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, DiskHung> {
    unless_hung(async { on_disk_thread(Counted::new(), Some(READ_TICKS), work).await }).await
}

/// A write to the cache, which has 10 s. It may wait for a compaction, so it leaves threads for reads.
pub(crate) async fn writing<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, DiskHung> {
    static TURNS: Semaphore = Semaphore::const_new(DISK_THREADS / 2);
    unless_hung(async {
        let counted = Counted::new();
        let turn = TURNS.acquire().await;
        on_disk_thread((counted, turn), Some(WRITE_TICKS), work).await
    })
    .await
}

/// A small, durable write. It has as long as any write, and does not queue behind the cache's.
pub(crate) async fn saving<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, DiskHung> {
    unless_hung(async { on_disk_thread(Counted::new(), Some(WRITE_TICKS), work).await }).await
}

/// Work on many objects, which may rightly take any time.
pub(crate) async fn in_bulk<T: Send + 'static>(
    work: impl FnOnce() -> T + Send + 'static,
) -> Result<T, DiskHung> {
    unless_hung(async { on_disk_thread(Counted::new(), None, work).await }).await
}

/// Runs work that blocks, but not on the data directory, away from the reactor.
pub(crate) async fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    match tokio::task::spawn_blocking(work).await {
        Ok(result) => result,
        Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
        // The runtime is shutting down, and will drop this task.
        Err(_) => std::future::pending().await,
    }
}

/// Gives up on `work` as soon as the disk is hung.
pub(crate) async fn unless_hung<T>(work: impl Future<Output = T>) -> Result<T, DiskHung> {
    let has_hung = HAS_HUNG.notified();
    if is_hung() {
        return Err(DiskHung);
    }
    tokio::select! {
        biased;
        () = has_hung => Err(DiskHung),
        done = work => Ok(done),
    }
}

pub(crate) fn is_hung() -> bool {
    IS_HUNG.load(SeqCst)
}

/// The calls that have not returned, for each of the threads.
pub(crate) fn disk_queue() -> f64 {
    CALLS.load(Relaxed) as f64 / DISK_THREADS as f64
}

pub(crate) async fn watchdog() {
    loop {
        tokio::time::sleep(TICK).await;
        let now = NOW.fetch_add(1, Relaxed) + 1;
        let is_overdue = DEADLINES.lock().iter().any(|&deadline| deadline < now);
        match (IS_HUNG.swap(is_overdue, SeqCst), is_overdue) {
            (false, true) => {
                error!("the disk does not answer; leaving requests to other nodes until it does");
                HAS_HUNG.notify_waiters();
            }
            (true, false) => info!("the disk answers again"),
            _ => {}
        }
    }
}

/// `held` is kept until the work is done, even if nobody waits for it any more.
async fn on_disk_thread<T: Send + 'static>(
    held: impl Send + 'static,
    ticks: Option<u64>,
    work: impl FnOnce() -> T + Send + 'static,
) -> T {
    let thread = THREADS.acquire().await;
    blocking(move || {
        let _until_done = (held, thread, ticks.map(Deadline::after));
        work()
    })
    .await
}

/// A call that has not returned.
struct Counted;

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

/// A call that the watchdog is watching.
struct Deadline(u64);

impl Deadline {
    fn after(ticks: u64) -> Self {
        let deadline = NOW.load(Relaxed) + ticks;
        DEADLINES.lock().push(deadline);
        Self(deadline)
    }
}

impl Drop for Deadline {
    fn drop(&mut self) {
        let mut deadlines = DEADLINES.lock();
        if let Some(at) = deadlines.iter().position(|&deadline| deadline == self.0) {
            deadlines.swap_remove(at);
        }
    }
}
