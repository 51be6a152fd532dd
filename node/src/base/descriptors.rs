//! The one budget of file descriptors: how many of them each part of the node may keep open.
//!
//! What the shares leave over is for the databases, the origins and the bodies being read.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

/// Kept for the listeners, the logs and the state files.
const RESERVED: u64 = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DescriptorBudget {
    pub(crate) client_connections: u32,
    /// Packs of small bodies, which the store reads without opening them each time.
    pub(crate) open_packs: usize,
    /// Files of hot bodies, which are kept open for `sendfile`.
    pub(crate) hot_files: usize,
    /// Connections of the bulk path that this node makes, each with a pipe. It accepts twice as
    /// many. They come out of what the shares leave over, as the path is seldom on.
    pub(crate) bulk_connections: usize,
}

impl DescriptorBudget {
    /// Raises the process's limit on open files as far as it may, and shares that out.
    pub(crate) fn claim() -> Self {
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        Self::within(getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX))
    }

    fn within(limit: u64) -> Self {
        let client_connections = limit.saturating_sub(RESERVED) / 4 * 3;
        Self {
            client_connections: client_connections.try_into().unwrap_or(u32::MAX),
            // A full disk has about 640 packs.
            open_packs: (limit / 16).clamp(2, 1024) as usize,
            hot_files: (limit / 16).min(4096) as usize,
            bulk_connections: (limit / 128).clamp(1, 1024) as usize,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_shares_leave_an_eighth_of_any_limit_over() {
        for limit in [64, 256, 1024, 65_536, 1 << 20] {
            let budget = DescriptorBudget::within(limit);
            let files = (budget.open_packs + budget.hot_files) as u64;
            let taken = u64::from(budget.client_connections) + files;
            assert!(taken <= limit - limit / 8, "{budget:?} of {limit}");
        }
    }

    #[test]
    fn without_a_limit_files_are_still_bounded() {
        let expected = DescriptorBudget {
            client_connections: u32::MAX,
            open_packs: 1024,
            hot_files: 4096,
            bulk_connections: 1024,
        };
        assert_eq!(DescriptorBudget::within(u64::MAX), expected);
    }
}
