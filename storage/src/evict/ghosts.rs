//! The fingerprints of recent victims, by which an object is known when it comes back.

use std::collections::{HashMap, VecDeque};

use quick_cache::DefaultHashBuilder;

use super::ItemMeta;

#[derive(Default)]
pub(super) struct Ghosts {
    order: VecDeque<u32>,
    sizes: HashMap<u32, u32, DefaultHashBuilder>,
    bytes: u64,
}

impl Ghosts {
    /// Forgets the oldest, until those that are left stand for at most `limit` bytes.
    pub(super) fn add(&mut self, facts: ItemMeta, limit: u64) {
        self.take(facts);
        let size = u32::try_from(facts.size).unwrap_or(u32::MAX);
        self.sizes.insert(facts.fingerprint as u32, size);
        self.order.push_back(facts.fingerprint as u32);
        self.bytes += u64::from(size);
        // A ghost that was taken leaves its place in the order behind; those must not pile up.
        while self.bytes > limit || self.order.len() > 4 * self.sizes.len() + 1024 {
            let Some(oldest) = self.order.pop_front() else { break };
            self.bytes -= u64::from(self.sizes.remove(&oldest).unwrap_or(0));
        }
    }

    /// The size that the object had, if it has a ghost.
    pub(super) fn take(&mut self, facts: ItemMeta) -> Option<u64> {
        let size = u64::from(self.sizes.remove(&(facts.fingerprint as u32))?);
        self.bytes -= size;
        Some(size)
    }
}
