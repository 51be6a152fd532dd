//! Greedy-Dual-Size-Frequency: an object is worth its uses per byte, plus the worth of the last
//! victim at the time of its last use. That second term makes unused objects age.

use std::collections::BTreeSet;

use super::{Arrival, ItemMeta, Order, Slot, Standing, put};

#[derive(Default)]
pub(super) struct Gdsf {
    by_worth: BTreeSet<(Worth, Slot)>,
    ratings: Vec<Rating>,
    last_victim: f64,
    events: u32,
}

/// The bits of a positive float, which sort as it does. Of equals, the earliest goes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Worth(u64, u32);

#[derive(Clone, Copy)]
struct Rating {
    worth: Worth,
    uses: u32,
}

impl Gdsf {
    fn place(&mut self, slot: Slot, size: u64, uses: u32) {
        self.events = self.events.wrapping_add(1);
        let value = self.last_victim + f64::from(uses) / size.max(1) as f64;
        let worth = Worth(value.to_bits(), self.events);
        put(&mut self.ratings, slot, Rating { worth, uses });
        self.by_worth.insert((worth, slot));
    }
}

impl Order for Gdsf {
    fn insert(&mut self, slot: Slot, facts: ItemMeta, _: Arrival) {
        self.place(slot, facts.size, 1);
    }

    fn touch(&mut self, slot: Slot, size: u64, times: u32) {
        self.remove(slot, size);
        self.place(slot, size, self.ratings[slot.index()].uses.saturating_add(times));
    }

    fn resize(&mut self, slot: Slot, _: u64, to: u64) {
        self.touch(slot, to, 0);
    }

    fn remove(&mut self, slot: Slot, _: u64) {
        self.by_worth.remove(&(self.ratings[slot.index()].worth, slot));
    }

    fn in_order(&self) -> Box<dyn Iterator<Item = Slot> + '_> {
        Box::new(self.by_worth.iter().map(|&(_, slot)| slot))
    }

    /// The ageing term starts again from zero, so only the uses and the order among equals survive.
    fn reinstate(&mut self, slot: Slot, size: u64, standing: Standing) {
        self.remove(slot, size);
        self.place(slot, size, standing.uses.saturating_add(1));
    }

    fn evict(&mut self, _: &dyn Fn(Slot) -> ItemMeta) -> Option<Slot> {
        let (Worth(bits, _), slot) = self.by_worth.pop_first()?;
        self.last_victim = f64::from_bits(bits);
        Some(slot)
    }
}
