//! The peer protocol: its messages, the calls that a node makes, and the service that answers them.

mod calls;
mod flow;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(test)]
mod golden;
mod service;
mod wire;

pub(crate) use calls::{admin, fetch, look, offer, read, trade_bulletins, trade_marks};
pub(crate) use service::serve;
pub(crate) use wire::{Failure, Pace, Relays};
