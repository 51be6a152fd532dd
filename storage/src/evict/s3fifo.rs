//! S3-FIFO. A new object is on probation in a small queue. If it is used there it moves to the
//! main queue; if not, only its ghost stays, which admits it to the main queue should it return.

use super::{
    Arrival, ItemMeta, Order, Slot, Standing,
    ghosts::Ghosts,
    put,
    queue::{Links, Queue},
};
use crate::Size;

const MAX_CREDIT: u8 = 3;
/// The uses on probation that earn a place in the main queue.
const PROMOTION: u8 = 2;

pub(super) struct S3Fifo {
    links: Links,
    states: Vec<State>,
    small: Lane,
    main: Lane,
    /// Worth as many bytes as the main queue.
    ghosts: Ghosts,
    has_evicted: bool,
}

#[derive(Clone, Copy)]
struct State {
    in_main: bool,
    credit: u8,
}

#[derive(Default)]
struct Lane {
    queue: Queue,
    bytes: u64,
    share: u64,
}

impl S3Fifo {
    pub(super) fn new(capacity: Size) -> Self {
        let mut order = Self {
            links: Links::default(),
            states: Vec::new(),
            small: Lane::default(),
            main: Lane::default(),
            ghosts: Ghosts::default(),
            has_evicted: false,
        };
        order.set_capacity(capacity);
        order
    }

    fn lane(&mut self, slot: Slot) -> (&mut Lane, &mut Links) {
        let in_main = self.states[slot.index()].in_main;
        (if in_main { &mut self.main } else { &mut self.small }, &mut self.links)
    }

    fn enqueue(&mut self, slot: Slot, size: u64, state: State) {
        put(&mut self.states, slot, state);
        let (lane, links) = self.lane(slot);
        lane.queue.push(links, slot);
        lane.bytes += size;
    }
}

impl Order for S3Fifo {
    fn insert(&mut self, slot: Slot, facts: ItemMeta, arrival: Arrival) {
        // Until the cache is first full, there is nothing to protect the main queue from.
        let filling = !self.has_evicted && self.small.bytes >= self.small.share;
        let in_main = self.ghosts.take(facts).is_some() || arrival == Arrival::Settled || filling;
        self.enqueue(slot, facts.size, State { in_main, credit: 0 });
    }

    fn touch(&mut self, slot: Slot, _: u64, times: u32) {
        let credit = &mut self.states[slot.index()].credit;
        *credit = times.saturating_add((*credit).into()).min(MAX_CREDIT.into()) as u8;
    }

    fn resize(&mut self, slot: Slot, from: u64, to: u64) {
        let (lane, _) = self.lane(slot);
        lane.bytes = lane.bytes - from + to;
    }

    fn remove(&mut self, slot: Slot, size: u64) {
        let (lane, links) = self.lane(slot);
        lane.queue.remove(links, slot);
        lane.bytes -= size;
    }

    fn set_capacity(&mut self, Size(capacity): Size) {
        self.small.share = capacity / 10;
        self.main.share = capacity - self.small.share;
    }

    fn in_order(&self) -> Box<dyn Iterator<Item = Slot> + '_> {
        Box::new(self.small.queue.iter(&self.links).chain(self.main.queue.iter(&self.links)))
    }

    fn describe(&self, slot: Slot, standing: &mut Standing) {
        let state = self.states[slot.index()];
        standing.credit = state.credit;
        standing.is_settled = state.in_main;
    }

    fn reinstate(&mut self, slot: Slot, size: u64, standing: Standing) {
        self.remove(slot, size);
        let credit = standing.credit.min(MAX_CREDIT);
        self.enqueue(slot, size, State { in_main: standing.is_settled, credit });
    }

    fn evict(&mut self, facts: &dyn Fn(Slot) -> ItemMeta) -> Option<Slot> {
        self.has_evicted = true;
        let from_small = self.main.bytes <= self.main.share;
        loop {
            let probation = self.small.queue.oldest().filter(|_| from_small);
            let slot = probation.or(self.main.queue.oldest())?;
            let facts = facts(slot);
            let State { in_main, credit } = self.states[slot.index()];
            self.remove(slot, facts.size);
            let credit = match in_main {
                true if credit > 0 => credit - 1,
                true => return Some(slot),
                false if credit >= PROMOTION => 0,
                false => {
                    self.ghosts.add(facts, self.main.share);
                    return Some(slot);
                }
            };
            self.enqueue(slot, facts.size, State { in_main: true, credit });
        }
    }
}
