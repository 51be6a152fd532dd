//! What one node asks of another on an operator's behalf. These and their answers travel as JSON.

use serde::{Deserialize, Serialize};
use shoal_api::{Bandwidth, PrefetchRequest, Report, StoredObject};
use shoal_membership::NodeId;
use shoal_policy::invalidation::VersionVector;
use shoal_storage::Key;

use crate::site::IssuedLink;

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Command {
    /// Gives a [`SelfReport`].
    Report,
    Activity,
    Holds(Key),
    /// Gives a [`NodePage`].
    List(ObjectFilter),
    /// Checks the objects after this key.
    Verify(Option<Key>),
    Prefetch(PrefetchRequest),
    Drain {
        force: bool,
        bandwidth: Option<Bandwidth>,
    },
    DrainProgress,
    Undrain,
    Forget(NodeId),
    Reload,
    KeepLinks(Vec<IssuedLink>),
}

#[derive(Serialize, Deserialize)]
pub(crate) struct SelfReport {
    pub(crate) report: Report,
    /// The marks that the node has.
    pub(crate) vector: VersionVector,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct ObjectFilter {
    pub(crate) site: Option<String>,
    pub(crate) prefix: String,
    pub(crate) tag: Option<String>,
    pub(crate) after: Option<Key>,
    pub(crate) limit: usize,
}

/// One node's share of a listing.
#[derive(Default, Serialize, Deserialize)]
pub(crate) struct NodePage {
    pub(crate) objects: Vec<(Key, StoredObject)>,
    /// The last key that was looked at, unless that was the last of all.
    pub(crate) reached: Option<Key>,
}
