//! An empirical distribution, in bounded space.

use rand::{RngExt, seq::SliceRandom};
use serde::{Deserialize, Serialize};

use super::Random;

const STEPS: usize = 256;

/// Equally likely values, in rising order. Each is the mean of its share of the sample, which keeps
/// the weight of a long tail.
#[derive(Clone, Default, Serialize, Deserialize)]
pub(super) struct Distribution(Vec<f64>);

impl Distribution {
    pub(super) fn of(sample: impl IntoIterator<Item = f64>) -> Self {
        let mut sample: Vec<_> = sample.into_iter().collect();
        sample.sort_unstable_by(f64::total_cmp);
        let steps = sample.len().min(STEPS);
        let mean = |step: usize| {
            let share = &sample[step * sample.len() / steps..(step + 1) * sample.len() / steps];
            (share.iter().sum::<f64>() / share.len() as f64 * 1e6).round() / 1e6
        };
        Self((0..steps).map(mean).collect())
    }

    pub(super) fn is_sound(&self) -> bool {
        self.0.is_sorted() && self.0.iter().all(|value| (0.0..1e14).contains(value))
    }

    pub(super) fn mean(&self) -> f64 {
        if self.0.is_empty() { 0.0 } else { self.0.iter().sum::<f64>() / self.0.len() as f64 }
    }

    pub(super) fn draw(&self, random: &mut Random) -> f64 {
        self.at(random.random())
    }

    /// A smooth draw from the values up to `most`.
    pub(super) fn draw_up_to(&self, most: f64, random: &mut Random) -> f64 {
        let count = self.0.partition_point(|&value| value <= most);
        if count == 0 {
            return most * random.random::<f64>();
        }
        let place = random.random_range(0..count);
        let low = self.0[place];
        let high = self.0.get(place + 1).map_or(self.0[place], |next| next.min(most));
        low + (high - low) * random.random::<f64>()
    }

    /// So many values that cover the distribution evenly, in a random order.
    pub(super) fn deal(&self, count: usize, random: &mut Random) -> Vec<f64> {
        let mut values: Vec<_> = (0..count)
            .map(|n| self.at((n as f64 + random.random::<f64>()) / count as f64))
            .collect();
        values.shuffle(random);
        values
    }

    fn at(&self, share: f64) -> f64 {
        self.0.get((share * self.0.len() as f64) as usize).or(self.0.last()).copied().unwrap_or(0.0)
    }
}
