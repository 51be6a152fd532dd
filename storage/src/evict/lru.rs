//! Least recently used.

use super::{
    Arrival, ItemMeta, Order, Slot, Standing,
    queue::{Links, Queue},
};

#[derive(Default)]
pub(super) struct Lru {
    links: Links,
    queue: Queue,
}

impl Order for Lru {
    fn insert(&mut self, slot: Slot, _: ItemMeta, _: Arrival) {
        self.queue.push(&mut self.links, slot);
    }

    fn touch(&mut self, slot: Slot, _: u64, _: u32) {
        self.queue.remove(&mut self.links, slot);
        self.queue.push(&mut self.links, slot);
    }

    fn remove(&mut self, slot: Slot, _: u64) {
        self.queue.remove(&mut self.links, slot);
    }

    fn in_order(&self) -> Box<dyn Iterator<Item = Slot> + '_> {
        Box::new(self.queue.iter(&self.links))
    }

    fn reinstate(&mut self, slot: Slot, size: u64, _: Standing) {
        self.touch(slot, size, 0);
    }

    fn evict(&mut self, _: &dyn Fn(Slot) -> ItemMeta) -> Option<Slot> {
        self.queue.oldest().inspect(|&slot| self.queue.remove(&mut self.links, slot))
    }
}
