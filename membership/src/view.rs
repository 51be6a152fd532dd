//! One node's picture of the cluster at one moment.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};

use crate::{Boot, NodeId, Placed, Profile, Role, Slot, Weight, rank};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Liveness {
    Alive,
    /// Missed a probe. It keeps its keys until it is declared down.
    Suspect,
    Down,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub id: NodeId,
    pub addr: SocketAddr,
    pub boot: Boot,
    pub liveness: Liveness,
    pub profile: Profile,
}

impl Member {
    pub fn is_up(&self) -> bool {
        self.liveness != Liveness::Down
    }
}

impl Placed for Member {
    fn id(&self) -> NodeId {
        self.id
    }

    fn weight(&self) -> Weight {
        self.profile.weight
    }

    fn zone(&self) -> Option<&str> {
        self.profile.zone.as_deref()
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct View {
    pub me: Member,
    /// Every other known member, down ones too, in the order of their ids.
    pub peers: Vec<Member>,
}

impl View {
    pub fn members(&self) -> impl Iterator<Item = &Member> {
        std::iter::once(&self.me).chain(&self.peers)
    }

    pub fn live_peers(&self) -> impl Iterator<Item = &Member> {
        self.peers.iter().filter(|member| member.is_up())
    }

    /// The members that are up, this one included.
    pub fn live_count(&self) -> usize {
        1 + self.live_peers().count()
    }

    pub fn member(&self, id: NodeId) -> Option<&Member> {
        match self.peers.binary_search_by_key(&id, |member| member.id) {
            Ok(at) => self.peers.get(at),
            Err(_) => (id == self.me.id).then_some(&self.me),
        }
    }

    /// The nodes that serve `slot`, in failover order. Empty only if every live node is drained.
    pub fn owners(&self, slot: Slot) -> Vec<&Member> {
        rank(slot, self.members().filter(|m| m.is_up() && m.profile.role.owns_keys()))
    }

    /// The peers that may hold an object which this node lacks, likeliest first.
    ///
    /// That is the next owner, and any node that is being drained. While owners are warming the
    /// object may sit behind any number of them, so the list runs on to the first settled one.
    pub fn likely_holders(&self, slot: Slot) -> Vec<&Member> {
        let mut holders = self.owners(slot);
        holders.retain(|member| member.id != self.me.id);
        if let Some(settled) = holders.iter().position(|m| m.profile.role == Role::Serving) {
            // Across zones, the node that this one displaced need not be the next owner.
            let displaced = self.me.profile.role == Role::Warming && self.me.zone().is_some();
            let former = rank(slot, self.live_peers().filter(|m| m.profile.role == Role::Serving));
            holders.truncate(settled + 1);
            if let Some(former) = former.first().filter(|m| displaced && !holders.contains(m)) {
                holders.push(former);
            }
        }
        holders.extend(self.live_peers().filter(|m| !m.profile.role.owns_keys()));
        holders
    }
}
