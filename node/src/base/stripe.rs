//! What every hit writes to is kept once for each thread, so that cores do not share a cache line.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

pub(crate) const STRIPES: usize = 32;

/// This thread's. Beyond [`STRIPES`] threads, some share one.
pub(crate) fn stripe() -> usize {
    static THREADS: AtomicUsize = AtomicUsize::new(0);
    thread_local!(static STRIPE: usize = THREADS.fetch_add(1, Relaxed) % STRIPES);
    STRIPE.with(|stripe| *stripe)
}
