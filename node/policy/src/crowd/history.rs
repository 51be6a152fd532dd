//! What a node's rate has been, and so what it should be now.

use std::{
    collections::BTreeMap,
    time::{Duration, SystemTime},
};

use serde::{Deserialize, Serialize};

const SLOT: Duration = Duration::from_secs(300);
const DAY: u64 = 24 * 3600 / SLOT.as_secs();
const WEEK: u64 = 7 * DAY;
const WEEKS: u64 = 5;
/// The time over which residuals are averaged, and the least that gives a usable deviation.
const RESIDUAL_MEMORY: Duration = Duration::from_secs(24 * 3600);
const RESIDUAL_MINIMUM: Duration = SLOT;

/// Part of the data format, as JSON.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct History {
    /// The mean rate in each slot, by its number since 1970. Only valid observations are here.
    slots: BTreeMap<u64, f32>,
    /// The mean square of the residuals, and the time that it stands on.
    variance: f64,
    sampled: Duration,
    #[serde(skip)]
    open: Option<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Slot {
    number: u64,
    forecast: Option<f64>,
    bytes: f64,
    observed: Duration,
}

impl History {
    /// Notes the rate during the `elapsed` before `now`. True if there is something new to save.
    pub fn observe(&mut self, rate: f64, elapsed: Duration, now: SystemTime) -> bool {
        let number = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default().as_secs()
            / SLOT.as_secs();
        // A slot that the node was away for much of says nothing.
        let closed = self
            .open
            .take_if(|slot| slot.number != number)
            .filter(|slot| slot.observed >= SLOT * 4 / 5);
        if let Some(slot) = closed {
            self.slots.insert(slot.number, (slot.bytes / slot.observed.as_secs_f64()) as f32);
            // The future too, which a clock that was set back leaves behind.
            self.slots.split_off(&(slot.number + 1));
            self.slots = self.slots.split_off(&slot.number.saturating_sub(WEEKS * WEEK));
        }
        let mut slot = self.open.unwrap_or_else(|| Slot {
            number,
            forecast: self.forecast_for(number),
            bytes: 0.0,
            observed: Duration::ZERO,
        });
        slot.bytes += rate * elapsed.as_secs_f64();
        slot.observed += elapsed;
        self.open = Some(slot);

        if let Some(forecast) = slot.forecast.filter(|_| !elapsed.is_zero()) {
            self.sampled = self.sampled.saturating_add(elapsed).min(RESIDUAL_MEMORY);
            let weight = elapsed.div_duration_f64(self.sampled).min(1.0);
            self.variance += weight * ((rate - forecast).powi(2) - self.variance);
        }
        closed.is_some()
    }

    /// The normal rate for the present, and the standard deviation of the residuals.
    pub fn forecast(&self) -> Option<(f64, f64)> {
        let forecast = self.open?.forecast.filter(|_| self.sampled >= RESIDUAL_MINIMUM)?;
        Some((forecast, self.variance.max(0.0).sqrt()))
    }

    fn forecast_for(&self, number: u64) -> Option<f64> {
        let back = |step: u64, steps: u64| {
            (1..=steps).filter_map(move |n| self.slots.get(&number.checked_sub(n * step)?))
        };
        median_of_three(back(WEEK, WEEKS))
            .or_else(|| median_of_three(back(DAY, 7 * WEEKS)))
            .or_else(|| median_of_three(self.slots.range(..number).rev().map(|(_, rate)| rate)))
    }
}

fn median_of_three<'a>(mut rates: impl Iterator<Item = &'a f32>) -> Option<f64> {
    let mut three = [*rates.next()?, *rates.next()?, *rates.next()?];
    three.sort_by(f32::total_cmp);
    Some(three[1].into())
}
