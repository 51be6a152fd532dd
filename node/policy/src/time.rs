//! Time as one node sees it, and as it crosses the wire.

use std::{
    ops::{Add, Sub},
    time::Duration,
};

use serde::{Deserialize, Serialize};

/// A moment on one node's own clock, in microseconds. That clock never runs backwards, not even
/// across a restart, and cannot be compared with another node's.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize,
)]
pub struct Stamp(pub u64);

impl Stamp {
    /// Before everything: the time of what has not happened.
    pub const NEVER: Self = Self(0);
    /// Before everything that has happened: the time of a request whose age is not known.
    pub const LONG_AGO: Self = Self(1);

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Stamp {
    type Output = Self;

    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(micros(duration)))
    }
}

impl Sub<Duration> for Stamp {
    type Output = Self;

    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(micros(duration))).max(Self::LONG_AGO)
    }
}

fn micros(duration: Duration) -> u64 {
    duration.as_micros().try_into().unwrap_or(u64::MAX)
}

/// How long ago something happened, in microseconds: the form in which nodes tell each other.
///
/// A message takes time, so every conversion errs in the direction that invalidates more.
/// `steady_since` is the moment from which the node's clock has run without a break. It cannot
/// tell how long ago anything before that was.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Age(u64);

impl Age {
    /// The age of a time of request, taken when the question arrived. It may be too great.
    pub fn of_request(tor: Stamp, asked: Stamp, steady_since: Stamp) -> Self {
        Self(if tor < steady_since { u64::MAX } else { asked.0.saturating_sub(tor.0) })
    }

    /// The time of request, counted from when the question was sent. It may be too early.
    pub fn request_time(self, asked: Stamp) -> Stamp {
        asked - self.duration()
    }

    /// The age of a time of update, taken before it is sent. It may be too small.
    pub fn of_update(tou: Stamp, now: Stamp, steady_since: Stamp) -> Self {
        Self(now.0.saturating_sub(tou.max(steady_since).0))
    }

    /// The time of update, counted from when it was received. It may be too late.
    pub fn update_time(self, received: Stamp, steady_since: Stamp) -> Stamp {
        (received - self.duration()).max(steady_since)
    }

    pub fn duration(self) -> Duration {
        Duration::from_micros(self.0)
    }
}
