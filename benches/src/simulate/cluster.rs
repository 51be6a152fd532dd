//! The way of a request under each scheme.

use std::time::Duration;

use shoal_policy::{Stamp, duplication::OfferTimer};

use super::{Outcome, Placement, Scheme, Setup, tally::Tally, tiers::Tiers, writes::Writes};
use crate::trace::{Event, Op};

pub(crate) struct Simulation {
    setup: Setup,
    nodes: Vec<Tiers>,
    is_up: Vec<bool>,
    next_change: Duration,
    began: Option<Stamp>,
    is_warm: bool,
    /// Requests enter the nodes in turn.
    turn: usize,
    /// For each object: that of its primary, and that of any other node.
    offers: Vec<[OfferTimer; 2]>,
    writes: Writes,
    tally: Tally,
}

/// Where a response came from.
#[derive(Clone, Copy)]
pub(super) struct Served {
    /// The node that sent it to the entry node, or is the entry node.
    pub(super) by: usize,
    pub(super) is_hit: bool,
    pub(super) from_memory: bool,
}

impl Simulation {
    pub(crate) fn new(setup: Setup) -> Self {
        let count = usize::from(setup.nodes);
        Self {
            nodes: (0..count).map(|_| Tiers::new(&setup)).collect(),
            is_up: vec![true; count],
            next_change: Duration::ZERO,
            began: None,
            is_warm: false,
            turn: 0,
            offers: Vec::new(),
            writes: Writes::default(),
            tally: Tally::new(count),
            setup,
        }
    }

    pub(crate) fn step(&mut self, placement: &Placement, event: Event) {
        if event.op != Op::Read {
            return self.writes.write(event.object, self.setup.tti, event.time);
        }
        let now = event.time.since(*self.began.get_or_insert(event.time));
        self.advance(placement, now);
        let count = self.nodes.len();
        self.turn = if self.turn + 1 == count { 0 } else { self.turn + 1 };
        let Some(entry) = (self.turn..count).chain(0..self.turn).find(|&node| self.is_up[node])
        else {
            return self.tally.request(now, event.size, false, true);
        };

        let (served, usual_node) = match self.setup.scheme {
            Scheme::Standalone | Scheme::Icp => (self.unrouted(entry, event), self.turn),
            _ if count == 1 => (self.unrouted(entry, event), 0),
            _ => (self.routed(placement, entry, event), placement.home(event.object)),
        };
        self.tally.request(now, event.size, served.is_hit, !self.is_up[usual_node]);
        let is_redirected = self.setup.redirect_above.is_some_and(|size| event.size > size.0);
        self.tally.deliver(served, if is_redirected { served.by } else { entry }, event.size);
        // Else the node after one that is down would get its turns as well.
        if matches!(self.setup.scheme, Scheme::Hash | Scheme::Duplicated | Scheme::Local) {
            self.turn = entry;
        }
    }

    pub(crate) fn outcome(&self) -> Outcome {
        self.tally.outcome(&self.setup)
    }

    fn advance(&mut self, placement: &Placement, now: Duration) {
        if !self.is_warm && now >= self.setup.warm_up {
            self.is_warm = true;
            self.tally = Tally::new(self.nodes.len());
        }
        if now >= self.next_change {
            let states = (0..self.nodes.len()).map(|node| self.setup.outages.state(node, now));
            let (is_up, changes): (Vec<_>, Vec<_>) = states.unzip();
            self.next_change = changes.into_iter().min().unwrap_or(Duration::MAX);
            if std::mem::replace(&mut self.is_up, is_up) != self.is_up {
                self.follow_placement(placement);
            }
        }
    }

    /// A node that takes over owns the copies that it has.
    fn follow_placement(&mut self, placement: &Placement) {
        if self.setup.scheme != Scheme::Duplicated {
            return;
        }
        for (node, tiers) in self.nodes.iter_mut().enumerate().filter(|(node, _)| self.is_up[*node])
        {
            tiers.follow_placement(|object| placement.owners(object, &self.is_up).0 == node);
        }
    }

    fn unrouted(&mut self, entry: usize, event: Event) -> Served {
        self.hit(entry, event).unwrap_or_else(|| {
            let asked = if self.setup.scheme == Scheme::Icp { self.nodes.len() } else { 0 };
            let siblings = (0..asked).map(|n| (entry + n) % asked).skip(1);
            let siblings: Vec<_> = siblings.filter(|&node| self.is_up[node]).collect();
            self.tally.calls += siblings.len() as u64;
            let served = siblings.into_iter().find_map(|sibling| self.hit(sibling, event));
            self.store(entry, served.map(|served| served.by), event);
            served.unwrap_or(Served { by: entry, is_hit: false, from_memory: false })
        })
    }

    fn routed(&mut self, placement: &Placement, entry: usize, event: Event) -> Served {
        let (primary, secondary) = placement.owners(event.object, &self.is_up);
        let secondary = secondary.filter(|_| self.setup.scheme != Scheme::Hash);
        if self.offers.len() <= event.object.index() {
            self.offers.resize_with(event.object.index() + 1, Default::default);
        }
        let may_be_here =
            entry != primary && (Some(entry) == secondary || self.setup.scheme == Scheme::Local);
        let served = may_be_here
            .then(|| self.hit(entry, event))
            .flatten()
            .or_else(|| self.hit(primary, event));

        let served = if let Some(served) = served {
            let other =
                secondary.map(|secondary| if served.by == primary { secondary } else { primary });
            if let Some(other) = other {
                self.offer(served.by, other, other != primary, event);
                self.tally.hit(event.size, self.nodes[other].holds(event.object));
            }
            served
        } else {
            self.offers[event.object.index()][0] = OfferTimer::default();
            self.tally.calls += u64::from(secondary.is_some());
            let holder = secondary
                .filter(|&node| self.is_live(node, event) && self.nodes[node].holds(event.object));
            match holder {
                Some(holder) => {
                    self.copy(holder, primary, event);
                    self.tally.hit(event.size, true);
                }
                None => self.store(primary, None, event),
            }
            Served { by: primary, is_hit: holder.is_some(), from_memory: false }
        };
        if self.setup.scheme == Scheme::Local && served.by != entry {
            self.store(entry, Some(served.by), event);
        }
        served
    }

    /// After a hit on `from`.
    fn offer(&mut self, from: usize, to: usize, is_second_copy: bool, event: Event) {
        let object = event.object;
        let timer = &self.offers[object.index()][usize::from(!is_second_copy)];
        if !timer.count_hit(event.time, self.setup.copy_interval) {
            return;
        }
        self.tally.calls += 1;
        let uses = self.nodes[from].uses_of(object);
        if self.is_live(to, event) && self.nodes[to].touch(object) {
            if is_second_copy {
                self.nodes[to].note_copy(object, uses);
            }
        } else if !is_second_copy || self.nodes[to].accepts_copy(object, event.size, uses) {
            self.copy(from, to, event);
        }
    }

    fn hit(&mut self, node: usize, event: Event) -> Option<Served> {
        let is_hit = self.is_live(node, event) && self.nodes[node].touch(event.object);
        is_hit.then(|| Served {
            by: node,
            is_hit,
            from_memory: self.nodes[node].load(event.object, event.size),
        })
    }

    /// False if any copy that the node had was dead, which is then dropped.
    fn is_live(&mut self, node: usize, event: Event) -> bool {
        let is_dead = self.writes.is_dead(event.object, node, event.time);
        if is_dead {
            self.nodes[node].remove(event.object);
        }
        !is_dead
    }

    fn copy(&mut self, from: usize, to: usize, event: Event) {
        self.tally.between_nodes(from, event.size);
        self.store(to, Some(from), event);
    }

    fn store(&mut self, node: usize, from: Option<usize>, event: Event) {
        self.nodes[node].store(event.object, event.size);
        self.writes.stored(event.object, node, from, event.time);
    }
}
