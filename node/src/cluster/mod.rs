//! This node among its peers: who it is, whom it can reach, and the calls that it makes to them.
//!
//! This layer carries messages and bodies, and does not know what they mean for the cache.

mod address;
mod bulk;
mod calls;
mod flow;
mod frames;
mod identity;
mod pacing;
mod roster;
mod transfers;

pub(crate) use address::advertised_address;
pub(crate) use bulk::{Bulk, IssuedTicket};
pub(crate) use calls::Relayed;
pub(crate) use flow::FIRST_CREDIT;
pub(crate) use frames::{PeerError, receive_frame, send_frame};
pub(crate) use identity::{Identity, own_secret};
use pacing::Pacers;
use parking_lot::Mutex;
pub(crate) use roster::RoleNotSaved;
use shoal_api::{Health, PurgeOutcome};
use shoal_membership::{Member, Membership, NodeId, Role, View};
pub(crate) use transfers::OpenTransfer;

use crate::{
    base::{clock::Clock, lifecycle::Lifecycle, state_files::StateFiles},
    site::LiveSettings,
};

pub(crate) struct Cluster {
    pub(crate) id: NodeId,
    pub(crate) membership: Membership,
    /// This node's health as it was last judged. Peers hear of it in bulletins.
    pub(crate) health: Mutex<Health>,
    /// `None` unless `cluster.bulk` is `tcp`.
    pub(crate) bulk: Option<&'static Bulk>,
    pacers: Pacers,
    /// As it was last saved.
    identity: tokio::sync::Mutex<Identity>,
    files: &'static StateFiles,
    settings: &'static LiveSettings,
    clock: &'static Clock,
    lifecycle: &'static Lifecycle,
}

impl Cluster {
    pub(crate) fn new(
        identity: Identity,
        membership: Membership,
        bulk: Option<&'static Bulk>,
        files: &'static StateFiles,
        settings: &'static LiveSettings,
        clock: &'static Clock,
        lifecycle: &'static Lifecycle,
    ) -> Self {
        Self {
            id: identity.id,
            membership,
            health: Mutex::default(),
            bulk,
            pacers: Pacers::default(),
            identity: identity.into(),
            files,
            settings,
            clock,
            lifecycle,
        }
    }

    pub(crate) fn role(&self) -> Role {
        self.membership.glance().me.profile.role
    }

    pub(crate) fn has_live_peer(&self) -> bool {
        self.membership.glance().live_peers().next().is_some()
    }

    /// False for a peer that has fallen silent, which is known well before gossip calls it down.
    pub(crate) fn is_responsive(&self, peer: NodeId) -> bool {
        self.membership.link(peer).is_some_and(|link| link.is_responsive())
    }

    /// Sorts the members by whether a change is durable on them.
    pub(crate) fn applied_and_pending(&self, applied: &[NodeId]) -> PurgeOutcome {
        let mut outcome = PurgeOutcome::default();
        for member in members_by_name(&self.membership.view()) {
            let list = if applied.contains(&member.id) {
                &mut outcome.applied
            } else {
                &mut outcome.pending
            };
            list.push(member.profile.name.clone());
        }
        outcome
    }
}

pub(crate) fn members_by_name(view: &View) -> Vec<&Member> {
    let mut members: Vec<_> = view.members().collect();
    members.sort_by_key(|member| (&member.profile.name, member.id));
    members
}
