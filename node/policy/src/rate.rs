//! Holding one client to a number of requests a second.

use std::{num::NonZeroU32, time::Duration};

use crate::Stamp;

/// A leaky bucket that holds one second's worth of requests, so that many may come at once.
#[derive(Clone, Copy, Debug, Default)]
pub struct RateLimiter {
    /// When the bucket will be empty, in nanoseconds. A high rate needs more than a stamp's precision.
    empty_at: Duration,
}

impl RateLimiter {
    /// Counts a request, or says how long it is until one would be admitted. A refusal is not counted.
    pub fn admit(&mut self, per_second: NonZeroU32, now: Stamp) -> Result<(), Duration> {
        const DEPTH: Duration = Duration::from_secs(1);
        let now = now.since(Stamp::NEVER);
        let empty_at = self.empty_at.max(now) + DEPTH / per_second.get();
        if empty_at > now + DEPTH {
            return Err(empty_at - now - DEPTH);
        }
        self.empty_at = empty_at;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seconds_worth_may_come_at_once_and_the_rest_at_the_rate() {
        let rate = NonZeroU32::new(10).unwrap();
        let at = |millis| Stamp(1) + Duration::from_millis(millis);
        let mut limiter = RateLimiter::default();
        let mut admitted = |now| (0..50).filter(|_| limiter.admit(rate, now).is_ok()).count();
        assert_eq!([0, 50, 100, 400, 60_000].map(at).map(&mut admitted), [10, 0, 1, 3, 10]);
        assert_eq!(limiter.admit(rate, at(60_030)), Err(Duration::from_millis(70)));
    }
}
