//! Listing, prefetching and verifying what is stored.

use serde::{Deserialize, Serialize};

/// `GET /v1/objects?site=…&prefix=…&tag=…&limit=…&after=…`. A page may be short, or even empty.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ObjectPage {
    pub objects: Vec<StoredObject>,
    /// The `after` of the next page, if there is one.
    pub next: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StoredObject {
    pub site: String,
    /// As clients ask for it.
    pub path: String,
    /// This and the next four describe the newest variant.
    pub status: u16,
    pub size: Option<u64>,
    /// False if only some ranges are stored.
    pub whole: bool,
    /// Negative once it is stale.
    pub ttl_seconds: i64,
    pub tags: Vec<String>,
    pub variants: usize,
    pub holders: Vec<String>,
}

/// `POST /v1/prefetch`, which answers once the URL's primary has stored it.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct PrefetchRequest {
    pub url: String,
    #[serde(default)]
    pub site: Option<String>,
    /// Request fields as `Name: value`, which choose the variant.
    #[serde(default)]
    pub headers: Vec<String>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Prefetched {
    pub bytes: u64,
    pub was_cached: bool,
}

/// `POST /v1/verify`, which checks some seconds' worth of one node's disk.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VerifyRequest {
    pub node: String,
    #[serde(default)]
    pub after: Option<String>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Verified {
    pub objects: u64,
    pub bytes: u64,
    /// Entries that were damaged, and have been dropped.
    pub dropped: u64,
    /// The `after` with which to go on, unless the end was reached.
    pub next: Option<String>,
}
