//! A simulated node: the product's [`Swim`] and [`Ledger`], and what their drivers remember.

use std::{
    collections::BTreeMap,
    net::{Ipv4Addr, SocketAddr},
    time::{Duration, Instant},
};

use rand::{RngExt, rngs::StdRng};
use shoal_membership::{Boot, Liveness, Member, NodeId, Profile, Role, Swim, Weight};
use shoal_policy::{
    Stamp,
    invalidation::{Ledger, Limits, LogId, Progress},
};

use super::network::Uplink;

const FIRST_ADDRESS: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 1);
const SEEDS: usize = 3;
/// A real boot number is a time of day, and takes as many bytes as this.
const BOOT: Boot = Boot(1_800_000_000_000);
const LIMITS: Limits = Limits { marks: 100_000, age: Duration::from_secs(86_400), folds: 1 };

/// A node's place in the order of starting. Its address is only a name: nothing is sent there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Number(pub(super) usize);

pub(super) struct Node {
    pub(super) id: NodeId,
    pub(super) running: bool,
    pub(super) swim: Swim,
    /// When `swim` is next woken.
    pub(super) alarm: Duration,
    pub(super) ledger: Ledger,
    /// The peers that it sees as up.
    pub(super) peers: BTreeMap<Number, Peer>,
    pub(super) uplink: Uplink,
}

#[derive(Default)]
pub(super) struct Peer {
    pub(super) progress: Progress,
    pub(super) is_syncing: bool,
}

impl Number {
    pub(super) fn at(addr: SocketAddr) -> Option<Self> {
        let SocketAddr::V4(addr) = addr else { return None };
        Some(Self(addr.ip().to_bits().checked_sub(FIRST_ADDRESS.to_bits())? as usize))
    }

    fn addr(self) -> SocketAddr {
        (Ipv4Addr::from_bits(FIRST_ADDRESS.to_bits() + self.0 as u32), 7946).into()
    }
}

impl Node {
    pub(super) fn start(number: Number, instant: Instant, now: Stamp, rng: &mut StdRng) -> Self {
        let id = NodeId(rng.random());
        let addr = number.addr();
        let profile = Profile {
            name: format!("node{}", number.0),
            zone: None,
            weight: Weight::new(1 << 40),
            role: Role::Serving,
            url: format!("http://{}:8080", addr.ip()),
        };
        let me = Member { id, addr, boot: BOOT, liveness: Liveness::Alive, profile };
        let mut swim = Swim::new(me, Vec::new(), rng.random(), instant);
        swim.set_seeds((0..SEEDS).map(|seed| Number(seed).addr()));
        Self {
            id,
            running: true,
            swim,
            alarm: Duration::MAX,
            ledger: Ledger::new(LogId(rng.random()), LIMITS, BTreeMap::new(), now, now),
            peers: BTreeMap::new(),
            uplink: Uplink::default(),
        }
    }
}
