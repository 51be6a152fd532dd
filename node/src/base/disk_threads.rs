//! The threads that wait for one disk, so that the reactor never does.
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

use super::blocking::blocking;

const THREADS: usize = 32;
/// The rest are for name look-ups and config files, which a hung disk must not hold up.
pub(crate) const BLOCKING_THREADS: usize = THREADS + 16;

/// Time is counted in the watchdog's ticks, so that a stall of the whole node accuses no disk.
const TICK: Duration = Duration::from_millis(250);
const READ_TICKS: u64 = 12;
const WRITE_TICKS: u64 = 40;

pub(crate) struct DiskThreads {
    threads: Semaphore,
    /// A write may wait for a compaction, so writes get only half of the threads.
    write_slots: Semaphore,
    /// The calls that have not returned, whether they have a thread or wait for one.
    calls: AtomicUsize,
    ticks: AtomicU64,
    /// The tick at which each running call is overdue.
    deadlines: Mutex<Vec<u64>>,
    is_hung: AtomicBool,
    has_hung: Notify,
}

/// The work was not done, or is still stuck.
#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the disk does not answer")]
pub(crate) struct DiskHung;

impl DiskThreads {
    pub(crate) fn new() -> Self {
        Self {
            threads: Semaphore::new(THREADS),
            write_slots: Semaphore::new(THREADS / 2),
            calls: AtomicUsize::new(0),
            ticks: AtomicU64::new(0),
            deadlines: Mutex::default(),
            is_hung: AtomicBool::new(false),
            has_hung: Notify::new(),
        }
    }

    /// A read that a client waits for. The disk is hung if it takes 3 s.
    pub(crate) async fn read<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskHung> {
        self.unless_hung(self.run(PendingCall::new(self), Some(READ_TICKS), work)).await
    }

    /// A write to the cache. The disk is hung if it takes 10 s.
    pub(crate) async fn write<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskHung> {
        self.unless_hung(async {
            let call = PendingCall::new(self);
            let slot = self.write_slots.acquire().await;
            self.run((call, slot), Some(WRITE_TICKS), work).await
        })
        .await
    }

    /// A small, durable write. It has as long as any write, and does not queue behind the cache's.
    pub(crate) async fn save<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskHung> {
        self.unless_hung(self.run(PendingCall::new(self), Some(WRITE_TICKS), work)).await
    }

    /// Work on many objects, which may rightly take any time.
    pub(crate) async fn bulk<T: Send + 'static>(
        &'static self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> Result<T, DiskHung> {
        self.unless_hung(self.run(PendingCall::new(self), None, work)).await
    }

    /// Gives up on `work` as soon as the disk is hung.
    pub(crate) async fn unless_hung<T>(
        &self,
        work: impl Future<Output = T>,
    ) -> Result<T, DiskHung> {
        // Registered before the check, or a hang that begins between the two would be missed.
        let has_hung = self.has_hung.notified();
        if self.is_hung() {
            return Err(DiskHung);
        }
        tokio::select! {
            biased;
            () = has_hung => Err(DiskHung),
            done = work => Ok(done),
        }
    }

    pub(crate) fn is_hung(&self) -> bool {
        self.is_hung.load(SeqCst)
    }

    /// The calls that have not returned, for each of the threads.
    pub(crate) fn queue_per_thread(&self) -> f64 {
        self.calls.load(Relaxed) as f64 / THREADS as f64
    }

    /// Declares the disk hung while a call is overdue. Never returns.
    pub(crate) async fn run_watchdog(&self) {
        loop {
            tokio::time::sleep(TICK).await;
            let now = self.ticks.fetch_add(1, Relaxed) + 1;
            let is_overdue = self.deadlines.lock().iter().any(|&deadline| deadline < now);
            let was_overdue = self.is_hung.swap(is_overdue, SeqCst);
            if is_overdue && !was_overdue {
                error!("the disk does not answer; leaving requests to other nodes until it does");
                self.has_hung.notify_waiters();
            } else if was_overdue && !is_overdue {
                info!("the disk answers again");
            }
        }
    }

    /// `guard` is kept until the work is done, even if nobody waits for it any more.
    async fn run<T: Send + 'static>(
        &'static self,
        guard: impl Send + 'static,
        ticks: Option<u64>,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        let thread = self.threads.acquire().await;
        blocking(move || {
            let _guard = guard;
            let _thread = thread;
            let _deadline = ticks.map(|ticks| Deadline::after(self, ticks));
            work()
        })
        .await
    }
}

/// Counts a call until it has returned.
struct PendingCall(&'static DiskThreads);

impl PendingCall {
    fn new(threads: &'static DiskThreads) -> Self {
        threads.calls.fetch_add(1, Relaxed);
        Self(threads)
    }
}

impl Drop for PendingCall {
    fn drop(&mut self) {
        self.0.calls.fetch_sub(1, Relaxed);
    }
}

/// Has the watchdog watch a call until it has returned.
struct Deadline {
    threads: &'static DiskThreads,
    tick: u64,
}

impl Deadline {
    fn after(threads: &'static DiskThreads, ticks: u64) -> Self {
        let tick = threads.ticks.load(Relaxed) + ticks;
        threads.deadlines.lock().push(tick);
        Self { threads, tick }
    }
}

impl Drop for Deadline {
    fn drop(&mut self) {
        let mut deadlines = self.threads.deadlines.lock();
        if let Some(at) = deadlines.iter().position(|&tick| tick == self.tick) {
            deadlines.swap_remove(at);
        }
    }
}
