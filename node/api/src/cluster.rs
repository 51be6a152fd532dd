//! What the admin API says about the cluster.

use std::{fmt, net::SocketAddr};

use serde::{Deserialize, Serialize};

/// The body of every answer that is not a success.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Failure {
    pub error: String,
}

/// An element of `GET /v1/members`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    pub name: String,
    pub id: String,
    pub state: State,
    /// The URL at which clients reach it.
    pub http: String,
    pub peer: SocketAddr,
    pub zone: Option<String>,
    pub weight: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    Alive,
    Suspect,
    Down,
    Draining,
    Drained,
}

impl fmt::Display for State {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{self:?}").to_lowercase())
    }
}

/// `GET /v1/locate?url=…`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Location {
    pub primary: String,
    pub secondary: Option<String>,
    /// The nodes that have the object stored.
    pub holders: Vec<String>,
}

/// `GET /v1/status`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    /// The node that answered.
    pub asked: String,
    pub nodes: Vec<NodeStatus>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct NodeStatus {
    #[serde(flatten)]
    pub member: Member,
    /// The marks that other nodes have and this one lacks, if that is known.
    pub lag: Option<u64>,
    /// Missing if the node did not answer.
    pub report: Option<Report>,
}

/// What a node says about itself. Fields may be added in any release.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub version: String,
    pub uptime_seconds: u64,
    pub ready: bool,
    pub objects: u64,
    pub disk_used: u64,
    pub disk_size: u64,
    pub memory_used: u64,
    pub memory_size: u64,
    pub connections: u64,
    pub health: Health,
    pub counters: Counters,
    /// Over the last second.
    pub rates: crate::Rates,
    pub drain: Option<crate::DrainProgress>,
    pub invalidation: Invalidation,
    pub crowd: crate::Crowd,
    pub origins: Vec<crate::OriginReport>,
    /// A digest of the site settings. It should be the same on all nodes.
    pub sites: String,
    /// Whatever needs an operator's attention, in words.
    pub warnings: Vec<String>,
    /// Whatever makes the node slower than it could be, in words. None of it is a fault.
    pub slow_paths: Vec<String>,
}

/// Whether a node keeps up with its clients.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Health {
    pub state: Condition,
    pub cause: Option<Shortage>,
    /// Connections a second that arrive, and that end.
    pub arrivals: f64,
    pub completions: f64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Condition {
    #[default]
    Running,
    Saturated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shortage {
    FileDescriptors,
    ConnectionLimit,
    Cpu,
    Disk,
}

impl Health {
    pub fn new(cause: Option<Shortage>, arrivals: f64, completions: f64) -> Self {
        let state = if cause.is_some() { Condition::Saturated } else { Condition::Running };
        Self { state, cause, arrivals, completions }
    }
}

impl fmt::Display for Shortage {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::FileDescriptors => "file descriptors",
            Self::ConnectionLimit => "connection limit",
            Self::Cpu => "CPU",
            Self::Disk => "disk",
        })
    }
}

/// Totals since the node started.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Counters {
    /// Requests from clients.
    pub requests: u64,
    /// Those that the cluster answered without asking the origin.
    pub hits: u64,
    pub bytes_served: u64,
    pub origin_requests: u64,
    pub origin_bytes: u64,
    /// Objects copied here from peers.
    pub copies: u64,
    pub evictions: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Invalidation {
    /// Selectors that are marked.
    pub marks: u64,
    /// Marks that wait for their TTI.
    pub waiting: u64,
    /// Marks that this node has published since it started.
    pub published: u64,
    /// While true, what the node stored before it came back is revalidated.
    pub catching_up: bool,
}
