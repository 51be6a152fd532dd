//! Who is in the cluster, how to reach them, and which of them owns a key.
//!
//! [`Swim`] is the protocol as a pure state machine and [`Membership`] drives it over QUIC. Its
//! result is a [`View`], which ranks members for a key. A [`Link`] carries streams to one member.

mod codec;
mod congestion;
#[cfg(fuzzing)]
pub mod fuzzing;
mod gossip;
mod identity;
mod link;
mod placement;
mod record;
mod swim;
mod tls;
mod transport;
mod tuning;
mod view;

pub use gossip::{Membership, Options};
pub use identity::{Boot, NodeId};
pub use link::{Call, Link, Unreachable, Watch};
pub use placement::{Placed, Slot, rank};
pub use record::{MAX_LABEL, MAX_URL, Profile, Role, Weight};
pub use swim::{Effect, Swim};
pub use tls::{ClusterKey, Keys, crypto_provider};
pub use transport::{MAX_MTU, Transport, TransportError};
pub use view::{Liveness, Member, View};
