//! One round of the exchange of invalidation marks.

use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{Exchange, LogId},
};

use crate::base::codec::Appended;

/// An exchange, and what else its sender has to say about itself.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct MarkExchange {
    pub(crate) from: NodeId,
    pub(crate) exchange: Exchange,
    pub(crate) caught_up: bool,
    /// The sender's log and clock, by which the times in its cookies are read.
    pub(crate) log: LogId,
    pub(crate) clock: Stamp,
    /// In an answer: whether all the marks that the sender has are durable there.
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    pub(crate) is_saved: Appended<bool>,
}
