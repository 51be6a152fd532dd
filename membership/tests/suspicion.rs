//! Two nodes under a virtual clock.

use std::time::{Duration, Instant};

use bytes::Bytes;
use shoal_membership::{Boot, Effect, Liveness, Member, NodeId, Profile, Role, Swim, Weight};

fn member(n: u8) -> Member {
    let (name, url) = (n.to_string(), String::new());
    Member {
        id: NodeId(n.into()),
        addr: ([127, 0, 0, n], 7946).into(),
        boot: Boot(1),
        liveness: Liveness::Alive,
        profile: Profile { name, zone: None, weight: Weight::new(1), role: Role::Serving, url },
    }
}

fn run(nodes: &mut [Swim; 2], now: &mut Instant, millis: u64, connected: bool) {
    for _ in 0..millis {
        *now += Duration::from_millis(1);
        for n in 0..2 {
            nodes[n].advance(*now);
            while let Some(effect) = nodes[n].next_effect() {
                if let (Effect::Send(_, packet), true) = (effect, connected) {
                    nodes[1 - n].receive(&packet, *now);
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
    run(&mut nodes, &mut now, 2000, true);
    let before = nodes.each_mut().map(introduction);

    run(&mut nodes, &mut now, 1200, false);
    assert!(nodes.iter().all(|node| node.suspicions() > 0));
    run(&mut nodes, &mut now, 10_000, true);

    assert!(nodes.iter().all(|node| node.view().peers[0].liveness == Liveness::Alive));
    assert_eq!(nodes.each_mut().map(introduction), before);
}
