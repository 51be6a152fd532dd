//! What `shoald` and its clients agree on: the admin API's types, the cluster secret, and the way
//! people write sizes, times and text files.

mod cluster;
mod purge;
mod secret;
pub mod text;
mod units;

pub use cluster::{
    Counters, Failure, Invalidation, Location, Member, NodeStatus, Report, State, Status,
};
pub use purge::{PurgeOutcome, PurgeRequest, PurgeTarget};
pub use secret::{Secret, SecretError, default_data_dir};
pub use units::{Bandwidth, ByteSize, Span};

/// Where a node's admin API listens unless it is told otherwise.
pub const DEFAULT_ADMIN: &str = "127.0.0.1:7947";
