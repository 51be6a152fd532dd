//! Amounts of space.

use std::sync::atomic::{AtomicI64, Ordering};

/// A number of bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Size(pub u64);

/// A running total. Signed, because removals may be counted before recovery has counted the rest.
#[derive(Default)]
pub(crate) struct Tally(AtomicI64);

impl Tally {
    pub(crate) fn add(&self, amount: u64) {
        self.0.fetch_add(amount.cast_signed(), Ordering::Relaxed);
    }

    pub(crate) fn sub(&self, amount: u64) {
        self.0.fetch_sub(amount.cast_signed(), Ordering::Relaxed);
    }

    pub(crate) fn reset(&self) {
        self.0.store(0, Ordering::Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed).max(0).cast_unsigned()
    }
}
