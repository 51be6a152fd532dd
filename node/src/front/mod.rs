//! The front ends: connections from clients, and the HTTP/1 and HTTP/2 that is spoken on them.
//!
//! A front end parses a request, enforces its limits, hands it to the service and writes the reply.
//! It decides nothing about sites or caching.

mod deferral;
mod dispatch;
mod http1;
mod http2;
mod linger;
mod listener;
mod plain;
mod socket;
mod stop_signal;
mod tunnel;

#[cfg(fuzzing)]
pub(crate) use http1::fuzzing::client_bytes;
pub use listener::Door;
pub(crate) use listener::listen;
