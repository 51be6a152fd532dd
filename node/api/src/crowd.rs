//! Flash crowds, and pins.

use std::{fmt, num::NonZeroU16};

use serde::{Deserialize, Serialize};

/// One node's view, as part of its report. Rates are in bytes a second.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Crowd {
    pub state: CrowdState,
    pub demand: u64,
    /// The demand above which the node bursts. Missing with neither a history nor a bandwidth.
    pub threshold: Option<u64>,
    pub bursting: bool,
    /// The bursting objects that it holds.
    pub spread: Vec<SpreadObject>,
}

/// The early warning for the whole cluster.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum CrowdState {
    #[default]
    Normal,
    Alarm,
    Detected,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SpreadObject {
    pub site: String,
    pub path: String,
    /// The number of nodes that serve it.
    pub nodes: usize,
}

/// What `offload.webhook` is sent when the state changes.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CrowdEvent {
    pub state: CrowdState,
    pub previous: CrowdState,
    pub requests_per_second: f64,
    pub sized_for: u64,
    /// Those that are up.
    pub nodes: usize,
}

/// `POST /v1/pin`, with either `copies` or `nodes`, and `POST /v1/unpin`.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PinRequest {
    pub url: String,
    #[serde(default)]
    pub site: Option<String>,
    /// It stands for all that starts with `url`.
    #[serde(default)]
    pub prefix: bool,
    #[serde(default)]
    pub copies: Option<NonZeroU16>,
    #[serde(default)]
    pub nodes: Vec<String>,
}

/// An element of `GET /v1/pins`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pin {
    pub site: String,
    pub path: String,
    pub prefix: bool,
    pub copies: Option<NonZeroU16>,
    pub nodes: Vec<String>,
}

impl fmt::Display for CrowdState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}
