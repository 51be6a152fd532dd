//! A read on its way from the entry node to an owner, and the head of the owner's answer.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::Age;
use shoal_storage::Key;

use crate::{
    base::{
        codec::{Appended, Fields},
        metrics::Tier,
    },
    model::{record::Version, request::Audience, response::Basis},
};

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FetchRequest {
    pub(crate) site: String,
    pub(crate) key: Key,
    pub(crate) target: String,
    pub(crate) method: String,
    pub(crate) fields: Fields,
    pub(crate) query: Bytes,
    /// The ages of the latest hard, doubtful and soft updates that the answer must be newer than.
    pub(crate) bar: [Option<Age>; 3],
    /// Peers that did not answer on the way here.
    pub(crate) silent: Vec<NodeId>,
    /// The number of peers that the caller sees as up.
    pub(crate) peers: usize,
    /// The node that has the client's connection.
    pub(crate) entry: NodeId,
    pub(crate) audience: Audience,
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    pub(crate) options: Appended<FetchOptions>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct FetchOptions {
    /// Replies with an informational status and no body may come before the final one.
    pub(crate) takes_interim: bool,
    /// A [`Ticket`] may come in place of the body.
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    pub(crate) takes_ticket: Appended<bool>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct FetchReply {
    pub(crate) status: u16,
    pub(crate) fields: Fields,
    pub(crate) tier: Tier,
    pub(crate) basis: Basis<Age>,
    pub(crate) body: ReplyBody,
    /// Of the entry in `basis`.
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    pub(crate) version: Appended<Version>,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum ReplyBody {
    /// This is the whole body.
    Inline(Bytes),
    /// It follows on the stream, and has this length if that is known.
    Stream(Option<u64>),
    /// It is to be had from another node.
    Referral(Referral),
    /// It is to be had over the bulk path.
    Ticket(Ticket),
}

/// The right to one body on the bulk path.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Ticket {
    /// The receiver sends this.
    pub(crate) claim: Nonce,
    /// The sender puts this before the body. Without it, whatever else listens on that TCP port
    /// could have its reply taken for the body.
    pub(crate) receipt: Nonce,
    pub(crate) length: u64,
    /// The body is whole in the sender's store, and not still arriving.
    pub(crate) is_stored: bool,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Nonce(pub(crate) [u8; 16]);

/// In place of a body: the node that should send it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Referral {
    pub(crate) to: NodeId,
    pub(crate) by_redirect: bool,
}
