//! Each object's first ranks, worked out once.

use shoal_membership::{NodeId, Placed, Slot, Weight, rank};

use crate::trace::{Catalog, ObjectId};

const KEPT: usize = 4;

pub(crate) struct Host {
    pub(crate) number: u16,
    pub(crate) id: NodeId,
    pub(crate) weight: Weight,
    pub(crate) zone: Option<String>,
}

pub(crate) struct Placement {
    hosts: Vec<Host>,
    slots: Vec<Slot>,
    ranks: Vec<[u16; KEPT]>,
}

impl Host {
    /// One of several equal ones.
    pub(crate) fn new(number: u16) -> Self {
        Self { number, id: NodeId(number.into()), weight: Weight::new(1), zone: None }
    }
}

impl Placement {
    pub(crate) fn among(nodes: u16) -> Self {
        Self::on((0..nodes).map(Host::new).collect())
    }

    /// They must be numbered in order, from 0.
    pub(crate) fn on(hosts: Vec<Host>) -> Self {
        Self { hosts, slots: Vec::new(), ranks: Vec::new() }
    }

    /// Places the objects that are new in the catalog.
    pub(crate) fn learn(&mut self, catalog: &Catalog, site: &str) {
        let is_alone = self.hosts.len() == 1;
        for id in (self.slots.len()..catalog.len()).map(|n| ObjectId(n as u32)) {
            self.add(if is_alone { Slot(0) } else { shoal_node::slot_of(site, catalog.name(id)) });
        }
    }

    /// Places the next object.
    pub(crate) fn add(&mut self, slot: Slot) {
        let order = rank(slot, &self.hosts);
        self.ranks.push(std::array::from_fn(|n| order[n.min(order.len() - 1)].number));
        self.slots.push(slot);
    }

    /// Moves a node to the front of an object's order.
    pub(crate) fn pin(&mut self, object: ObjectId, node: u16) {
        let ranks = &mut self.ranks[object.index()];
        let place = ranks.iter().position(|&other| other == node).unwrap_or(KEPT - 1);
        ranks[..=place].rotate_right(1);
        ranks[0] = node;
    }

    /// The primary while all are up.
    pub(crate) fn home(&self, object: ObjectId) -> usize {
        self.ranks[object.index()][0].into()
    }

    /// The primary and the secondary among those that are up, of which there must be one.
    pub(super) fn owners(&self, object: ObjectId, is_up: &[bool]) -> (usize, Option<usize>) {
        let first_two = |order: &mut dyn Iterator<Item = u16>| {
            let mut live = order.map(usize::from).filter(|&node| is_up[node]);
            let primary = live.next();
            (primary.unwrap_or(0), live.find(|&node| Some(node) != primary))
        };
        match first_two(&mut self.ranks[object.index()].into_iter()) {
            (_, None) if self.hosts.len() > KEPT => first_two(
                &mut rank(self.slots[object.index()], &self.hosts).iter().map(|host| host.number),
            ),
            owners => owners,
        }
    }
}

impl Placed for Host {
    fn id(&self) -> NodeId {
        self.id
    }

    fn weight(&self) -> Weight {
        self.weight
    }

    fn zone(&self) -> Option<&str> {
        self.zone.as_deref()
    }
}
