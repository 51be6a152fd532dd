//! What `shoald` and its clients agree on: the admin API's types, the cluster secret, and the way
//! people write sizes, times and text files.

mod activity;
mod cluster;
mod crowd;
mod objects;
mod operations;
mod origins;
mod purge;
mod secret;
pub mod text;
mod units;

pub use activity::{Activity, HotObject, Rates, RecentPurge};
pub use cluster::{
    Condition, Counters, Failure, Health, Invalidation, Location, Member, NodeStatus, Report,
    Shortage, State, Status,
};
pub use crowd::{Crowd, CrowdEvent, CrowdState, Pin, PinRequest, SpreadObject};
pub use objects::{ObjectPage, PrefetchRequest, Prefetched, StoredObject, Verified, VerifyRequest};
pub use operations::{
    AddRequest, DrainProgress, DrainRequest, NodeRequest, ReloadRequest, Reloaded,
};
pub use origins::{OriginReport, OriginState};
pub use purge::{PurgeOutcome, PurgeRequest, PurgeTarget};
pub use secret::{Secret, SecretError, default_data_dir};
pub use units::{Bandwidth, ByteSize, Span};

/// Where a node's admin API listens unless it is told otherwise.
pub const DEFAULT_ADMIN: &str = "127.0.0.1:7947";
