//! The number of large responses that this node is sending. Peers take it for the node's load.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use shoal_storage::CHUNK;

static OPEN: AtomicU32 = AtomicU32::new(0);

/// Counts one response, to a client or to a peer, for as long as it is kept.
pub(crate) struct OpenTransfer;

impl OpenTransfer {
    /// `None` for a body that is not large.
    pub(crate) fn of(length: Option<u64>) -> Option<Self> {
        length.filter(|&length| length > CHUNK)?;
        OPEN.fetch_add(1, Relaxed);
        Some(Self)
    }

    pub(crate) fn count() -> u32 {
        OPEN.load(Relaxed)
    }
}

impl Drop for OpenTransfer {
    fn drop(&mut self) {
        OPEN.fetch_sub(1, Relaxed);
    }
}
