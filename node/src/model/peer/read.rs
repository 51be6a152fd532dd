//! The terms on which a peer is asked for the bytes of a body.

use serde::{Deserialize, Serialize};

/// Through how many other peers a body is still arriving at a node.
///
/// A node that has lost a body may take it from the very peer that is reading it from that node.
/// Each would wait for the other, so a read is refused if the number has grown since the look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Relays(u8);

impl Relays {
    pub(crate) fn and_one_more(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// How fast a body may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Pace {
    /// A client is waiting.
    Client,
    /// Within `cluster.copy_bandwidth`.
    Copy,
    /// Within so many bytes a second.
    HandOver(u64),
}
