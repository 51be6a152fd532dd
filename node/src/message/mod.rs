//! The parts of HTTP messages: bodies, errors, `Cache-Status`, URLs and hosts.
//!
//! Nothing here knows of sites, peers or the cache.

pub(crate) mod body;
pub(crate) mod body_error;
pub(crate) mod cache_status;
pub(crate) mod content;
pub(crate) mod error;
pub(crate) mod file_body;
pub(crate) mod hosts;
pub(crate) mod http2_body;
pub(crate) mod interim;
pub(crate) mod socket_body;
pub(crate) mod url;
