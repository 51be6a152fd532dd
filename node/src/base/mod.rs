//! What every other layer stands on: time, encoding, configuration, metrics and threads.
//!
//! Nothing here knows of HTTP requests, peers or cached objects.

pub(crate) mod blocking;
pub(crate) mod certificates;
pub(crate) mod clock;
pub(crate) mod codec;
pub(crate) mod config;
pub(crate) mod cpu_quota;
pub(crate) mod descriptors;
pub(crate) mod disk_threads;
pub(crate) mod lifecycle;
pub(crate) mod metrics;
pub(crate) mod state_files;
pub(crate) mod stripe;
pub(crate) mod tcp;
pub(crate) mod zero_copy;
