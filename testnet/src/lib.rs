//! Real Shoal clusters on one machine, and what a test needs to tell a story about one.
//!
//! ```no_run
//! # use shoal_testnet::*;
//! # async fn story() -> Result<()> {
//! let origin = Origin::start(async |_| Reply::text("hello").max_age(60)).await?;
//! let cluster = Cluster::before(&origin).start(3).await?;
//! for node in cluster.nodes() {
//!     assert_eq!(node.get("/greeting").await?.text(), "hello");
//! }
//! assert_eq!(origin.fetches(), 1);
//! # Ok(()) }
//! ```

mod certificates;
mod client;
mod cluster;
mod damage;
mod namespace;
mod network;
mod nginx;
mod node;
mod origin;
mod payload;
mod privilege;
mod process;
mod raw_origin;
mod reply;
mod volume;
mod waiting;

pub use anyhow::Result;
pub use certificates::Certificates;
pub use client::{Call, Client, Got, Transfer, raw};
pub use cluster::{Cluster, Plan};
pub use damage::{files_in, flip_byte, space_used};
pub use network::Network;
pub use nginx::Nginx;
pub use node::{Addresses, Node};
pub use origin::{Origin, Seen};
pub use payload::Payload;
pub use privilege::skip;
pub use process::{Process, Usage, binary, system_program, tethered};
pub use raw_origin::{RawOrigin, RawReply, RawRequest};
pub use reply::{Body, Reply};
pub use volume::{Hang, Volume};
pub use waiting::{Gate, eventually, listens, within};
