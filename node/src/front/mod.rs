//! The front door: connections from clients, and the requests on them.

mod access_log;
mod approach;
mod audience;
mod client;
mod closing;
mod cork;
mod delivery;
mod http1;
mod http2;
mod listener;
mod load;
mod pac;
mod pass;
mod reception;
mod sendfile;
mod socket;
mod tls;
mod tunnel;
mod visit;

pub(crate) use access_log::AccessLog;
#[cfg(fuzzing)]
pub(crate) use http1::fuzzing::client_bytes;
pub use listener::Door;
pub(crate) use listener::{accept, bind, listen};
pub(crate) use load::Load;
pub(crate) use tls::tls_config;
