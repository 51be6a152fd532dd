//! The textbook workload: independent requests with Zipf popularity, and log-normal sizes.

use std::{f64::consts::TAU, time::Duration};

use rand::{RngExt, SeedableRng};

use super::Random;
use crate::trace::{Event, ObjectId};

pub(crate) struct Zipf {
    /// Below 1.
    pub(crate) exponent: f64,
    pub(crate) requests: u32,
    pub(crate) objects: u32,
    pub(crate) mu: f64,
    pub(crate) sigma: f64,
    pub(crate) largest: u32,
}

impl Zipf {
    /// The time from one request to the next.
    pub(crate) const PACE: Duration = Duration::from_millis(1);

    /// Also returns the number of objects that are asked for.
    pub(crate) fn events(&self) -> (Vec<Event>, u32) {
        let mut random = Random::seed_from_u64(1);
        let power = 1.0 - self.exponent;
        let low = 0.5f64.powf(power);
        let high = (f64::from(self.objects) + 0.5).powf(power);
        // By rank, the number and the size. A size of 0 means that it has not been asked for.
        let mut known = vec![(0, 0); self.objects as usize + 2];
        let mut count = 0;
        let event = |n| {
            let rank = random.random_range(low..high).powf(1.0 / power).round() as usize;
            if known[rank].1 == 0 {
                let (radius, angle): (f64, f64) = random.random();
                let normal = (-2.0 * (1.0 - radius).ln()).sqrt() * (TAU * angle).cos();
                known[rank] =
                    (count, ((self.mu + self.sigma * normal).exp() as u32).clamp(1, self.largest));
                count += 1;
            }
            Event::read(Self::PACE * n, ObjectId(known[rank].0), known[rank].1.into())
        };
        ((0..self.requests).map(event).collect(), count)
    }

    pub(crate) fn mean_size(&self) -> f64 {
        (self.mu + self.sigma.powi(2) / 2.0).exp()
    }
}
