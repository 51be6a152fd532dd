//! A few nodes under a virtual clock.

use std::time::{Duration, Instant};

use bytes::Bytes;
use shoal_membership::{Boot, Effect, Liveness, Member, NodeId, Profile, Role, Swim, Weight};

fn member(n: u8) -> Member {
    let name = n.to_string();
    let url = String::new();
    Member {
        id: NodeId(n.into()),
        addr: ([127, 0, 0, n], 7946).into(),
        boot: Boot(1),
        liveness: Liveness::Alive,
        profile: Profile { name, zone: None, weight: Weight::new(1), role: Role::Serving, url },
    }
}

/// The first `cut_off` nodes are on one side of a partition.
fn run(nodes: &mut [Swim], now: &mut Instant, millis: u64, cut_off: usize) {
    for _ in 0..millis / 10 {
        *now += Duration::from_millis(10);
        for n in 0..nodes.len() {
            nodes[n].advance(*now);
            while let Some(effect) = nodes[n].next_effect() {
                if let Effect::Send(addr, packet) = effect
                    && let Some(to) = (0..nodes.len()).find(|&to| member(to as u8 + 1).addr == addr)
                    && (n < cut_off) == (to < cut_off)
                {
                    nodes[to].receive(&packet, *now);
                }
            }
        }
    }
}

/// An introduction holds the sender's identity.
fn introduction(node: &mut Swim) -> Bytes {
    node.hello(member(9).addr);
    match std::iter::from_fn(|| node.next_effect()).last() {
        Some(Effect::Send(_, packet)) => packet,
        other => panic!("it said {other:?}"),
    }
}

#[test]
fn a_node_that_refutes_a_suspicion_keeps_its_identity() {
    let mut now = Instant::now();
    let mut nodes = [1, 2].map(|n| Swim::new(member(n), Vec::new(), n.into(), now));
    nodes[0].set_seeds([member(2).addr]);
    run(&mut nodes, &mut now, 2000, 0);
    let before = nodes.each_mut().map(introduction);

    run(&mut nodes, &mut now, 1200, 1);
    assert!(nodes.iter().all(|node| node.suspicions() > 0));
    run(&mut nodes, &mut now, 10_000, 0);

    assert!(nodes.iter().all(|node| node.view().peers[0].liveness == Liveness::Alive));
    assert_eq!(nodes.each_mut().map(introduction), before);
}

#[test]
fn no_suspicion_outlasts_a_partition_of_any_length() {
    for seed in 0..120 {
        let mut now = Instant::now();
        let mut nodes =
            [1, 2, 3, 4, 5].map(|n| Swim::new(member(n), Vec::new(), 8 * seed + u64::from(n), now));
        nodes.iter_mut().for_each(|node| node.set_seeds([member(1).addr]));
        run(&mut nodes, &mut now, 2000, 0);
        run(&mut nodes, &mut now, 2500 + 40 * seed, 1 + seed as usize % 2);
        run(&mut nodes, &mut now, 8000, 0);
        for view in nodes.iter().map(Swim::view) {
            let alive = view.peers.iter().filter(|peer| peer.liveness == Liveness::Alive);
            assert_eq!(alive.count(), 4, "seed {seed}: {view:?}");
        }
    }
}
