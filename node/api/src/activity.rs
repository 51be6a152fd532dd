//! `GET /v1/activity`: what the cluster has been doing lately.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Activity {
    /// The seconds from one sample of `history` to the next.
    pub interval_seconds: u64,
    /// The whole cluster's rates, oldest first. The last is the present.
    pub history: Vec<Rates>,
    /// Most requested first.
    pub hottest: Vec<HotObject>,
    /// Newest first. Writes are among them once their TTI is over.
    pub purges: Vec<RecentPurge>,
}

/// Each a second.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Rates {
    pub requests: f64,
    pub hits: f64,
    pub bytes_served: f64,
    pub origin_requests: f64,
    pub origin_bytes: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct HotObject {
    pub site: String,
    pub path: String,
    pub size: Option<u64>,
    pub hits_per_second: f64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct RecentPurge {
    /// `url`, `tag`, `prefix` or `all`.
    pub kind: String,
    pub site: Option<String>,
    pub value: Option<String>,
    pub soft: bool,
    pub age_seconds: u64,
}

impl std::ops::AddAssign for Rates {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.hits += other.hits;
        self.bytes_served += other.bytes_served;
        self.origin_requests += other.origin_requests;
        self.origin_bytes += other.origin_bytes;
    }
}
