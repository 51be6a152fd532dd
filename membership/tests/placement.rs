//! Load follows weight, and a change of members moves only the keys that it must.

use proptest::{prelude::*, test_runner::RngSeed};
use shoal_membership::{NodeId, Placed, Slot, Weight, rank};

#[derive(Clone, Debug, PartialEq)]
struct Node {
    id: u64,
    weight: u64,
    zone: Option<&'static str>,
}

impl Placed for Node {
    fn id(&self) -> NodeId {
        NodeId(self.id)
    }

    fn weight(&self) -> Weight {
        Weight::new(self.weight)
    }

    fn zone(&self) -> Option<&str> {
        self.zone
    }
}

fn cluster(zones: &'static [Option<&'static str>]) -> impl Strategy<Value = Vec<Node>> {
    let node = (1..=8u64, prop::sample::select(zones));
    prop::collection::btree_map(any::<u64>(), node, 2..8).prop_map(|nodes| {
        nodes.into_iter().map(|(id, (weight, zone))| Node { id, weight, zone }).collect()
    })
}

fn slots(count: u64) -> impl Iterator<Item = Slot> {
    (0..count).map(|n| Slot(n.wrapping_mul(0x9e37_79b9_7f4a_7c15)))
}

const ZONES: &[Option<&str>] = &[Some("a"), Some("b"), Some("c")];

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 24, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn load_follows_weight(nodes in cluster(ZONES)) {
        let primaries: Vec<_> = slots(10_000).map(|slot| rank(slot, &nodes)[0].id).collect();
        let total: u64 = nodes.iter().map(|node| node.weight).sum();
        for node in &nodes {
            let share = primaries.iter().filter(|&&id| id == node.id).count() as f64 / 10_000.0;
            prop_assert!((share - node.weight as f64 / total as f64).abs() < 0.02);
        }
    }

    #[test]
    fn a_join_or_a_leave_moves_only_that_nodes_keys(nodes in cluster(ZONES)) {
        for slot in slots(500) {
            let with = rank(slot, &nodes)[0];
            prop_assert!(with == &nodes[0] || with == rank(slot, &nodes[1..])[0]);
        }
    }

    #[test]
    fn without_zones_the_secondary_takes_over(nodes in cluster(&[None])) {
        for slot in slots(500) {
            let before = rank(slot, &nodes);
            let after = rank(slot, nodes.iter().filter(|&node| node != before[0]));
            prop_assert_eq!(&after[..], &before[1..]);
        }
    }

    #[test]
    fn the_secondary_is_in_another_zone_and_stays_an_owner(nodes in cluster(ZONES)) {
        prop_assume!(nodes.iter().any(|node| node.zone != nodes[0].zone));
        for slot in slots(500) {
            let before = rank(slot, &nodes);
            prop_assert_ne!(before[0].zone, before[1].zone);
            let after = rank(slot, nodes.iter().filter(|&node| node != before[0]));
            prop_assert!(after.iter().take(2).any(|&node| node == before[1]));
        }
    }

    #[test]
    fn the_order_of_the_member_list_does_not_matter(nodes in cluster(ZONES)) {
        for slot in slots(100) {
            prop_assert_eq!(rank(slot, &nodes), rank(slot, nodes.iter().rev()));
        }
    }
}
