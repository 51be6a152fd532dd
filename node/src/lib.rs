//! `shoald`: one node of Shoal. docs/architecture.md follows a request through these modules.

mod admin;
mod body;
mod cache;
mod clock;
mod codec;
mod config;
mod crowd;
mod daemon;
mod disk_threads;
mod front;
#[cfg(fuzzing)]
pub mod fuzzing;
mod invalidation;
mod metrics;
mod monitor;
mod node;
mod origin;
mod peer;
mod refusal;
mod site;
mod stripe;

pub use config::{Document, Flags, settings_reference};
pub use daemon::{check, run, run_while};
pub use front::Door;
pub use metrics::metrics_reference;
pub use site::slot_of;
