//! An origin's requests, failures and latency over the last minute.

use std::time::{Duration, Instant};

const SLOTS: u64 = 12;
const SLOT_SECONDS: u64 = 5;

pub(super) struct LastMinute {
    start: Instant,
    /// Each with its number, counted from `start`.
    slots: [(u64, Totals); SLOTS as usize],
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Totals {
    pub(super) requests: u64,
    pub(super) failures: u64,
    answers: u32,
    latency: Duration,
}

impl LastMinute {
    pub(super) fn new(start: Instant) -> Self {
        Self { start, slots: Default::default() }
    }

    pub(super) fn count_request(&mut self, has_failed: bool, now: Instant) {
        self.add(Totals { requests: 1, failures: has_failed.into(), ..Totals::default() }, now);
    }

    pub(super) fn count_answer(&mut self, latency: Duration, now: Instant) {
        self.add(Totals { answers: 1, latency, ..Totals::default() }, now);
    }

    pub(super) fn totals(&self, now: Instant) -> Totals {
        let current = self.slot_at(now);
        let mut sum = Totals::default();
        for (_, totals) in self.slots.iter().filter(|(number, _)| current < number + SLOTS) {
            sum.add(*totals);
        }
        sum
    }

    fn add(&mut self, more: Totals, now: Instant) {
        let current = self.slot_at(now);
        let (number, totals) = &mut self.slots[(current % SLOTS) as usize];
        if std::mem::replace(number, current) != current {
            *totals = Totals::default();
        }
        totals.add(more);
    }

    fn slot_at(&self, now: Instant) -> u64 {
        now.duration_since(self.start).as_secs() / SLOT_SECONDS
    }
}

impl Totals {
    pub(super) fn mean_latency(&self) -> Option<Duration> {
        self.latency.checked_div(self.answers)
    }

    fn add(&mut self, more: Self) {
        self.requests += more.requests;
        self.failures += more.failures;
        self.answers += more.answers;
        self.latency += more.latency;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_last_minute_counts_and_only_answers_have_a_latency() {
        let start = Instant::now();
        let seconds = Duration::from_secs;
        let mut minute = LastMinute::new(start);
        minute.count_request(false, start);
        minute.count_answer(seconds(1), start);
        minute.count_request(true, start + seconds(30));
        minute.count_answer(seconds(3), start + seconds(30));
        minute.count_request(true, start + seconds(31));
        for (at, requests, failures, latency) in
            [(59, 3, 2, Some(2)), (60, 2, 2, Some(3)), (90, 0, 0, None)]
        {
            let totals = minute.totals(start + seconds(at));
            assert_eq!((totals.requests, totals.failures), (requests, failures), "at {at} s");
            assert_eq!(totals.mean_latency(), latency.map(seconds));
        }
    }
}
