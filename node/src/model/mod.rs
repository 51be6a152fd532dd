//! The values that the layers above pass to each other: the cache's request and response, the
//! record of an entry, and every message between peers.
//!
//! Nothing here waits or does I/O. Records and messages are formats that releases must agree on.

pub(crate) mod own_fields;
mod peer;
mod record;
mod request;
mod response;
mod verification;

#[cfg(fuzzing)]
pub use peer::fuzzing::peer_frame;
pub(crate) use peer::{
    Bulletin, Command, DemandReport, DescribedBody, DescriptionNotes, EntryDescription,
    FetchOptions, FetchReply, FetchRequest, LookOptions, MAX_INLINE, MarkExchange, NodePage, Nonce,
    ObjectFilter, Offer, OfferReply, Pace, PeerReply, PeerRequest, Referral, Relays, ReplyBody,
    SelfReport, Ticket, VariantSelector, frame,
};
pub(crate) use record::{CacheMeta, Record, Timing, Version};
pub(crate) use request::{Audience, CacheRequest, Redirect};
pub(crate) use response::{Basis, CacheResponse};
pub(crate) use verification::{DigestCheck, DigestMismatch, Verified};
