//! Which object goes next. Pure bookkeeping, shared by the store and the simulator.

mod classes;
mod copies;
mod gdsf;
mod ghosts;
mod lru;
mod queue;
mod s3fifo;
mod share;

use std::{
    collections::HashMap,
    fmt,
    hash::{BuildHasher, Hash},
    str::FromStr,
};

use classes::Class;
pub use classes::OfferedCopy;
use copies::Copies;
use hashbrown::HashTable;
use quick_cache::DefaultHashBuilder;
pub use share::CopyBudget;
use share::CopyShare;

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
struct ItemMeta {
    size: u64,
    fingerprint: u64,
}

/// What an object has earned by its uses.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Standing {
    pub(crate) uses: u32,
    /// The rounds that it will survive without another use.
    pub(crate) credit: u8,
    /// It is no longer on probation.
    pub(crate) is_settled: bool,
}

/// Growing one table takes a time in proportion to its size, during which the evictor is locked.
const TABLES: usize = 256;

/// An eviction policy.
trait Order: Send {
    fn insert(&mut self, slot: Slot, facts: ItemMeta, arrival: Arrival);
    fn touch(&mut self, slot: Slot, size: u64, times: u32);
    fn resize(&mut self, _slot: Slot, _from: u64, _to: u64) {}
    fn remove(&mut self, slot: Slot, size: u64);
    /// Chooses a victim and removes it.
    fn evict(&mut self, facts: &dyn Fn(Slot) -> ItemMeta) -> Option<Slot>;
    /// For a policy that divides the room between queues.
    fn set_capacity(&mut self, _capacity: Size) {}
    /// All objects, the next victim first.
    fn in_order(&self) -> Box<dyn Iterator<Item = Slot> + '_>;
    /// Fills in the parts of an object's standing that the policy keeps.
    fn describe(&self, _slot: Slot, _standing: &mut Standing) {}
    /// Makes an object the newest of those with this standing.
    fn reinstate(&mut self, slot: Slot, size: u64, standing: Standing);
}

pub struct Evictor<K> {
    order: Box<dyn Order>,
    items: Vec<Item<K>>,
    free: Vec<Slot>,
    slots: Box<[HashTable<Slot>]>,
    hasher: DefaultHashBuilder,
    /// Objects to evict before all others, unless they are used again first.
    unwanted: Vec<Slot>,
    bytes: u64,
    copies: Copies,
    share: CopyShare,
    /// The copies that are on their way, and the sum of their sizes.
    expected: HashMap<K, OfferedCopy, DefaultHashBuilder>,
    expected_bytes: u64,
}

struct Item<K> {
    key: K,
    size: u64,
    uses: u32,
    unwanted: bool,
    class: Class,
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
            slots: (0..TABLES).map(|_| HashTable::new()).collect(),
            hasher: DefaultHashBuilder::default(),
            unwanted: Vec::new(),
            bytes: 0,
            copies: Copies::default(),
            share: CopyShare::new(capacity.0),
            expected: HashMap::default(),
            expected_bytes: 0,
        }
    }

    /// Queues that are proportioned for more room than there is leave new objects none.
    pub(crate) fn set_capacity(&mut self, capacity: Size) {
        self.order.set_capacity(capacity);
        self.share.capacity = capacity.0;
    }

    pub fn objects(&self) -> usize {
        self.items.len() - self.free.len()
    }

    pub fn bytes(&self) -> Size {
        Size(self.bytes)
    }

    pub fn contains(&self, key: &K) -> bool {
        self.find(key).is_some()
    }

    /// Adds an object, or changes its size.
    pub fn admit(&mut self, key: K, size: Size) {
        match self.find(&key) {
            Some(slot) => self.resize(slot, size),
            None => self.admit_new(key, size),
        }
        self.end_copy_if_whole(&key, size);
    }

    /// Adds an object that was stored earlier, unless it is known.
    pub fn restore(&mut self, key: K, size: Size) {
        if !self.contains(&key) {
            self.share.note_restored(size.0);
            self.insert(key, size, Arrival::Settled);
        }
    }

    /// Counts uses of an object, and says whether it is there.
    pub fn touch(&mut self, key: &K, times: u32) -> bool {
        let Some(slot) = self.find(key) else { return false };
        self.change(slot, |item| {
            item.uses = item.uses.saturating_add(times);
            item.unwanted = false;
        });
        let size = self.items[slot.index()].size;
        self.order.touch(slot, size, times);
        self.share.note_hits(size.saturating_mul(times.into()));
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
        if let Some(slot) = self.next_unwanted().or_else(|| self.copy_beyond_share()) {
            self.order.remove(slot, self.items[slot.index()].size);
            return Some(self.release(slot));
        }
        let facts = |slot: Slot| {
            let item = &self.items[slot.index()];
            ItemMeta { size: item.size, fingerprint: self.hasher.hash_one(item.key) }
        };
        let slot = self.order.evict(&facts)?;
        self.note_victim(slot);
        Some(self.release(slot))
    }

    /// Every object with the number of its uses, in no order.
    pub fn uses(&self) -> impl Iterator<Item = (K, u32)> {
        let items = self.slots.iter().flatten().map(|slot| &self.items[slot.index()]);
        items.map(|item| (item.key, item.uses))
    }

    /// A part of [`Self::uses`], so that the evictor need not be locked for all of it at once.
    ///
    /// `None` past the last part. An object is in the same part for as long as it stays.
    pub(crate) fn uses_in_part(&self, part: usize) -> Option<impl Iterator<Item = (K, u32)>> {
        let items = self.slots.get(part)?.iter().map(|slot| &self.items[slot.index()]);
        Some(items.map(|item| (item.key, item.uses)))
    }

    /// Every object, the next victim first.
    pub(crate) fn in_order(&self) -> impl Iterator<Item = (K, Standing)> {
        self.order.in_order().map(|slot| {
            let item = &self.items[slot.index()];
            let mut standing = Standing { uses: item.uses, credit: 0, is_settled: true };
            self.order.describe(slot, &mut standing);
            (item.key, standing)
        })
    }

    /// Gives an object its standing back. Done for all of [`Self::in_order`], it restores that order.
    pub(crate) fn reinstate(&mut self, key: &K, standing: Standing) {
        let Some(slot) = self.find(key) else { return };
        let Item { size, uses: uses_since, .. } = self.items[slot.index()];
        self.change(slot, |item| item.uses = uses_since.saturating_add(standing.uses));
        self.order.reinstate(slot, size, standing);
        if uses_since > 0 {
            self.order.touch(slot, size, uses_since);
        }
    }

    fn resize(&mut self, slot: Slot, Size(size): Size) {
        let Item { key, size: from, class, .. } = self.items[slot.index()];
        self.change(slot, |item| item.size = size);
        self.order.resize(slot, from, size);
        self.bytes = self.bytes - from + size;
        if class != Class::SecondCopy && !self.expected.contains_key(&key) {
            self.share.note_fetched(size.saturating_sub(from));
        }
    }

    fn next_unwanted(&mut self) -> Option<Slot> {
        std::iter::from_fn(|| self.unwanted.pop()).find(|slot| self.items[slot.index()].unwanted)
    }

    /// Changes an item, and keeps its place among the copies in step.
    fn change(&mut self, slot: Slot, change: impl FnOnce(&mut Item<K>)) {
        let item = &mut self.items[slot.index()];
        if item.class == Class::SecondCopy {
            self.copies.remove(slot, item.size, item.uses);
        }
        change(item);
        if item.class == Class::SecondCopy {
            self.copies.insert(slot, item.size, item.uses);
        }
    }

    fn find(&self, key: &K) -> Option<Slot> {
        let hash = self.hasher.hash_one(key);
        let found = |slot: &Slot| self.items[slot.index()].key == *key;
        self.slots[table_of(hash)].find(hash, found).copied()
    }

    fn insert(&mut self, key: K, Size(size): Size, arrival: Arrival) {
        let slot = self.free.pop().unwrap_or(Slot(self.items.len() as u32));
        put(
            &mut self.items,
            slot,
            Item { key, size, uses: 0, unwanted: false, class: Class::Owned },
        );
        let fingerprint = self.hasher.hash_one(key);
        let rehash = |slot: &Slot| self.hasher.hash_one(self.items[slot.index()].key);
        self.slots[table_of(fingerprint)].insert_unique(fingerprint, slot, rehash);
        self.order.insert(slot, ItemMeta { size, fingerprint }, arrival);
        self.bytes += size;
    }

    fn release(&mut self, slot: Slot) -> K {
        self.change(slot, |item| {
            item.unwanted = false;
            item.class = Class::Owned;
        });
        let item = &self.items[slot.index()];
        let hash = self.hasher.hash_one(item.key);
        if let Ok(entry) = self.slots[table_of(hash)].find_entry(hash, |&s| s == slot) {
            entry.remove();
        }
        self.bytes -= item.size;
        self.free.push(slot);
        item.key
    }
}

/// By bits that the tables themselves do not use.
fn table_of(hash: u64) -> usize {
    (hash >> 40) as usize % TABLES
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_object_still_gets_its_probation_after_the_room_has_shrunk() {
        let mut evictor = Evictor::new(Policy::S3Fifo, Size(2000));
        (0..100).for_each(|key| evictor.restore(key, Size(10)));
        evictor.set_capacity(Size(1000));
        for key in 100..130 {
            let victim = evictor.evict();
            assert_ne!(victim, Some(key - 1), "the newest object was the first to go");
            evictor.admit(key, Size(10));
        }
    }

    #[test]
    fn a_saved_order_gives_the_same_victims_under_every_policy() {
        for policy in [Policy::S3Fifo, Policy::Lru, Policy::Gdsf] {
            let mut before = Evictor::new(policy, Size(1000));
            let mut after = Evictor::new(policy, Size(1000));
            for key in 0..100 {
                before.admit(key, Size(10));
                after.restore(key * 37 % 100, Size(10));
            }
            for key in (0..100).step_by(3) {
                before.touch(&key, key % 4 + 1);
            }
            before.in_order().for_each(|(key, standing)| after.reinstate(&key, standing));

            let victims = |evictor: &mut Evictor<u32>| [(); 50].map(|()| evictor.evict());
            assert_eq!(victims(&mut after), victims(&mut before), "{policy}");
        }
    }
}
