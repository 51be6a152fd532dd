//! When a hit should lead to a second copy.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::Stamp;

/// Beyond this a copy is as hot as any, and a hit need not write to the count.
const MAX_COUNTED: u32 = 1 << 15;

/// When an entry was last offered to its secondary. What is never hit is never offered.
#[derive(Debug, Default)]
pub struct OfferTimer {
    offered: AtomicU64,
    hits: AtomicU32,
}

impl OfferTimer {
    /// Counts a hit, and says whether it should offer the entry: as [`Self::claim`] does, and also
    /// each time that the hits have doubled. A secondary that is short of room keeps the hottest
    /// copies, and this is how it learns which those are.
    pub fn count_hit(&self, now: Stamp, interval: Duration) -> bool {
        let has_doubled = self.hits() < MAX_COUNTED && {
            let hits = self.hits.fetch_add(1, Relaxed) + 1;
            hits > 1 && hits.is_power_of_two()
        };
        self.claim(now, interval) || has_doubled
    }

    pub fn hits(&self) -> u32 {
        self.hits.load(Relaxed)
    }

    /// Whether this hit should offer the entry. At most one hit in each `interval` is told so.
    pub fn claim(&self, now: Stamp, interval: Duration) -> bool {
        let last = self.offered.load(Relaxed);
        let due = Stamp(last) == Stamp::NEVER || now.since(Stamp(last)) >= interval;
        due && self.offered.compare_exchange(last, now.0, Relaxed, Relaxed).is_ok()
    }

    /// The offer was not taken up, so the next hit should try again.
    pub fn reset(&self) {
        self.offered.store(Stamp::NEVER.0, Relaxed);
    }

    /// Takes over the time of the last offer of the entry that this one renews.
    pub fn follow(&self, earlier: &Self) {
        self.offered.store(earlier.offered.load(Relaxed), Relaxed);
        self.hits.store(earlier.hits(), Relaxed);
    }

    pub fn was_offered(&self) -> bool {
        Stamp(self.offered.load(Relaxed)) != Stamp::NEVER
    }
}

/// Spaces out background transfers so that they average a rate.
#[derive(Debug, Default)]
pub struct Pacer {
    free_at: Stamp,
}

impl Pacer {
    /// Idle time that may be made up for by a burst.
    const CREDIT: Duration = Duration::from_millis(100);

    /// Books `bytes`, and returns how long to wait before moving any more.
    pub fn book(&mut self, bytes: u64, bytes_per_second: u64, now: Stamp) -> Duration {
        let takes = Duration::from_secs_f64(bytes as f64 / bytes_per_second.max(1) as f64);
        self.free_at = self.free_at.max(now - Self::CREDIT) + takes;
        self.free_at.since(now)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn an_entry_is_offered_on_its_first_hit_and_then_once_per_interval() {
        let timer = OfferTimer::default();
        let start = Stamp(5);
        let offers = (0..25).filter(|&n| timer.claim(start + n * SECOND, 10 * SECOND));
        assert_eq!(offers.collect::<Vec<_>>(), [0, 10, 20]);
    }

    #[test]
    fn it_is_offered_again_whenever_its_hits_have_doubled() {
        let timer = OfferTimer::default();
        let offers = (1..=100).filter(|_| timer.count_hit(Stamp(5), SECOND));
        assert_eq!(offers.collect::<Vec<_>>(), [1, 2, 4, 8, 16, 32, 64]);
    }

    #[test]
    fn paced_transfers_average_the_rate() {
        let mut pacer = Pacer::default();
        let start = Stamp(1_000_000);
        let end = (0..100).fold(start, |now, _| now + pacer.book(1000, 10_000, now));
        assert_eq!(end.since(start), 10 * SECOND - Pacer::CREDIT);
    }
}
