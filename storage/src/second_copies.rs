//! The store's side of second copies: taking or declining one, and the class of what it holds.

use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::{CopyBudget, Key, Meta, OfferedCopy, Size, Store, charge, tiers::Tiers};

const USUAL_META: Size = Size(1 << 10);

pub enum CopyDecision {
    Take(ExpectedCopy),
    /// It would cost more than `copy_budget` allows.
    Decline,
    /// That cannot be told without waiting.
    Busy,
}

/// What a second copy may take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CopyRoom {
    WithinBudget,
    OnlyFree,
}

/// While it is kept, what is stored under its key becomes a second copy.
pub struct ExpectedCopy {
    _alive: Arc<()>,
}

/// The keys of all [`ExpectedCopy`] values. The upkeep thread finds those that were dropped, so
/// that dropping one takes no lock.
#[derive(Default)]
pub(crate) struct Expected(Mutex<Vec<(Key, Weak<()>)>>);

impl<M: Meta> Store<M> {
    /// Blocks.
    pub fn set_copy_budget(&self, budget: CopyBudget) {
        self.tiers.disk.evictor.lock().set_copy_budget(budget);
    }

    /// Decides on a second copy of an object that is not here.
    pub fn consider_copy(&self, key: Key, copy: OfferedCopy, room: CopyRoom) -> CopyDecision {
        let disk = &self.tiers.disk;
        // A copy that only just seems to fit would evict another, and leave the same gap for the next.
        let budget = disk.budget.current();
        let overhead = charge(USUAL_META, copy.size).0.saturating_sub(copy.size.0) + budget / 200;
        let free = Size(budget.saturating_sub(disk.used() + overhead));
        let Some(mut evictor) = disk.evictor_if_ready() else { return CopyDecision::Busy };
        let would_evict = copy.size.0.saturating_add(evictor.expected_copy_bytes().0) > free.0;
        if (room == CopyRoom::OnlyFree && would_evict) || !evictor.has_room_for_copy(copy, free) {
            return CopyDecision::Decline;
        }
        evictor.expect_copy(key, copy);
        let alive = Arc::new(());
        self.tiers.expected.0.lock().push((key, Arc::downgrade(&alive)));
        CopyDecision::Take(ExpectedCopy { _alive: alive })
    }

    /// Takes note that an object's owner has it too, and has used it so often. This is only advice,
    /// and is dropped rather than waited for.
    pub fn note_copy(&self, key: &Key, uses: u32) {
        if let Some(mut evictor) = self.tiers.disk.evictor_if_ready() {
            evictor.note_copy(key, uses);
        }
    }

    /// Makes an object a second copy, whose uses elsewhere are not known. Blocks.
    pub fn mark_as_copy(&self, key: &Key) {
        self.tiers.disk.evictor.lock().note_copy(key, 0);
    }

    /// How often an object has been used, if that can be told without waiting.
    pub fn uses_of(&self, key: &Key) -> Option<u32> {
        self.tiers.disk.evictor_if_ready()?.uses_of(key)
    }

    /// See [`crate::Evictor::set_primary_here`]. Blocks.
    pub fn set_primary_here(&self, key: &Key, is_here: bool) {
        self.tiers.disk.evictor.lock().set_primary_here(key, is_here);
    }

    /// The room that second copies take. Blocks.
    pub fn copy_bytes(&self) -> Size {
        self.tiers.disk.evictor.lock().copy_bytes()
    }
}

impl<M: Meta> Tiers<M> {
    /// Stops expecting the copies that will not become whole. Blocks.
    pub(crate) fn end_copies(&self) {
        let is_dropped = |(_, alive): &mut (Key, Weak<()>)| alive.strong_count() == 0;
        let ended: Vec<_> = self.expected.0.lock().extract_if(.., is_dropped).collect();
        if !ended.is_empty() {
            // A small copy may still be waiting there.
            drop(self.backlog.write(&self.disk));
        }
        for (key, _) in ended {
            self.disk.evictor.lock().end_copy(&key);
        }
    }
}
