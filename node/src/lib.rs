//! `shoald`: one node of Shoal.
//!
//! These modules are layers, and each uses only those below it. docs/architecture.md draws them and
//! follows a request through them. `tests/layers.rs` holds the code to that order.

mod admin;
mod base;
mod cache;
mod cluster;
mod crowd;
mod daemon;
mod front;
#[cfg(fuzzing)]
pub mod fuzzing;
mod invalidation;
mod message;
mod model;

mod origin;
mod peer_server;
mod service;
mod site;

pub use base::{
    config::{Document, Flags, settings_reference},
    metrics::metrics_reference,
};
pub use daemon::{check, run, run_while};
pub use front::Door;
pub use site::slot_of;
