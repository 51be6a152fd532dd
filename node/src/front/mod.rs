//! The front door: connections from clients, and the requests on them.

mod framing;
mod listener;
mod load;
mod pass;
mod reception;
mod response;
mod socket;
mod tls;

pub(crate) use listener::{accept, bind, listen};
pub(crate) use load::Load;
pub(crate) use tls::tls_config;
