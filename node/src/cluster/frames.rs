//! Sending and receiving the messages of a call, and the ways in which a call fails.

use std::time::Duration;

use quinn::{RecvStream, SendStream};
use serde::{Serialize, de::DeserializeOwned};
use shoal_membership::Unreachable;

use crate::{base::codec, model::frame};

#[derive(Debug, thiserror::Error)]
pub(crate) enum PeerError {
    #[error(transparent)]
    Unreachable(#[from] Unreachable),
    /// With the peer's own words.
    #[error("it refused: {0}")]
    Refused(String),
    #[error("the call broke off: {0}")]
    Write(#[from] quinn::WriteError),
    #[error("the call broke off: {0}")]
    Read(#[from] quinn::ReadExactError),
    #[error("the call broke off: no answer within {0:?}")]
    Timeout(Duration),
    #[error("the call broke off: the frame is too large")]
    FrameTooLarge,
    #[error("the call broke off: the frame cannot be decoded")]
    Undecodable,
}

pub(crate) async fn send_frame(
    stream: &mut SendStream,
    value: &impl Serialize,
) -> Result<(), PeerError> {
    Ok(stream.write_chunk(frame(value)).await?)
}

pub(crate) async fn receive_frame<T: DeserializeOwned>(
    stream: &mut RecvStream,
) -> Result<T, PeerError> {
    let mut length = [0; 4];
    stream.read_exact(&mut length).await?;
    let length = u32::from_le_bytes(length) as usize;
    if length > codec::MAX_SIZE {
        return Err(PeerError::FrameTooLarge);
    }
    let mut bytes = vec![0; length];
    stream.read_exact(&mut bytes).await?;
    codec::decode(&bytes).ok_or(PeerError::Undecodable)
}
