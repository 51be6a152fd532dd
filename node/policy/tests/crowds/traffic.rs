//! Weeks of made-up traffic.

use std::f64::consts::TAU;

use rand::{RngExt, SeedableRng, rngs::StdRng};

pub(crate) const HOUR: u64 = 3600;
pub(crate) const DAY: u64 = 24 * HOUR;
pub(crate) const WEEK: u64 = 7 * DAY;

pub(crate) struct Traffic(pub(crate) StdRng);

impl Traffic {
    pub(crate) fn new() -> Self {
        Self(StdRng::seed_from_u64(1))
    }

    /// 1 at a weekday's peak. Nights and weekends are quieter, and there is 5% of noise.
    pub(crate) fn at(&mut self, second: u64) -> f64 {
        let daily = 0.65 - 0.35 * (TAU * (second % DAY) as f64 / DAY as f64).cos();
        let weekly = if second % WEEK >= 5 * DAY { 0.6 } else { 1.0 };
        let is_dip = second % (5 * HOUR) < 120;
        let (radius, angle): (f64, f64) = self.0.random();
        let noise = (-2.0 * (1.0 - radius).ln()).sqrt() * (TAU * angle).cos();
        daily * weekly * if is_dip { 0.1 } else { 1.0 } * (1.0 + 0.05 * noise)
    }
}
