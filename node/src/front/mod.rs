//! The front door: connections from clients, and the requests on them.

mod access_log;
mod audience;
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

pub(crate) use access_log::AccessLog;
#[cfg(fuzzing)]
pub(crate) use http1::fuzzing::client_bytes;
pub use listener::Door;
pub(crate) use listener::{accept, bind, listen};
pub(crate) use load::Load;
pub(crate) use tls::tls_config;
