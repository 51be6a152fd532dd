//! Why a body ended before its end, and so whether the rest is worth asking for elsewhere.

use std::sync::Arc;

use http::StatusCode;
use shoal_api::ByteSize;

use super::error::HttpError;
use crate::base::disk_threads::DiskHung;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum BodyError {
    /// The origin or the client that sent it failed, so asking another node would not help.
    #[error(transparent)]
    Sender(#[from] SenderFault),
    #[error("the body stalled")]
    Stalled,
    /// A node or its disk failed. The rest may be had from another.
    #[error(transparent)]
    Cluster(#[from] ClusterFault),
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum SenderFault {
    /// With what the network library said.
    #[error("{0}")]
    Connection(String),
    /// The chunks of a request break this rule.
    #[error("{0}")]
    Framing(&'static str),
    #[error("the client hung up")]
    ClientHungUp,
    /// A peer reports this, and not its cause.
    #[error("the origin's response broke off")]
    OriginBrokeOff,
    #[error(transparent)]
    NoAnswer(HttpError),
    #[error("the origin answered {}", .0.as_u16())]
    Status(StatusCode),
    #[error("the origin sent another range than was asked for")]
    WrongRange,
    #[error("the body does not match its digest")]
    WrongDigest,
    #[error("the origin's body is not valid {0}")]
    BadCoding(&'static str),
    #[error("the origin's body inflates beyond the {0} that limits.inflated_size allows")]
    InflatesBeyond(ByteSize),
    #[error("the origin's body inflates to over {0} times its size; see limits.inflated_size")]
    InflatesByOver(u64),
}

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum ClusterFault {
    #[error(transparent)]
    Store(Arc<shoal_storage::Error>),
    #[error(transparent)]
    DiskHung(DiskHung),
    /// With what the network library said.
    #[error("the peer is lost: {0}")]
    PeerLost(String),
    #[error("this node is stopping")]
    Stopping,
    #[error("the body ended early")]
    EndedEarly,
    #[error("that part of the body is not on this node")]
    PartNotHere,
    #[error("the body's source is gone")]
    SourceGone,
    #[error("the object has changed at the origin")]
    Changed,
    #[error("the body was not read to its end")]
    Abandoned,
}

impl SenderFault {
    /// Whether another try with the same body would end alike.
    pub(crate) fn is_in_the_bytes(&self) -> bool {
        matches!(self, Self::BadCoding(_) | Self::InflatesBeyond(_) | Self::InflatesByOver(_))
    }
}

impl From<DiskHung> for BodyError {
    fn from(hung: DiskHung) -> Self {
        ClusterFault::DiskHung(hung).into()
    }
}

impl From<shoal_storage::Error> for BodyError {
    fn from(error: shoal_storage::Error) -> Self {
        ClusterFault::Store(Arc::new(error)).into()
    }
}

/// The innermost error, which is the one that says what happened.
pub(crate) fn root_cause(mut error: &(dyn std::error::Error + 'static)) -> String {
    while let Some(source) = error.source() {
        error = source;
    }
    error.to_string()
}
