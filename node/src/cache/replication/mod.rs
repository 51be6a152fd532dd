//! Copies between nodes.
//!
//! A node that lacks an object *looks* for it on its peers before it asks the origin. A node that has
//! one *offers* it to the other owner after a hit. Either way the receiver pulls the body, judges the
//! entry by its own marks, and checks any digest itself.

mod describe;
mod look;
mod offers;
mod ownership;
mod peer_entry;
mod pull;

pub(crate) use offers::{OfferQueue, QueuedOffers};
