//! Queues of slots, linked through one table so that removal from the middle is quick.

use super::Slot;

const NONE: Slot = Slot(u32::MAX);

#[derive(Default)]
pub(super) struct Links(Vec<Link>);

#[derive(Clone, Copy)]
struct Link {
    older: Slot,
    newer: Slot,
}

pub(super) struct Queue {
    oldest: Slot,
    newest: Slot,
}

impl Default for Queue {
    fn default() -> Self {
        Self { oldest: NONE, newest: NONE }
    }
}

impl Queue {
    pub(super) fn oldest(&self) -> Option<Slot> {
        Some(self.oldest).filter(|&slot| slot != NONE)
    }

    /// Oldest first.
    pub(super) fn iter<'a>(&self, Links(links): &'a Links) -> impl Iterator<Item = Slot> + use<'a> {
        let newer = |slot: &Slot| Some(links[slot.index()].newer).filter(|&next| next != NONE);
        std::iter::successors(self.oldest(), newer)
    }

    pub(super) fn push(&mut self, Links(links): &mut Links, slot: Slot) {
        if links.len() <= slot.index() {
            links.resize(slot.index() + 1, Link { older: NONE, newer: NONE });
        }
        links[slot.index()] = Link { older: self.newest, newer: NONE };
        match self.newest {
            NONE => self.oldest = slot,
            newest => links[newest.index()].newer = slot,
        }
        self.newest = slot;
    }

    pub(super) fn remove(&mut self, Links(links): &mut Links, slot: Slot) {
        let Link { older, newer } = links[slot.index()];
        match older {
            NONE => self.oldest = newer,
            older => links[older.index()].newer = newer,
        }
        match newer {
            NONE => self.newest = older,
            newer => links[newer.index()].older = older,
        }
    }
}
