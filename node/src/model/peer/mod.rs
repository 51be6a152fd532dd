//! Every message between peers. Each call is one QUIC stream.
//!
//! The caller sends a [`PeerRequest`] and the callee answers with one [`PeerReply`], each as a 32-bit
//! length and that many bytes. A body may follow the reply, up to the end of the stream.
//!
//! The encoding is positional, and a cluster in mid-upgrade has two releases in it. So a new variant
//! goes last, and a new field goes at the very end of its message as an [`Appended`].

mod bulletin;
mod command;
mod fetch;
#[cfg(fuzzing)]
pub(crate) mod fuzzing;
#[cfg(test)]
mod golden;
mod look;
mod marks;
mod offer;
mod read;

use std::ops::Range;

pub(crate) use bulletin::{Bulletin, DemandReport};
use bytes::Bytes;
pub(crate) use command::{Command, NodePage, ObjectFilter, SelfReport};
pub(crate) use fetch::{
    FetchOptions, FetchReply, FetchRequest, Nonce, Referral, ReplyBody, Ticket,
};
pub(crate) use look::{
    DescribedBody, DescriptionNotes, EntryDescription, LookOptions, MAX_INLINE, VariantSelector,
};
pub(crate) use marks::MarkExchange;
pub(crate) use offer::{Offer, OfferReply};
pub(crate) use read::{Pace, Relays};
use serde::{Deserialize, Serialize};
use shoal_storage::Key;

use super::record::Version;
use crate::base::{codec, codec::Appended};

/// A node that does not know a request refuses it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum PeerRequest {
    /// Answer this read, from your cache or the origin. Gives a [`FetchReply`] and a body.
    Fetch(FetchRequest),
    /// Describe what you hold. Gives an optional [`EntryDescription`].
    Look {
        key: Key,
        wanted: VariantSelector,
        #[serde(default, skip_serializing_if = "Appended::is_absent")]
        options: Appended<LookOptions>,
    },
    /// Send a part of a body that you hold. Gives its length, if known, and the bytes.
    Read {
        key: Key,
        version: Version,
        part: Range<u64>,
        pace: Pace,
        /// As the look said.
        #[serde(default, skip_serializing_if = "Appended::is_absent")]
        relays: Appended<Relays>,
    },
    /// Take a copy of this entry. Gives an [`OfferReply`].
    Offer(Offer),
    /// Gives a [`MarkExchange`] in return.
    Marks(MarkExchange),
    /// An admin command in JSON, which tolerates fields that one side does not know. Gives JSON.
    Admin(Vec<u8>),
    /// Gives a [`Bulletin`] in return.
    Bulletin(Bulletin),
}

/// The text of a refusal is for logs and operators. Nothing is decided by it.
pub(crate) type PeerReply<T> = Result<T, String>;

/// A message as it goes on the wire.
pub(crate) fn frame(value: &impl Serialize) -> Bytes {
    let mut frame = Vec::with_capacity(512);
    frame.extend([0; 4]);
    codec::encode_into(value, &mut frame);
    let length = (frame.len() - 4) as u32;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    frame.into()
}
