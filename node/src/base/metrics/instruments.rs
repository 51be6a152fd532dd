//! Counters, gauges and histograms. Counters are striped by thread, so that hits on different
//! cores never write to one cache line.

use std::{
    marker::PhantomData,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Duration,
};

use crate::base::stripe::{STRIPES, stripe};

const MAX_VALUES: usize = 16;
/// In seconds.
const BUCKETS: [f64; 14] =
    [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1.0, 2.5, 10.0, 60.0];

pub(super) trait Instrument: Sync {
    fn kind(&self) -> &'static str;

    /// What follows the metric's name in each sample, and its value.
    fn samples(&self) -> Vec<(String, f64)>;

    fn label(&self) -> String {
        String::new()
    }

    fn suffix(&self) -> &'static str {
        match self.kind() {
            "counter" => "_total",
            "histogram" => "_seconds",
            _ => "",
        }
    }
}

pub(crate) trait Label: Copy + Sync + 'static {
    const NAME: &str;
    const VALUES: &[(Self, &str)];

    fn index(self) -> usize;
}

fn labelled<L: Label>(value: impl Fn(L) -> u64) -> Vec<(String, f64)> {
    let sample = |&(label, text)| (format!("{{{}=\"{text}\"}}", L::NAME), value(label) as f64);
    L::VALUES.iter().map(sample).collect()
}

fn describe<L: Label>() -> String {
    let values: Vec<_> = L::VALUES.iter().map(|(_, text)| *text).collect();
    format!("`{}`: {}", L::NAME, values.join(", "))
}

pub(crate) struct Counters<L>([Stripe; STRIPES], PhantomData<L>);

#[repr(align(64))]
struct Stripe([AtomicU64; MAX_VALUES]);

impl<L> Counters<L> {
    pub(super) const fn new() -> Self {
        Self([const { Stripe([const { AtomicU64::new(0) }; _]) }; _], PhantomData)
    }

    fn add_at(&self, index: usize, amount: u64) {
        self.0[stripe()].0[index].fetch_add(amount, Relaxed);
    }

    fn get_at(&self, index: usize) -> u64 {
        self.0.iter().map(|stripe| stripe.0[index].load(Relaxed)).sum()
    }
}

impl<L: Label> Counters<L> {
    pub(crate) fn add(&self, label: L, amount: u64) {
        self.add_at(label.index(), amount);
    }

    pub(crate) fn sum(&self, wanted: impl Fn(L) -> bool) -> u64 {
        let labels = L::VALUES.iter().filter(|(label, _)| wanted(*label));
        labels.map(|(label, _)| self.get_at(label.index())).sum()
    }
}

impl<L: Label> Instrument for Counters<L> {
    fn kind(&self) -> &'static str {
        "counter"
    }

    fn samples(&self) -> Vec<(String, f64)> {
        labelled(|label: L| self.get_at(label.index()))
    }

    fn label(&self) -> String {
        describe::<L>()
    }
}

pub(crate) struct Counter(Counters<()>);

impl Counter {
    pub(super) const fn new() -> Self {
        Self(Counters::new())
    }

    pub(crate) fn add(&self, amount: u64) {
        self.0.add_at(0, amount);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.get_at(0)
    }

    /// Follows a total that is kept elsewhere.
    pub(crate) fn mirror(&self, total: u64) {
        self.0.0[0].0[0].fetch_max(total, Relaxed);
    }
}

impl Instrument for Counter {
    fn kind(&self) -> &'static str {
        "counter"
    }

    fn samples(&self) -> Vec<(String, f64)> {
        vec![(String::new(), self.get() as f64)]
    }
}

pub(crate) struct Gauge(AtomicU64);

impl Gauge {
    pub(super) const fn new() -> Self {
        Self(AtomicU64::new(0))
    }

    pub(crate) fn set(&self, value: impl Into<u64>) {
        self.0.store(value.into(), Relaxed);
    }
}

impl Instrument for Gauge {
    fn kind(&self) -> &'static str {
        "gauge"
    }

    fn samples(&self) -> Vec<(String, f64)> {
        vec![(String::new(), self.0.load(Relaxed) as f64)]
    }
}

pub(crate) struct Gauges<L>([Gauge; MAX_VALUES], PhantomData<L>);

impl<L: Label> Gauges<L> {
    pub(super) const fn new() -> Self {
        Self([const { Gauge::new() }; _], PhantomData)
    }

    pub(crate) fn set_each(&self, value: impl Fn(L) -> u64) {
        L::VALUES.iter().for_each(|&(label, _)| self.0[label.index()].set(value(label)));
    }
}

impl<L: Label> Instrument for Gauges<L> {
    fn kind(&self) -> &'static str {
        "gauge"
    }

    fn samples(&self) -> Vec<(String, f64)> {
        labelled(|label: L| self.0[label.index()].0.load(Relaxed))
    }

    fn label(&self) -> String {
        describe::<L>()
    }
}

pub(crate) struct Histogram {
    counts: [AtomicU64; BUCKETS.len() + 1],
    micros: AtomicU64,
}

impl Histogram {
    pub(super) const fn new() -> Self {
        Self { counts: [const { AtomicU64::new(0) }; _], micros: AtomicU64::new(0) }
    }

    pub(crate) fn observe(&self, time: Duration) {
        let seconds = time.as_secs_f64();
        self.counts[BUCKETS.partition_point(|&bound| bound < seconds)].fetch_add(1, Relaxed);
        self.micros.fetch_add(time.as_micros() as u64, Relaxed);
    }
}

impl Instrument for Histogram {
    fn kind(&self) -> &'static str {
        "histogram"
    }

    fn samples(&self) -> Vec<(String, f64)> {
        let bounds = BUCKETS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
        let mut samples = Vec::new();
        let mut total = 0.0;
        for (bound, count) in bounds.zip(&self.counts) {
            total += count.load(Relaxed) as f64;
            samples.push((format!("_bucket{{le=\"{bound}\"}}"), total));
        }
        samples.push(("_sum".into(), self.micros.load(Relaxed) as f64 / 1e6));
        samples.push(("_count".into(), total));
        samples
    }
}
