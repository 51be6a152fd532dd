//! What this node knows of one peer's marks and of its clock.

use std::sync::Arc;

use parking_lot::Mutex;
use shoal_membership::Boot;
use shoal_policy::{
    Stamp,
    invalidation::{Epoch, LogId, Progress, Seq},
};

#[derive(Default)]
pub(super) struct Peer {
    /// Held during exchanges with it. Whoever waits for this often finds its marks delivered.
    pub(super) exchange_lock: Arc<tokio::sync::Mutex<()>>,
    pub(super) state: Mutex<PeerState>,
}

#[derive(Default)]
pub(super) struct PeerState {
    pub(super) progress: Progress,
    /// How far it has saved this run's log. It may have applied more, in memory.
    pub(super) saved: Progress,
    /// A life of the peer, and the epoch up to which it had every mark that is logged here.
    pub(super) acknowledged: Option<(Boot, Epoch)>,
    /// The next sync with it is a repair, whoever begins it.
    pub(super) repair: bool,
    /// The life of the peer whose marks this node last had in full.
    pub(super) boot: Option<Boot>,
    /// This node has every mark that the peer had at this time.
    pub(super) all_read_at: Option<Stamp>,
    pub(super) clock: Option<ClockReading>,
}

/// Relates a peer's clock to this node's.
#[derive(Clone, Copy)]
pub(super) struct ClockReading {
    /// The run of the peer whose clock it is.
    pub(super) log: LogId,
    pub(super) theirs: Stamp,
    /// A time here that was no earlier than `theirs`.
    pub(super) ours: Stamp,
}

impl Peer {
    pub(super) fn has(&self, seq: Seq) -> bool {
        self.state.lock().progress.has(seq)
    }

    pub(super) fn has_saved(&self, seq: Seq) -> bool {
        self.state.lock().saved.has(seq)
    }
}
