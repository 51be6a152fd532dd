//! What a simulation counts, and the figures that come of it.

use std::time::Duration;

use serde::Serialize;

use super::{Scheme, Setup, cluster::Served};

/// A node's peak rate is that of its busiest such time.
const PEAK: Duration = Duration::from_secs(60);
const POINTS: usize = 200;

#[derive(Default)]
pub(super) struct Tally {
    /// Between nodes.
    pub(super) calls: u64,
    all: Count,
    bytes: Count,
    while_down: Count,
    /// The bytes of hits, of which those count as missed that leave the object with one copy.
    copied: Count,
    memory_hits: u64,
    peer_bytes: u64,
    /// For each node, the bytes that it has answered with, and has sent in this window of time.
    served: Vec<u64>,
    sent: Vec<u64>,
    window_ends: Duration,
    peak: u64,
    /// `all`, at every `stride` requests.
    course: Vec<Count>,
    stride: u64,
}

#[derive(Clone, Copy, Default)]
struct Count {
    total: u64,
    missed: u64,
}

#[derive(Clone, Debug, Serialize)]
pub(crate) struct Outcome {
    pub(crate) scheme: Scheme,
    pub(crate) policy: String,
    pub(crate) nodes: u16,
    /// Of the whole cluster.
    pub(crate) capacity: u64,
    pub(crate) requests: u64,
    pub(crate) bytes: u64,
    pub(crate) miss_ratio: f64,
    pub(crate) byte_miss_ratio: f64,
    /// Among the requests whose usual node was down.
    pub(crate) failed_node_hit_ratio: Option<f64>,
    /// Among the bytes of hits, those whose object then has its second copy.
    pub(crate) copied_ratio: Option<f64>,
    /// Among all requests.
    pub(crate) memory_hit_ratio: Option<f64>,
    pub(crate) peer_bytes: u64,
    pub(crate) peer_messages: u64,
    /// The bytes that the busiest node answered with, over the mean.
    pub(crate) imbalance: f64,
    /// Bytes a second, in any node's busiest minute.
    pub(crate) peak_node_rate: u64,
    #[serde(skip)]
    pub(crate) served: Vec<u64>,
    /// The miss ratio along the trace, by the number of requests so far.
    #[serde(skip)]
    pub(crate) course: Vec<(f64, f64)>,
}

impl Count {
    fn add(&mut self, amount: u64, is_hit: bool) {
        self.total = self.total.saturating_add(amount);
        self.missed = self.missed.saturating_add(if is_hit { 0 } else { amount });
    }

    fn miss_ratio(self) -> Option<f64> {
        (self.total > 0).then(|| self.missed as f64 / self.total as f64)
    }
}

impl Tally {
    pub(super) fn new(nodes: usize) -> Self {
        Self {
            served: vec![0; nodes],
            sent: vec![0; nodes],
            course: vec![Count::default()],
            stride: 64,
            ..Self::default()
        }
    }

    pub(super) fn request(
        &mut self,
        now: Duration,
        size: u64,
        is_hit: bool,
        usual_node_is_down: bool,
    ) {
        if now >= self.window_ends {
            self.peak = self.peak();
            self.sent.fill(0);
            self.window_ends = now + PEAK;
        }
        self.all.add(1, is_hit);
        self.bytes.add(size, is_hit);
        self.while_down.add(usual_node_is_down.into(), is_hit);
        if self.all.total & (self.stride - 1) == 0 {
            self.course.push(self.all);
            if self.course.len() > POINTS {
                self.course = self.course.iter().step_by(2).copied().collect();
                self.stride *= 2;
            }
        }
    }

    pub(super) fn hit(&mut self, size: u64, has_second_copy: bool) {
        self.copied.add(size, has_second_copy);
    }

    pub(super) fn deliver(&mut self, served: Served, through: usize, size: u64) {
        self.memory_hits += u64::from(served.from_memory);
        self.served[served.by] += size;
        self.sent[through] += size;
        if served.by != through {
            self.between_nodes(served.by, size);
        }
    }

    pub(super) fn between_nodes(&mut self, from: usize, size: u64) {
        self.calls += 1;
        self.peer_bytes += size;
        self.sent[from] += size;
    }

    pub(super) fn outcome(&self, setup: &Setup) -> Outcome {
        let busiest = self.served.iter().max().copied().unwrap_or(0);
        let all = self.served.iter().sum::<u64>();
        let stretch = |pair: &[Count]| {
            (pair[1].total as f64, (pair[1].missed - pair[0].missed) as f64 / self.stride as f64)
        };
        Outcome {
            scheme: setup.scheme,
            policy: setup.policy.to_string(),
            nodes: setup.nodes,
            capacity: setup.room.stated().0.saturating_mul(setup.nodes.into()),
            requests: self.all.total,
            bytes: self.bytes.total,
            miss_ratio: self.all.miss_ratio().unwrap_or(0.0),
            byte_miss_ratio: self.bytes.miss_ratio().unwrap_or(0.0),
            failed_node_hit_ratio: self.while_down.miss_ratio().map(|ratio| 1.0 - ratio),
            copied_ratio: self.copied.miss_ratio().map(|ratio| 1.0 - ratio),
            memory_hit_ratio: setup
                .memory
                .map(|_| self.memory_hits as f64 / self.all.total.max(1) as f64),
            peer_bytes: self.peer_bytes,
            peer_messages: self.calls,
            imbalance: busiest as f64 * f64::from(setup.nodes) / all.max(1) as f64,
            peak_node_rate: self.peak() / PEAK.as_secs(),
            served: self.served.clone(),
            course: self.course.windows(2).map(stretch).collect(),
        }
    }

    fn peak(&self) -> u64 {
        self.sent.iter().copied().fold(self.peak, u64::max)
    }
}
