//! What a node says about itself, beside being alive.

use std::num::NonZeroU64;

use serde::{Deserialize, Serialize};

use crate::Boot;

/// The longest name or zone, in bytes. A record must fit one datagram.
pub const MAX_LABEL: usize = 64;
/// The longest public URL, in bytes.
pub const MAX_URL: usize = 256;

/// A node's share of the keys, relative to the other nodes' weights.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Weight(NonZeroU64);

impl Weight {
    /// Zero counts as one: a node leaves placement by its [`Role`].
    pub fn new(weight: u64) -> Self {
        Self(NonZeroU64::new(weight).unwrap_or(NonZeroU64::MIN))
    }

    pub fn get(self) -> u64 {
        self.0.get()
    }
}

/// The part that a node plays in placement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Role {
    Serving,
    /// Owns keys, but joined so recently that their objects may still be on other nodes.
    Warming,
    /// Owns no keys, and is handing its objects over.
    Draining,
    /// Owns no keys, and has handed everything over.
    Drained,
}

impl Role {
    pub fn owns_keys(self) -> bool {
        matches!(self, Self::Serving | Self::Warming)
    }
}

/// The facts that a node publishes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Profile {
    pub name: String,
    pub zone: Option<String>,
    pub weight: Weight,
    pub role: Role,
    /// Where clients reach the node.
    pub url: String,
}

/// Orders the profiles that one node has published.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Revision {
    pub(crate) boot: Boot,
    pub(crate) edits: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Record {
    pub(crate) revision: Revision,
    pub(crate) profile: Profile,
}
