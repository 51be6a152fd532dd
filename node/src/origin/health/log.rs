//! Which of an origin's ups and downs get a line in the log.

use std::time::{Duration, Instant};

use shoal_policy::breaker::State;

/// Each kind of warning is written at most once in this time.
const INTERVAL: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Log {
    last_failed: Option<Instant>,
    last_opened: Option<Instant>,
    unlogged_failures: u64,
    /// The state that a reader of the log would take the origin to be in.
    told: Option<State>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Line {
    /// With their number since the last such line.
    Failed {
        failures: u64,
    },
    Opened,
    Recovered,
}

impl Log {
    /// The line for a request that has left the origin in `state`.
    pub(super) fn after(&mut self, has_failed: bool, state: State, now: Instant) -> Option<Line> {
        if !has_failed {
            return self.told.take_if(|_| state == State::Healthy).map(|_| Line::Recovered);
        }
        self.unlogged_failures += 1;
        let is_due = |last: Option<Instant>| last.is_none_or(|last| now >= last + INTERVAL);
        let line = if state == State::Open && self.told != Some(state) && is_due(self.last_opened) {
            self.last_opened = Some(now);
            Line::Opened
        } else if is_due(self.last_failed) {
            self.last_failed = Some(now);
            Line::Failed { failures: std::mem::take(&mut self.unlogged_failures) }
        } else {
            return None;
        };
        self.told = Some(state);
        Some(line)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_is_told_at_once_and_then_every_ten_seconds() {
        let start = Instant::now();
        let mut log = Log::default();
        for (second, has_failed, state, line) in [
            (0, false, State::Healthy, None),
            (0, true, State::Failing, Some(Line::Failed { failures: 1 })),
            (0, true, State::Failing, None),
            (1, true, State::Open, Some(Line::Opened)),
            (9, true, State::Open, None),
            (12, true, State::Open, Some(Line::Failed { failures: 4 })),
            (13, false, State::Healthy, Some(Line::Recovered)),
            // An origin that flaps gets no more lines than one that stays down.
            (14, true, State::Failing, None),
            (15, false, State::Healthy, None),
        ] {
            let now = start + Duration::from_secs(second);
            assert_eq!(log.after(has_failed, state, now), line, "at {second} s");
        }
    }
}
