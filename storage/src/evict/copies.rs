//! The second copies on a node, coldest first. They are in the policy's order as well, so a copy
//! that nobody wants any more ages out like any object, however hot it once was.

use super::{
    Slot,
    queue::{Links, Queue},
};

const LEVELS: usize = 16;

#[derive(Default)]
pub(super) struct Copies {
    links: Links,
    /// Each has about twice the uses of the one before.
    levels: [Level; LEVELS],
}

#[derive(Default)]
struct Level {
    queue: Queue,
    bytes: u64,
}

impl Copies {
    pub(super) fn insert(&mut self, slot: Slot, size: u64, uses: u32) {
        let level = &mut self.levels[level_of(uses)];
        level.queue.push(&mut self.links, slot);
        level.bytes += size;
    }

    /// `size` and `uses` must be those that it was inserted with.
    pub(super) fn remove(&mut self, slot: Slot, size: u64, uses: u32) {
        let level = &mut self.levels[level_of(uses)];
        level.queue.remove(&mut self.links, slot);
        level.bytes -= size;
    }

    pub(super) fn coldest(&self) -> Option<Slot> {
        self.levels.iter().find_map(|level| level.queue.oldest())
    }

    pub(super) fn bytes(&self) -> u64 {
        self.bytes_as_hot_as(0)
    }

    /// The room taken by the copies that one with so many uses would not displace.
    pub(super) fn bytes_as_hot_as(&self, uses: u32) -> u64 {
        self.levels[level_of(uses)..].iter().map(|level| level.bytes).sum()
    }
}

fn level_of(uses: u32) -> usize {
    (uses.max(1).ilog2() as usize).min(LEVELS - 1)
}
