//! `POST /v1/purge`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PurgeRequest {
    pub target: PurgeTarget,
    /// The site to purge. Without it a URL names its own, and a tag or `all` covers every site.
    #[serde(default)]
    pub site: Option<String>,
    /// Make the entries stale, and keep them for revalidation.
    #[serde(default)]
    pub soft: bool,
    /// Tell the peers after the TTI, as for a write.
    #[serde(default)]
    pub delayed: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PurgeTarget {
    Url(String),
    Tag(String),
    Prefix(String),
    All,
}

/// The names of the nodes that have applied a purge, and of those that will.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PurgeOutcome {
    pub applied: Vec<String>,
    pub pending: Vec<String>,
}
