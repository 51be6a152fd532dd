//! What nodes tell each other about their demand, their load and their pins.

use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::crowd::{Demand, Pins};
use shoal_storage::Key;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Bulletin {
    pub(crate) from: NodeId,
    pub(crate) news: DemandReport,
    /// The large responses that the sender is sending.
    pub(crate) transfers: u32,
    pub(crate) is_saturated: bool,
    pub(crate) pins_digest: u64,
    /// Only for a peer whose digest is known to differ.
    pub(crate) pins: Option<Pins>,
}

/// One node's last second.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DemandReport {
    pub(crate) requests: u32,
    /// The objects in greatest demand.
    pub(crate) top: Vec<(Key, Demand)>,
    /// The number of nodes that should serve each of its bursting objects.
    pub(crate) widths: Vec<(Key, usize)>,
}
