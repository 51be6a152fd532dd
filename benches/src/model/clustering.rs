//! k-means on two features, and the statistics that go with it.

use rand::{RngExt, SeedableRng, distr::weighted::WeightedIndex};

use super::Random;

/// The centres are found on at most so many points.
const SAMPLE: usize = 20_000;
const ROUNDS: usize = 25;

pub(super) type Point = [f64; 2];

pub(super) fn standardise(points: &mut [Point]) {
    for axis in 0..2 {
        let (mean, deviation) = moments(points.iter().map(|point| point[axis]));
        points.iter_mut().for_each(|point| {
            point[axis] = (point[axis] - mean) / deviation.max(f64::MIN_POSITIVE)
        });
    }
}

/// The numbers of the points in each of up to `k` clusters.
pub(super) fn k_means(points: &[Point], k: usize) -> Vec<Vec<usize>> {
    let sample: Vec<_> =
        points.iter().step_by(points.len().div_ceil(SAMPLE).max(1)).copied().collect();
    let mut centres = seeds(&sample, k);
    for _ in 0..ROUNDS {
        let centre = |group: &Vec<usize>| {
            [0, 1].map(|axis| moments(group.iter().map(|&n| sample[n][axis])).0)
        };
        let moved: Vec<_> = groups(&sample, &centres).iter().map(centre).collect();
        if std::mem::replace(&mut centres, moved) == centres {
            break;
        }
    }
    groups(points, &centres)
}

/// Pearson's. `None` if either side does not vary.
pub(super) fn correlation(pairs: &[Point]) -> Option<f64> {
    let [(mean_x, deviation_x), (mean_y, deviation_y)] =
        [0, 1].map(|axis| moments(pairs.iter().map(|pair| pair[axis])));
    let covariance = moments(pairs.iter().map(|[x, y]| (x - mean_x) * (y - mean_y))).0;
    (deviation_x > 1e-9 && deviation_y > 1e-9).then(|| covariance / deviation_x / deviation_y)
}

/// From the quartiles of a sorted sample, between -1 and 1.
pub(super) fn bowley_skewness(sorted: &[f64]) -> f64 {
    let [first, median, third] = [0.25, 0.5, 0.75].map(|share| {
        let place = share * (sorted.len() - 1) as f64;
        let low = sorted[place.floor() as usize];
        let high = sorted[place.ceil() as usize];
        low + (high - low) * place.fract()
    });
    if third > first { (third + first - 2.0 * median) / (third - first) } else { 0.0 }
}

/// k-means++.
fn seeds(points: &[Point], k: usize) -> Vec<Point> {
    let mut random = Random::seed_from_u64(1);
    let mut centres = Vec::new();
    let mut gaps = vec![1e30; points.len()];
    while centres.len() < k
        && let Ok(chances) = WeightedIndex::new(&gaps)
    {
        let centre = *centres.push_mut(points[random.sample(chances)]);
        gaps.iter_mut()
            .zip(points)
            .for_each(|(gap, point): (&mut f64, _)| *gap = gap.min(distance(point, &centre)));
    }
    centres
}

fn groups(points: &[Point], centres: &[Point]) -> Vec<Vec<usize>> {
    let mut groups = vec![Vec::new(); centres.len()];
    for (n, point) in points.iter().enumerate() {
        let distances = centres.iter().map(|centre| distance(point, centre)).enumerate();
        if let Some((nearest, _)) = distances.min_by(|a, b| a.1.total_cmp(&b.1)) {
            groups[nearest].push(n);
        }
    }
    groups.retain(|group| !group.is_empty());
    groups
}

/// Squared.
fn distance(a: &Point, b: &Point) -> f64 {
    (a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)
}

/// The mean and the standard deviation.
fn moments(values: impl ExactSizeIterator<Item = f64> + Clone) -> (f64, f64) {
    let count = values.len().max(1) as f64;
    let mean = values.clone().sum::<f64>() / count;
    (mean, (values.map(|value| (value - mean).powi(2)).sum::<f64>() / count).sqrt())
}
