//! The node's own clock, which never runs backwards, not even across a restart.
//!
//! It is the kernel's boot clock plus an offset. After a reboot nothing but the wall clock knows how
//! much time has passed, and that may be wrong. So a saved lease bounds every time that was handed
//! out, and the clock goes on from beyond it.

use std::{
    io,
    time::{Duration, SystemTime},
};

use rustix::time::{ClockId, clock_gettime};
use serde::{Deserialize, Serialize};
use shoal_policy::{Age, Stamp};
use shoal_storage::DataDir;

const FILE: &str = "clock";
/// Far enough from zero to subtract any age that HTTP can state.
const BEGINNING: Stamp = Stamp(1 << 52);
const LEASE: Duration = Duration::from_secs(60);
pub(crate) const RENEWAL: Duration = Duration::from_secs(30);

pub(crate) struct Clock {
    offset: u64,
    boot_id: String,
    /// From when the clock has run without a break.
    pub(crate) steady_since: Stamp,
}

#[derive(Serialize, Deserialize)]
struct Saved {
    boot_id: String,
    offset: u64,
    steady_since: Stamp,
    now: Stamp,
    wall: SystemTime,
}

impl Clock {
    /// Also says whether the clock goes on from an earlier run's. Blocks.
    pub(crate) fn resume(dir: &DataDir, has_run_before: bool) -> io::Result<(Self, bool)> {
        let saved: Option<Saved> =
            dir.read(FILE)?.and_then(|json| serde_json::from_slice(&json).ok());
        let boot_id =
            std::fs::read_to_string("/proc/sys/kernel/random/boot_id").unwrap_or_default();
        let mut clock = Self::after(saved.as_ref(), boot_id, since_boot(), SystemTime::now());
        if has_run_before && saved.is_none() {
            clock.steady_since = clock.now();
        }
        // On a full disk, the saved lease will do until the next renewal.
        clock.renew(dir).or_else(|error| if saved.is_some() { Ok(()) } else { Err(error) })?;
        Ok((clock, saved.is_some()))
    }

    pub(crate) fn now(&self) -> Stamp {
        Stamp(since_boot().wrapping_add(self.offset))
    }

    /// The time of request that a peer's age stands for. It cannot be counted back across a break.
    pub(crate) fn request_time(&self, age: Age, asked: Stamp) -> Stamp {
        Some(age.request_time(asked))
            .filter(|&time| time >= self.steady_since)
            .unwrap_or(Stamp::LONG_AGO)
    }

    /// What to tell a peer of a time of request, if its question arrived at `asked`.
    pub(crate) fn age_of_request(&self, requested: Stamp, asked: Stamp) -> Age {
        Age::of_request(requested, asked, self.steady_since)
    }

    /// Extends the lease. Blocks.
    pub(crate) fn renew(&self, dir: &DataDir) -> io::Result<()> {
        let Self { offset, steady_since, .. } = *self;
        let boot_id = self.boot_id.clone();
        let wall = SystemTime::now();
        let now = self.now();
        dir.write(FILE, &serde_json::to_vec(&Saved { boot_id, offset, steady_since, now, wall })?)
    }

    fn after(saved: Option<&Saved>, boot_id: String, since_boot: u64, wall: SystemTime) -> Self {
        let start = match saved {
            Some(&Saved { offset, steady_since, now, boot_id: ref before, .. })
                if *before == boot_id
                    && !before.is_empty()
                    && since_boot.wrapping_add(offset) >= now.0 =>
            {
                return Self { offset, boot_id, steady_since };
            }
            Some(saved) => {
                saved.now + wall.duration_since(saved.wall).unwrap_or_default().max(LEASE)
            }
            // The wall clock makes it likely that a lost file, too, moves the clock forwards.
            None => BEGINNING + wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default(),
        };
        // A first start is no break: there is nothing before it to be confused with.
        let steady_since = if saved.is_some() { start } else { Stamp::LONG_AGO };
        Self { offset: start.0.wrapping_sub(since_boot), boot_id, steady_since }
    }
}

/// In microseconds. Unlike the monotonic clock, this one counts the time spent in suspend.
fn since_boot() -> u64 {
    let time = clock_gettime(ClockId::Boottime);
    time.tv_sec.cast_unsigned() * 1_000_000 + time.tv_nsec as u64 / 1000
}

#[cfg(test)]
mod tests {
    use super::*;

    const HOUR: Duration = Duration::from_secs(3600);

    fn saved(wall: SystemTime) -> Saved {
        Saved { boot_id: "a".into(), offset: 100, steady_since: Stamp(100), now: Stamp(500), wall }
    }

    #[test]
    fn a_restart_without_a_reboot_is_no_break() {
        let clock =
            Clock::after(Some(&saved(SystemTime::now())), "a".into(), 900, SystemTime::now());
        assert_eq!((clock.offset, clock.steady_since), (100, Stamp(100)));
    }

    #[test]
    fn after_a_reboot_it_moves_on_even_if_the_wall_clock_went_back() {
        let wall = SystemTime::now();
        let start = |now| Clock::after(Some(&saved(wall)), "b".into(), 7, now).steady_since;
        assert_eq!(start(wall - HOUR), Stamp(500) + LEASE);
        assert_eq!(start(wall + HOUR), Stamp(500) + HOUR);
    }
}
