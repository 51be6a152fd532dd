//! What the admin API says about origins.

use std::fmt;

use serde::{Deserialize, Serialize};

/// One origin of one site, as one node sees it. Fields may be added in any release.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct OriginReport {
    pub site: String,
    /// One of the site's `origins`, or a host that they link or redirect to.
    pub origin: String,
    pub state: OriginState,
    /// In the last minute.
    pub requests: u64,
    /// In the last minute.
    pub failures: u64,
    /// The mean time to its response headers in the last minute, if it has answered.
    pub latency_seconds: Option<f64>,
    /// The cause of its latest failure, however long ago that was.
    pub last_error: Option<String>,
    pub last_error_age_seconds: Option<u64>,
}

/// From the best to the worst.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum OriginState {
    #[default]
    Healthy,
    /// Its latest requests have failed.
    Failing,
    /// Its breaker is open, and holds back requests for any URL.
    Open,
}

impl fmt::Display for OriginState {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Healthy => "healthy",
            Self::Failing => "failing",
            Self::Open => "open",
        })
    }
}
