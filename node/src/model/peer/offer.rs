//! Offering a peer a copy of an entry, after a hit or in a drain. The peer pulls what it lacks.

use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::Age;
use shoal_storage::{Key, VariantId};

use super::read::Pace;
use crate::model::record::Version;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) from: NodeId,
    pub(crate) key: Key,
    pub(crate) variant: VariantId,
    pub(crate) version: Version,
    pub(crate) requested: Age,
    pub(crate) pace: Pace,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum OfferReply {
    /// The node has this entry, or a newer one.
    Had,
    /// It has now stored so many bytes.
    Pulled(u64),
    /// The entry is dead, or its holder no longer has it.
    Moot,
    /// It is more than the node may store.
    TooLarge,
    Failed,
}
