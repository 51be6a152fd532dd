//! Offering a peer a copy of an entry, after a hit or in a drain. The peer pulls what it lacks.

use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::Age;
use shoal_storage::{Key, VariantId};

use super::read::Pace;
use crate::{base::codec::Appended, model::record::Version};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(crate) from: NodeId,
    pub(crate) key: Key,
    pub(crate) variant: VariantId,
    pub(crate) version: Version,
    pub(crate) requested: Age,
    pub(crate) pace: Pace,
    /// How often the sender has used the object.
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    pub(crate) uses: Appended<u32>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum OfferReply {
    /// The node has this entry, or a newer one.
    Had,
    /// It has now stored so many bytes.
    Pulled(u64),
    /// The entry is dead, its holder no longer has it, or it is too cold for the room that is left.
    Moot,
    /// It is more than the node may store.
    TooLarge,
    Failed,
}
