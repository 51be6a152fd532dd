//! Early warning that the cluster is about to get more requests than it was sized for.
//!
//! ```text
//! normal ──the line will cross H soon, or is past 0.9 H──▶ alarm ──not confirmed──▶ normal
//!    └──────────the mean reaches H──▶ detected ◀─────────────┘
//!                                        └──below the low watermark for a time──▶ normal
//! ```

use std::{collections::VecDeque, time::Duration};

/// In seconds: the detector's window, the predictor's, and how far that looks ahead.
const SHORT: usize = 10;
const LONG: usize = 120;
const HORIZON: f64 = 60.0;
/// Seconds with no crossing in sight after which an alarm lapses.
const LAPSE: u64 = 120;
/// Seconds for which the line must then be lower, before its height alone is an alarm again.
const REARM: u64 = 30;
const NEARLY: f64 = 0.9;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Alert {
    #[default]
    Normal,
    Alarm,
    Detected,
}

/// Rates are in requests a second, for the whole cluster.
#[derive(Clone, Copy, Debug)]
pub struct Sizing {
    /// H.
    pub rate: f64,
    pub low_watermark: f64,
    /// How long the rate must be below that for a crowd to end.
    pub calm: Duration,
}

#[derive(Default)]
pub struct CrowdDetector {
    /// Oldest first.
    counts: VecDeque<u32>,
    sum: u64,
    /// Of each count times its position.
    weighted_sum: u64,
    alert: Alert,
    /// Seconds for which the alarm has been idle, or the crowd calm.
    waited: u64,
    disarmed: u64,
}

impl Sizing {
    pub fn new(rate: f64) -> Self {
        Self { rate, low_watermark: 0.7 * rate, calm: Duration::from_secs(60) }
    }
}

impl CrowdDetector {
    /// Takes the number of requests in one more second.
    pub fn update(&mut self, requests: u32, sizing: &Sizing) -> Alert {
        self.push(requests);
        let mean = self.mean();
        let [present, ahead] = self.line();
        let is_near = present >= NEARLY * sizing.rate;
        let will_cross = ahead >= sizing.rate;
        let has_calmed =
            if self.alert == Alert::Alarm { !will_cross } else { mean < sizing.low_watermark };
        self.waited = if has_calmed { self.waited + 1 } else { 0 };
        self.disarmed =
            if is_near && self.disarmed > 0 { REARM } else { self.disarmed.saturating_sub(1) };
        let next = match self.alert {
            _ if mean >= sizing.rate => Alert::Detected,
            Alert::Normal if will_cross || (is_near && self.disarmed == 0) => Alert::Alarm,
            Alert::Alarm if self.waited >= LAPSE => Alert::Normal,
            Alert::Detected if has_calmed && self.waited >= sizing.calm.as_secs() => Alert::Normal,
            unchanged => unchanged,
        };
        if std::mem::replace(&mut self.alert, next) != next {
            self.waited = 0;
            self.disarmed = REARM;
        }
        next
    }

    /// The rate over the detector's window.
    pub fn mean(&self) -> f64 {
        self.counts.iter().rev().take(SHORT).map(|&count| f64::from(count)).sum::<f64>()
            / SHORT as f64
    }

    fn push(&mut self, requests: u32) {
        if self.counts.len() == LONG {
            self.sum -= u64::from(self.counts.pop_front().unwrap_or(0));
            self.weighted_sum -= self.sum;
        }
        self.sum += u64::from(requests);
        self.weighted_sum += self.counts.len() as u64 * u64::from(requests);
        self.counts.push_back(requests);
    }

    /// The least-squares line, now and at the horizon.
    fn line(&self) -> [f64; 2] {
        let n = self.counts.len() as f64;
        let sum = self.sum as f64;
        let middle = (n - 1.0) / 2.0;
        let slope = (self.weighted_sum as f64 - middle * sum) / (n * (n * n - 1.0) / 12.0);
        let present = sum / n + slope * middle;
        // Through a few points, any line is steep.
        if self.counts.len() < LONG / 4 { [0.0; 2] } else { [present, present + slope * HORIZON] }
    }
}
