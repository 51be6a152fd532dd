//! Which object goes next. Pure bookkeeping, shared by the store and the simulator.

mod gdsf;
mod lru;
mod queue;
mod s3fifo;

use std::{
    fmt,
    hash::{BuildHasher, Hash},
    str::FromStr,
};

use hashbrown::HashTable;
use quick_cache::DefaultHashBuilder;

use crate::Size;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Quickly drops what is asked for once. Good on both requests and bytes.
    #[default]
    S3Fifo,
    /// Drops what was used least recently.
    Lru,
    /// Greedy-Dual-Size-Frequency. Favours small popular objects: more hits, fewer bytes saved.
    Gdsf,
}

/// An object's position in the evictor's tables.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Slot(u32);

impl Slot {
    fn index(self) -> usize {
        self.0 as usize
    }
}

/// How an object comes to the evictor.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Arrival {
    New,
    /// It has been stored for some time, and is not on probation.
    Settled,
}

/// What a policy may know of an object.
#[derive(Clone, Copy)]
struct Facts {
    size: u64,
    fingerprint: u64,
}

/// An eviction policy.
trait Order: Send {
    fn insert(&mut self, slot: Slot, facts: Facts, arrival: Arrival);
    fn touch(&mut self, slot: Slot, size: u64, times: u32);
    fn resize(&mut self, _slot: Slot, _from: u64, _to: u64) {}
    fn remove(&mut self, slot: Slot, size: u64);
    /// Chooses a victim and removes it.
    fn evict(&mut self, facts: &dyn Fn(Slot) -> Facts) -> Option<Slot>;
}

pub struct Evictor<K> {
    order: Box<dyn Order>,
    items: Vec<Item<K>>,
    free: Vec<Slot>,
    slots: HashTable<Slot>,
    hasher: DefaultHashBuilder,
    /// Objects to evict before all others, unless they are used again first.
    unwanted: Vec<Slot>,
    bytes: u64,
}

struct Item<K> {
    key: K,
    size: u64,
    uses: u32,
    unwanted: bool,
}

impl<K: Hash + Eq + Copy> Evictor<K> {
    /// The caller decides when to evict. `capacity` only proportions the policy's queues.
    pub fn new(policy: Policy, capacity: Size) -> Self {
        Self {
            order: match policy {
                Policy::S3Fifo => Box::new(s3fifo::S3Fifo::new(capacity)),
                Policy::Lru => Box::new(lru::Lru::default()),
                Policy::Gdsf => Box::new(gdsf::Gdsf::default()),
            },
            items: Vec::new(),
            free: Vec::new(),
            slots: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
            unwanted: Vec::new(),
            bytes: 0,
        }
    }

    pub fn objects(&self) -> usize {
        self.slots.len()
    }

    pub fn bytes(&self) -> Size {
        Size(self.bytes)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.find(key).is_some()
    }

    /// Adds an object, or changes its size.
    pub fn admit(&mut self, key: K, size: Size) {
        let Some(slot) = self.find(&key) else { return self.insert(key, size, Arrival::New) };
        let from = std::mem::replace(&mut self.items[slot.index()].size, size.0);
        self.order.resize(slot, from, size.0);
        self.bytes = self.bytes - from + size.0;
    }

    /// Adds an object that was stored earlier, unless it is known.
    pub fn restore(&mut self, key: K, size: Size) {
        if !self.contains(&key) {
            self.insert(key, size, Arrival::Settled);
        }
    }

    /// Counts uses of an object, and says whether it is there.
    pub fn touch(&mut self, key: &K, times: u32) -> bool {
        let Some(slot) = self.find(key) else { return false };
        let item = &mut self.items[slot.index()];
        item.uses = item.uses.saturating_add(times);
        item.unwanted = false;
        self.order.touch(slot, item.size, times);
        true
    }

    /// Sets whether an object goes before all others.
    pub fn set_unwanted(&mut self, key: &K, unwanted: bool) {
        let Some(slot) = self.find(key) else { return };
        let was = std::mem::replace(&mut self.items[slot.index()].unwanted, unwanted);
        if unwanted && !was {
            if self.unwanted.len() >= 2 * self.items.len() {
                self.unwanted.retain(|slot| self.items[slot.index()].unwanted);
                self.unwanted.sort_unstable();
                self.unwanted.dedup();
            }
            self.unwanted.push(slot);
        }
    }

    pub fn remove(&mut self, key: &K) {
        if let Some(slot) = self.find(key) {
            self.order.remove(slot, self.items[slot.index()].size);
            self.release(slot);
        }
    }

    /// Chooses the next victim and forgets it.
    pub fn evict(&mut self) -> Option<K> {
        while let Some(slot) = self.unwanted.pop() {
            let item = &self.items[slot.index()];
            if item.unwanted {
                self.order.remove(slot, item.size);
                return Some(self.release(slot));
            }
        }
        let facts = |slot: Slot| {
            let item = &self.items[slot.index()];
            Facts { size: item.size, fingerprint: self.hasher.hash_one(item.key) }
        };
        let slot = self.order.evict(&facts)?;
        Some(self.release(slot))
    }

    /// Every object with the number of its uses, in no order.
    pub fn uses(&self) -> impl Iterator<Item = (K, u32)> {
        self.slots.iter().map(|slot| &self.items[slot.index()]).map(|item| (item.key, item.uses))
    }

    fn find(&self, key: &K) -> Option<Slot> {
        let found = |slot: &Slot| self.items[slot.index()].key == *key;
        self.slots.find(self.hasher.hash_one(key), found).copied()
    }

    fn insert(&mut self, key: K, Size(size): Size, arrival: Arrival) {
        let slot = self.free.pop().unwrap_or(Slot(self.items.len() as u32));
        put(&mut self.items, slot, Item { key, size, uses: 0, unwanted: false });
        let fingerprint = self.hasher.hash_one(key);
        let rehash = |slot: &Slot| self.hasher.hash_one(self.items[slot.index()].key);
        self.slots.insert_unique(fingerprint, slot, rehash);
        self.order.insert(slot, Facts { size, fingerprint }, arrival);
        self.bytes += size;
    }

    fn release(&mut self, slot: Slot) -> K {
        let item = &mut self.items[slot.index()];
        item.unwanted = false;
        if let Ok(entry) = self.slots.find_entry(self.hasher.hash_one(item.key), |&s| s == slot) {
            entry.remove();
        }
        self.bytes -= item.size;
        self.free.push(slot);
        item.key
    }
}

/// Sets a slot's value in a table. Slots are handed out in order, so a new one is always the next.
fn put<T>(table: &mut Vec<T>, slot: Slot, value: T) {
    match table.get_mut(slot.index()) {
        Some(place) => *place = value,
        None => table.push(value),
    }
}

impl FromStr for Policy {
    type Err = String;

    fn from_str(name: &str) -> Result<Self, String> {
        let mut all = [Self::S3Fifo, Self::Lru, Self::Gdsf].into_iter();
        all.find(|policy| policy.to_string() == name)
            .ok_or_else(|| format!("unknown policy {name:?}; choose s3fifo, lru or gdsf"))
    }
}

impl fmt::Display for Policy {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::S3Fifo => "s3fifo",
            Self::Lru => "lru",
            Self::Gdsf => "gdsf",
        })
    }
}
