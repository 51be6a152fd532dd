//! What peers say to each other. Each call is one QUIC stream.
//!
//! The caller sends a [`Request`] and the callee answers with one value, each as a 32-bit length and
//! that many bytes. A body may follow the answer, up to the end of the stream.

use std::ops::Range;

use bytes::Bytes;
use quinn::{RecvStream, SendStream};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use shoal_membership::{NodeId, Unreachable};
use shoal_policy::Age;
use shoal_storage::Key;

use crate::{
    cache::{Basis, LookOptions, Offer, VariantSelector, Version},
    codec::{self, Appended, Fields},
    crowd::{Audience, Bulletin, Referral},
    invalidation::MarkExchange,
    metrics::Tier,
};

/// New requests go at the end. A node that does not know one refuses it.
#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Request {
    /// Answer this read, from your cache or the origin. Gives a [`Head`] and a body.
    Fetch(Fetch),
    /// Describe what you hold. Gives an optional `EntryDescription`.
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
    /// Gives an `OfferReply`.
    Offer(Offer),
    /// Gives a [`MarkExchange`] in return.
    Marks(MarkExchange),
    /// An admin command in JSON, which tolerates fields that one side does not know. Gives JSON.
    Admin(Vec<u8>),
    /// Gives a [`Bulletin`] in return.
    Bulletin(Bulletin),
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Fetch {
    pub(super) site: String,
    pub(super) key: Key,
    pub(super) target: String,
    pub(super) method: String,
    pub(super) fields: Fields,
    pub(super) query: Bytes,
    /// The ages of the latest hard, doubtful and soft updates that the answer must be newer than.
    pub(super) bar: [Option<Age>; 3],
    pub(super) silent: Vec<NodeId>,
    /// The number of peers that the caller sees as up.
    pub(super) peers: usize,
    pub(super) entry: NodeId,
    pub(super) audience: Audience,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) status: u16,
    pub(super) fields: Fields,
    pub(super) tier: Tier,
    pub(super) basis: Basis<Age>,
    pub(super) body: Follows,
}

#[derive(Debug, Serialize, Deserialize)]
pub(super) enum Follows {
    /// Nothing: this is the whole body.
    Inline(Bytes),
    Stream(Option<u64>),
    /// Nothing: the body is to be had elsewhere.
    Referral(Referral),
}

/// Through how many other peers a body is still arriving at a node.
///
/// A node that has lost a body may take it from the very peer that is reading it from that node.
/// Each would wait for the other, so a read is refused if the number has grown since the look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Relays(u8);

impl Relays {
    pub(crate) fn and_one_more(self) -> Self {
        Self(self.0.saturating_add(1))
    }
}

/// How fast a body may be sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Pace {
    /// A client is waiting.
    Client,
    /// Within `cluster.copy_bandwidth`.
    Copy,
    /// Within so many bytes a second.
    HandOver(u64),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    #[error("it refused: {0}")]
    Refused(String),
    #[error("the call broke off: {0}")]
    Broken(String),
}

impl Failure {
    pub(super) fn broken(error: impl ToString) -> Self {
        Self::Broken(error.to_string())
    }
}

pub(super) fn frame(value: &impl Serialize) -> Bytes {
    let mut frame = Vec::with_capacity(512);
    frame.extend([0; 4]);
    codec::encode_into(value, &mut frame);
    let length = (frame.len() - 4) as u32;
    frame[..4].copy_from_slice(&length.to_le_bytes());
    frame.into()
}

pub(super) async fn send(stream: &mut SendStream, value: &impl Serialize) -> Result<(), Failure> {
    stream.write_chunk(frame(value)).await.map_err(Failure::broken)
}

pub(super) async fn receive<T: DeserializeOwned>(stream: &mut RecvStream) -> Result<T, Failure> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await.map_err(Failure::broken)?;
    let length = u32::from_le_bytes(length) as usize;
    if length > codec::MAX_SIZE {
        return Err(Failure::broken("the frame is too large"));
    }
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await.map_err(Failure::broken)?;
    codec::decode(&bytes).ok_or_else(|| Failure::broken("the frame cannot be decoded"))
}
