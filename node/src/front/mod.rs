//! The front door: connections from clients, and the requests on them.

mod access_log;
mod audience;
mod framing;
mod listener;
mod load;
mod pac;
mod pass;
mod reception;
mod response;
mod sendfile;
mod socket;
mod tls;

pub(crate) use access_log::AccessLog;
pub use listener::Door;
pub(crate) use listener::{accept, bind, listen};
pub(crate) use load::Load;
pub(crate) use tls::tls_config;
