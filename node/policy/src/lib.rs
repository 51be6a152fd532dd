//! Shoal's decisions. Nothing here does I/O or reads a clock: time is always an argument.

pub mod breaker;
pub mod cache;
pub mod crowd;
pub mod duplication;
pub mod health;
pub mod invalidation;
pub mod rate;
mod time;

pub use time::{Age, Stamp};
