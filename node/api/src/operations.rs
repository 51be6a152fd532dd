//! The requests that change the cluster, and their answers.

use serde::{Deserialize, Serialize};

use crate::Bandwidth;

/// `POST /v1/add`, which answers with the new member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AddRequest {
    /// `HOST:PORT`.
    pub peer: String,
}

/// `POST /v1/undrain` and `POST /v1/remove`, which answer with the member.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct NodeRequest {
    /// A name or an id.
    pub node: String,
}

/// `POST /v1/drain`, which starts a drain and answers with its [`DrainProgress`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct DrainRequest {
    pub node: String,
    /// Even if no other node could take its objects.
    #[serde(default)]
    pub force: bool,
    /// In place of `cluster.drain_bandwidth`.
    #[serde(default)]
    pub bandwidth: Option<Bandwidth>,
}

/// `GET /v1/drain?node=…`, which is `null` unless the node is draining or drained.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct DrainProgress {
    /// What the new owners are known to have.
    pub objects: u64,
    pub bytes: u64,
    /// The objects that are yet to be offered, or to be offered again.
    pub remaining: u64,
    /// Those among them that a new owner has failed to take.
    pub refused: u64,
    /// The node is safe to stop.
    pub done: bool,
}

/// `POST /v1/reload`, which answers with a [`Reloaded`] for each node that is up.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ReloadRequest {
    /// Only this node.
    pub node: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reloaded {
    pub name: String,
    /// Why it keeps its old settings.
    pub error: Option<String>,
    /// Keys that have changed, and take effect only at its next start.
    pub needs_restart: Vec<String>,
}
