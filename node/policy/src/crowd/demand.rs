//! Demand, counted when a request starts. A transfer's end comes too late to be of use.

use std::{collections::HashMap, hash::Hash, ops::Add, time::Duration};

use serde::{Deserialize, Serialize};

use crate::Stamp;

/// The time over which bytes are averaged, and in which a client counts for a file only once.
const WINDOW: Duration = Duration::from_secs(5);
/// The same for the number of clients. It is longer, since a few can keep a node busy for minutes.
const ACQUAINTANCE: Duration = Duration::from_secs(60);

/// Responses of up to so many bytes are left to the local cache.
pub const COUNTED_ABOVE: u64 = 64 << 10;

/// A hash of what tells one client from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ClientId(pub u64);

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Demand {
    /// Bytes a second.
    pub rate: f64,
    /// Distinct clients in about the last minute.
    pub clients: f64,
}

/// A request for `bytes` of an object that has `length`.
#[derive(Clone, Copy, Debug)]
pub struct CountedRequest {
    pub client: ClientId,
    pub bytes: u64,
    pub length: u64,
}

/// The demand for the objects that have the most, in bounded memory: a Space-Saving sketch.
pub struct Meter<K> {
    capacity: usize,
    objects: HashMap<K, Tracked>,
    total: Demand,
    /// The newer and the older pairs. When the first is full, the second is forgotten.
    pairs: [HashMap<(K, ClientId), Pair>; 2],
}

#[derive(Clone, Copy, Default)]
struct Tracked {
    demand: Demand,
    /// The most that it can have had before it was tracked. This only keeps it in the sketch.
    credit: f64,
}

#[derive(Clone, Copy, Default)]
struct Pair {
    met: Stamp,
    window_began: Stamp,
    /// Ranges add up to one whole file in a window, and no more.
    counted: u64,
}

impl<K: Hash + Eq + Copy> Meter<K> {
    const PAIRS_PER_OBJECT: usize = 32;

    pub fn new(capacity: usize) -> Self {
        Self {
            capacity,
            objects: HashMap::new(),
            total: Demand::default(),
            pairs: Default::default(),
        }
    }

    /// Returns the object's demand, this request included.
    pub fn count(&mut self, key: K, counted: CountedRequest, now: Stamp) -> Demand {
        let added = self.pair(key, counted.client).count(counted, now);
        self.total = self.total + added;
        let mut newcomer = Tracked::default();
        if self.objects.len() >= self.capacity && !self.objects.contains_key(&key) {
            let worth = self.objects.iter().map(|(key, it)| (*key, it.demand.rate + it.credit));
            if let Some((least, worth)) = worth.min_by(|a, b| a.1.total_cmp(&b.1)) {
                self.objects.remove(&least);
                newcomer.credit = worth;
            }
        }
        let tracked = self.objects.entry(key).or_insert(newcomer);
        tracked.demand = tracked.demand + added;
        tracked.demand
    }

    /// Lets time pass.
    pub fn age(&mut self, by: Duration) {
        let [rate, clients] = [WINDOW, ACQUAINTANCE].map(|time| (-by.div_duration_f64(time)).exp());
        let aged = |old: Demand| Demand { rate: old.rate * rate, clients: old.clients * clients };
        self.total = aged(self.total);
        self.objects.retain(|_, it| {
            *it = Tracked { demand: aged(it.demand), credit: it.credit * rate };
            it.demand.rate >= 1.0 || it.demand.clients >= 0.5
        });
    }

    /// For all objects, tracked or not.
    pub fn total(&self) -> Demand {
        self.total
    }

    pub fn tracked(&self) -> impl Iterator<Item = (K, Demand)> {
        self.objects.iter().map(|(key, it)| (*key, it.demand))
    }

    fn pair(&mut self, key: K, client: ClientId) -> &mut Pair {
        let [newer, older] = &mut self.pairs;
        if newer.len() >= self.capacity * Self::PAIRS_PER_OBJECT {
            std::mem::swap(newer, older);
            newer.clear();
        }
        newer
            .entry((key, client))
            .or_insert_with(|| older.remove(&(key, client)).unwrap_or_default())
    }
}

impl Pair {
    fn count(&mut self, counted: CountedRequest, now: Stamp) -> Demand {
        let is_over = |began: Stamp, time| began == Stamp::NEVER || now.since(began) >= time;
        let is_new = is_over(self.met, ACQUAINTANCE);
        if is_new {
            self.met = now;
        }
        if is_over(self.window_began, WINDOW) {
            self.window_began = now;
            self.counted = 0;
        }
        let bytes = counted.bytes.min(counted.length.saturating_sub(self.counted));
        self.counted += bytes;
        Demand { rate: bytes as f64 / WINDOW.as_secs_f64(), clients: u8::from(is_new).into() }
    }
}

impl Add for Demand {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { rate: self.rate + other.rate, clients: self.clients + other.clients }
    }
}
