//! Second copies as a lower class: whether to take one, and when one goes before the policy's victim.

use std::hash::{BuildHasher, Hash};

use super::{Arrival, CopyBudget, Evictor, Item, ItemMeta, Slot, Standing};
use crate::Size;

/// Why a node holds an object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Owned,
    /// Another node owns it. It is here in case that node fails.
    SecondCopy,
    /// A second copy whose owner is away. It counts as owned.
    TakenOver,
}

/// A second copy that has been offered to a node.
#[derive(Clone, Copy, Debug)]
pub struct OfferedCopy {
    pub size: Size,
    /// How often its owner has used it.
    pub uses: u32,
}

impl<K: Hash + Eq + Copy> Evictor<K> {
    pub fn set_copy_budget(&mut self, budget: CopyBudget) {
        self.share.budget = budget;
    }

    /// The part of [`Self::bytes`] that second copies take.
    pub fn copy_bytes(&self) -> Size {
        Size(self.copies.bytes())
    }

    pub(crate) fn expected_copy_bytes(&self) -> Size {
        Size(self.expected_bytes)
    }

    /// Whether there is room that is `free`, or within the copies' share, or taken by colder copies.
    pub fn has_room_for_copy(&self, copy: OfferedCopy, free: Size) -> bool {
        let size = copy.size.0.saturating_add(self.expected_bytes);
        let allowed = self.share.bytes().max(self.copies.bytes().saturating_add(free.0));
        self.copies.bytes_as_hot_as(copy.uses).saturating_add(size) <= allowed
    }

    /// Counts a copy that is on its way, so that room for it is made as for a copy.
    ///
    /// It joins the copies once all of it is admitted. Before that it could not be evicted.
    pub fn expect_copy(&mut self, key: K, copy: OfferedCopy) {
        self.end_copy(&key);
        self.expected_bytes += copy.size.0;
        self.expected.insert(key, copy);
    }

    /// No more of an expected copy will come.
    pub(crate) fn end_copy(&mut self, key: &K) {
        if let Some(copy) = self.expected.remove(key) {
            self.expected_bytes -= copy.size.0;
            self.note_copy(key, copy.uses);
        }
    }

    /// Makes an object a second copy, whose owner has used it so often.
    pub fn note_copy(&mut self, key: &K, uses: u32) {
        if let Some(slot) = self.find(key) {
            self.change(slot, |item| {
                item.uses = item.uses.max(uses);
                item.class = Class::SecondCopy;
            });
        }
    }

    /// Makes a second copy count as owned, or makes it a copy again.
    ///
    /// An object that was never a copy stays owned. Its new primary may not have it.
    pub fn set_primary_here(&mut self, key: &K, is_here: bool) {
        let Some(slot) = self.find(key) else { return };
        let class = match (self.items[slot.index()].class, is_here) {
            (Class::SecondCopy, true) => Class::TakenOver,
            (Class::TakenOver, false) => Class::SecondCopy,
            _ => return,
        };
        self.change(slot, |item| item.class = class);
    }

    /// How often an object has been used here, or for a copy also on its owner.
    pub fn uses_of(&self, key: &K) -> Option<u32> {
        self.find(key).map(|slot| self.items[slot.index()].uses)
    }

    pub(super) fn admit_new(&mut self, key: K, size: Size) {
        let is_copy = self.expected.contains_key(&key);
        if !is_copy {
            let facts = ItemMeta { size: size.0, fingerprint: self.hasher.hash_one(key) };
            self.share.note_miss(facts, self.copies.bytes());
        }
        // A copy has been hit already, and on probation it would cut that of new objects short.
        let is_settled = is_copy && self.share.budget != CopyBudget::Unlimited;
        self.insert(key, size, if is_settled { Arrival::Settled } else { Arrival::New });
    }

    /// One that fails its probation would have done so without the copies too, once the owned
    /// objects alone have filled the disk.
    pub(super) fn note_victim(&mut self, slot: Slot) {
        let Item { key, size, class, .. } = self.items[slot.index()];
        let mut standing = Standing { is_settled: true, ..Standing::default() };
        self.order.describe(slot, &mut standing);
        let would_have_stayed = standing.is_settled || self.share.is_full_only_by_copies();
        if class != Class::SecondCopy && would_have_stayed {
            let facts = ItemMeta { size, fingerprint: self.hasher.hash_one(key) };
            self.share.note_victim(facts, self.copies.bytes());
        }
    }

    pub(super) fn end_copy_if_whole(&mut self, key: &K, size: Size) {
        if self.expected.get(key).is_some_and(|copy| size >= copy.size) {
            self.end_copy(key);
        }
    }

    pub(super) fn copy_beyond_share(&self) -> Option<Slot> {
        let taken = self.copies.bytes().saturating_add(self.expected_bytes);
        (taken > self.share.bytes()).then(|| self.copies.coldest())?
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Policy;

    const SIZE: Size = Size(10);
    const CAPACITY: Size = Size(1000);

    fn store(evictor: &mut Evictor<u32>, key: u32) {
        while evictor.bytes().0 + SIZE.0 > CAPACITY.0 {
            evictor.evict();
        }
        evictor.admit(key, SIZE);
    }

    /// Says whether it was taken.
    fn offer(evictor: &mut Evictor<u32>, key: u32, uses: u32) -> bool {
        let copy = OfferedCopy { size: SIZE, uses };
        let is_taken = evictor.has_room_for_copy(copy, Size(CAPACITY.0 - evictor.bytes().0));
        if is_taken {
            evictor.expect_copy(key, copy);
            store(evictor, key);
        }
        is_taken
    }

    /// Full, with the owned objects 0 to 89, and the copies 1000 to 1009 with ever more uses.
    fn full(policy: Policy, budget: CopyBudget) -> Evictor<u32> {
        let mut evictor = Evictor::new(policy, CAPACITY);
        evictor.set_copy_budget(budget);
        (0..90).for_each(|key| store(&mut evictor, key));
        assert!((0..10).rev().all(|n| offer(&mut evictor, 1000 + n, 2 << n)));
        evictor
    }

    #[test]
    fn copies_beyond_their_share_go_first_and_coldest_first() {
        for policy in [Policy::S3Fifo, Policy::Lru, Policy::Gdsf] {
            let mut evictor = full(policy, CopyBudget::Percent(0.0));
            evictor.set_primary_here(&1001, true);
            assert_eq!([(); 3].map(|()| evictor.evict()), [1000, 1002, 1003].map(Some), "{policy}");
            assert_eq!(evictor.copy_bytes(), Size(60));
        }
    }

    #[test]
    fn only_what_was_a_copy_becomes_one_when_another_node_is_its_primary() {
        let mut evictor = full(Policy::Lru, CopyBudget::default());
        evictor.set_primary_here(&1000, true);
        assert_eq!(evictor.copy_bytes(), Size(90));
        [0, 1000].iter().for_each(|key| evictor.set_primary_here(key, false));
        assert_eq!(evictor.copy_bytes(), Size(100));
    }

    #[test]
    fn a_copy_displaces_only_colder_ones_when_their_share_is_taken() {
        let mut evictor = full(Policy::Lru, CopyBudget::Percent(0.0));
        assert!(!offer(&mut evictor, 2000, 2));
        assert!(offer(&mut evictor, 2000, 4));
        assert!(!evictor.contains(&1000) && (0..90).all(|key| evictor.contains(&key)));
    }

    #[test]
    fn without_a_limit_a_copy_ranks_like_any_object() {
        let mut evictor = full(Policy::Lru, CopyBudget::Unlimited);
        assert!(offer(&mut evictor, 2000, 1));
        assert!(!evictor.contains(&0));
    }

    #[test]
    fn copies_take_the_room_of_objects_that_never_come_back() {
        let mut evictor = full(Policy::Lru, CopyBudget::default());
        assert!((2000..2040).all(|key| offer(&mut evictor, key, 1)));
        assert_eq!(evictor.copy_bytes(), Size(500));
    }

    #[test]
    fn copies_give_way_to_objects_that_do_come_back() {
        let mut evictor = full(Policy::Lru, CopyBudget::default());
        let mut misses = 0;
        for round in 0..10 {
            misses = 0;
            for key in 0..90 {
                if !evictor.touch(&key, 1) {
                    misses += 1;
                    store(&mut evictor, key);
                }
                offer(&mut evictor, 2000 + 90 * round + key, 1);
            }
        }
        assert!(misses <= 9, "{misses} misses in the last round");
    }

    #[test]
    fn a_new_object_that_only_the_copies_have_pushed_out_counts_against_them() {
        let mut evictor = Evictor::new(Policy::S3Fifo, CAPACITY);
        assert!((1000..1060).all(|key| offer(&mut evictor, key, 2)));
        (0..50).for_each(|key| store(&mut evictor, key));
        assert!(!evictor.contains(&0));

        (0..10).for_each(|key| store(&mut evictor, key));
        assert!(evictor.copy_bytes() < Size(600));
    }

    #[test]
    fn a_copy_that_is_still_arriving_is_not_the_victim_for_its_own_room() {
        let mut evictor = full(Policy::Lru, CopyBudget::Percent(0.0));
        evictor.expect_copy(2000, OfferedCopy { size: Size(50), uses: 1 });
        evictor.admit(2000, Size(20));
        assert_eq!(evictor.evict(), Some(1000));
        evictor.admit(2000, Size(50));
        assert_eq!(evictor.evict(), Some(2000));
    }
}
