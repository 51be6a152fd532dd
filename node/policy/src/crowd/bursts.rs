//! Whether a node is bursting, which objects are the cause, and how many nodes each of them needs.

use std::{
    collections::HashMap,
    hash::Hash,
    time::{Duration, SystemTime},
};

use super::{Demand, History};

/// Spreading cannot help fewer clients than this on each node. So one client is never a burst.
const CLIENTS_PER_NODE: f64 = 2.0;
/// How long demand must be lower before a burst narrows or ends.
const COOL_DOWN: Duration = Duration::from_secs(15);
/// The share of its spare bandwidth that a node is planned to use.
const PLANNED: f64 = 0.8;
/// 1 Gbit/s, for a node whose bandwidth is not stated.
const USUAL_BANDWIDTH: f64 = 125e6;
const MAX_BURSTS: usize = 256;

/// All in bytes a second.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    pub forecast: Option<f64>,
    pub node: f64,
    pub object: f64,
    /// What one node can take of a bursting object's demand.
    share: f64,
}

/// One node's demand at one moment.
pub struct Reading<'a, K> {
    pub now: SystemTime,
    pub elapsed: Duration,
    /// In bytes a second.
    pub bandwidth: Option<f64>,
    /// The size of the cluster.
    pub nodes: usize,
    pub node: Demand,
    /// For each top object, the demand that this node has counted and that all nodes have.
    pub objects: &'a HashMap<K, (Demand, Demand)>,
}

pub struct Bursts<K> {
    history: History,
    thresholds: Option<Thresholds>,
    node: Option<Episode>,
    objects: HashMap<K, Spreading>,
}

/// A burst ends against the threshold at which it began, however the forecast moves meanwhile.
struct Episode {
    threshold: f64,
    below_for: Duration,
}

struct Spreading {
    episode: Episode,
    width: usize,
    too_wide_for: Duration,
}

impl Thresholds {
    fn new(history: &History, bandwidth: Option<f64>) -> Option<Self> {
        let forecast = history.forecast();
        let cap = bandwidth.unwrap_or(f64::INFINITY);
        let above = |deviations: f64| {
            forecast
                .map(|(normal, deviation)| (normal + deviations * deviation).min(cap))
                .or(bandwidth)
        };
        let forecast = forecast.map(|forecast| forecast.0);
        let capacity = bandwidth.unwrap_or(USUAL_BANDWIDTH);
        let spare = (capacity - forecast.unwrap_or(0.0)).max(capacity / 4.0);
        Some(Self { forecast, node: above(4.0)?, object: above(3.0)?, share: PLANNED * spare })
    }

    /// The number of nodes that so much demand needs.
    pub fn width_for(&self, demand: Demand) -> usize {
        let useful = (demand.clients.round() / CLIENTS_PER_NODE).floor();
        ((demand.rate / self.share).ceil().min(useful) as usize).max(1)
    }

    /// Whether an object with this demand would make a node burst all by itself.
    pub fn is_overrun_by(&self, demand: Demand) -> bool {
        is_crowd(demand) && demand.rate > self.node
    }
}

impl<K: Hash + Eq + Copy> Bursts<K> {
    pub fn new(history: History, bandwidth: Option<f64>) -> Self {
        Self {
            thresholds: Thresholds::new(&history, bandwidth),
            history,
            node: None,
            objects: HashMap::new(),
        }
    }

    /// True if the history has something new to save.
    pub fn update(&mut self, reading: &Reading<'_, K>) -> bool {
        let &Reading { now, elapsed, bandwidth, nodes, node, objects } = reading;
        self.thresholds = Thresholds::new(&self.history, bandwidth);
        self.node.take_if(|episode| episode.is_over(node.rate, elapsed));
        let thresholds = self.thresholds;
        self.objects.retain(|key, spreading| {
            let demand = objects.get(key).map(|demand| demand.1).unwrap_or_default();
            spreading
                .narrow(thresholds.map_or(1, |thresholds| thresholds.width_for(demand)), elapsed);
            !spreading.episode.is_over(demand.rate, elapsed)
        });

        if let Some(thresholds) = thresholds {
            if thresholds.is_overrun_by(node) {
                self.node.get_or_insert(Episode::new(thresholds.node));
            }
            for (&key, &(_, demand)) in objects {
                let is_cause =
                    self.node.is_some() && is_crowd(demand) && demand.rate > thresholds.object;
                if is_cause || self.objects.contains_key(&key) {
                    self.widen(key, demand, nodes);
                }
            }
        }

        let bursting = self.objects.keys().filter_map(|key| objects.get(key));
        let usual = node.rate - bursting.map(|(own, _)| own.rate).sum::<f64>();
        self.history.observe(usual.max(0.0), elapsed, now)
    }

    /// Begins or widens an object's burst. Between updates, a crowd would all land on one node.
    ///
    /// Returns the number of nodes that this adds.
    pub fn widen(&mut self, key: K, demand: Demand, nodes: usize) -> usize {
        let has_room = self.objects.len() < MAX_BURSTS || self.objects.contains_key(&key);
        let Some(thresholds) = self.thresholds.filter(|_| has_room) else { return 0 };
        let begin = || {
            self.node.get_or_insert(Episode::new(thresholds.node));
            Spreading {
                episode: Episode::new(thresholds.object),
                width: 1,
                too_wide_for: Duration::ZERO,
            }
        };
        let spreading = self.objects.entry(key).or_insert_with(begin);
        let added = thresholds.width_for(demand).min(nodes).saturating_sub(spreading.width);
        spreading.width += added;
        added
    }

    pub fn is_bursting(&self) -> bool {
        self.node.is_some()
    }

    /// The bursting objects, each with the number of nodes that should serve it.
    pub fn widths(&self) -> impl Iterator<Item = (K, usize)> {
        self.objects.iter().map(|(key, spreading)| (*key, spreading.width))
    }

    /// `None` with neither a history nor a bandwidth.
    pub fn thresholds(&self) -> Option<Thresholds> {
        self.thresholds
    }

    pub fn history(&self) -> &History {
        &self.history
    }
}

impl Episode {
    fn new(threshold: f64) -> Self {
        Self { threshold, below_for: Duration::ZERO }
    }

    fn is_over(&mut self, rate: f64, elapsed: Duration) -> bool {
        // Demand decays, and would never quite reach a threshold of zero.
        self.below_for =
            if rate > self.threshold.max(1.0) { Duration::ZERO } else { self.below_for + elapsed };
        self.below_for >= COOL_DOWN
    }
}

impl Spreading {
    fn narrow(&mut self, needed: usize, elapsed: Duration) {
        self.too_wide_for =
            if needed < self.width { self.too_wide_for + elapsed } else { Duration::ZERO };
        if self.too_wide_for >= COOL_DOWN {
            self.width = needed.max(self.width / 2);
            self.too_wide_for = Duration::ZERO;
        }
    }
}

fn is_crowd(demand: Demand) -> bool {
    demand.clients.round() >= 2.0 * CLIENTS_PER_NODE
}
