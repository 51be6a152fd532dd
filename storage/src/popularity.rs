//! Which objects are in demand just now.

use std::{collections::HashMap, time::Duration};

use crate::Key;

const TRACKED: usize = 1024;
/// The time over which uses are averaged.
const MEMORY: Duration = Duration::from_secs(20);

/// Uses a second, as a decaying average, for the keys that have the most.
#[derive(Default)]
pub(crate) struct Popularity(HashMap<Key, f64>);

impl Popularity {
    pub(crate) fn count(&mut self, key: Key, times: u32) {
        *self.0.entry(key).or_default() += f64::from(times) / MEMORY.as_secs_f64();
        if self.0.len() > TRACKED {
            self.0 = self.top(TRACKED / 2).into_iter().collect();
        }
    }

    pub(crate) fn age(&mut self, by: Duration) {
        let kept = (-by.div_duration_f64(MEMORY)).exp();
        self.0.retain(|_, rate| {
            *rate *= kept;
            *rate > 0.001
        });
    }

    pub(crate) fn top(&self, count: usize) -> Vec<(Key, f64)> {
        let mut all: Vec<_> = self.0.iter().map(|(&key, &rate)| (key, rate)).collect();
        all.sort_unstable_by(|a, b| b.1.total_cmp(&a.1));
        all.truncate(count);
        all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_steady_rate_is_found_among_many_keys_that_are_used_once() {
        let mut popularity = Popularity::default();
        for _ in 0..100 {
            popularity.count(Key([7; 32]), 30);
            (0..200).for_each(|_| popularity.count(Key(rand::random()), 1));
            popularity.age(Duration::from_secs(1));
        }
        let (key, rate) = popularity.top(1)[0];
        assert!(key == Key([7; 32]) && (28.0..31.0).contains(&rate), "{rate}");
        assert!(popularity.0.len() <= TRACKED);
    }
}
