//! Least recently used.

use super::{
    Arrival, Facts, Order, Slot,
    queue::{Links, Queue},
};

#[derive(Default)]
pub(super) struct Lru {
    links: Links,
    queue: Queue,
}

impl Order for Lru {
    fn insert(&mut self, slot: Slot, _: Facts, _: Arrival) {
        self.queue.push(&mut self.links, slot);
    }

    fn touch(&mut self, slot: Slot, _: u64, _: u32) {
        self.queue.remove(&mut self.links, slot);
        self.queue.push(&mut self.links, slot);
    }

    fn remove(&mut self, slot: Slot, _: u64) {
        self.queue.remove(&mut self.links, slot);
    }

    fn evict(&mut self, _: &dyn Fn(Slot) -> Facts) -> Option<Slot> {
        self.queue.oldest().inspect(|&slot| self.queue.remove(&mut self.links, slot))
    }
}
