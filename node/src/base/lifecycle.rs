//! Whether the node is starting, running or stopping, and the work that a clean stop waits for.

use std::{
    sync::atomic::{AtomicBool, Ordering::SeqCst},
    time::{Duration, Instant},
};

use tokio::sync::SetOnce;
use tokio_util::task::TaskTracker;

pub(crate) struct Lifecycle {
    /// Work that a clean stop waits for.
    pub(crate) tasks: TaskTracker,
    started: Instant,
    has_joined: SetOnce<()>,
    is_stopping: AtomicBool,
}

impl Lifecycle {
    pub(crate) fn new() -> Self {
        Self {
            tasks: TaskTracker::new(),
            started: Instant::now(),
            has_joined: SetOnce::new(),
            is_stopping: AtomicBool::new(false),
        }
    }

    pub(crate) fn uptime(&self) -> Duration {
        self.started.elapsed()
    }

    /// The node has found its cluster, or has given up waiting for it.
    pub(crate) fn note_joined(&self) {
        let _ = self.has_joined.set(());
    }

    pub(crate) fn has_joined(&self) -> bool {
        self.has_joined.initialized()
    }

    /// Until this returns, a miss would go to the origin for what a peer may have.
    pub(crate) async fn joined(&self) {
        self.has_joined.wait().await;
    }

    pub(crate) fn begin_stop(&self) {
        self.is_stopping.store(true, SeqCst);
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}
