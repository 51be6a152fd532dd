//! The bytes of gossip.

use std::net::SocketAddr;

use bincode::{
    config::{Configuration, Limit, LittleEndian, Varint},
    error::{DecodeError, EncodeError},
};
use bytes::{Buf, BufMut, Bytes};
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    NodeId,
    identity::Identity,
    record::{Record, Revision},
};

/// Fits a QUIC datagram on any path.
pub(crate) const MAX_PACKET: usize = 1100;
/// What is left for foca inside a [`Packet::Swim`].
pub(crate) const MAX_PAYLOAD: usize = MAX_PACKET - 40;

// bincode counts decoded sizes, which exceed the varints on the wire.
const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 4 * MAX_PACKET }>> =
    bincode::config::standard().with_limit();

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Packet {
    /// foca's own traffic. The revision tells the receiver whether it has missed a record.
    Swim { from: NodeId, revision: Revision, payload: Bytes },
    /// An introduction, which also asks for one. It needs only an address.
    Hello { from: Identity, record: Record, dialled: SocketAddr },
    /// An introduction that asks for nothing. It echoes the address of the `Hello` that it answers.
    Welcome { from: Identity, record: Record, dialled: Option<SocketAddr> },
    /// The sender is shutting down.
    Goodbye { from: Identity },
    /// The sender suspects the receiver, as it knows it.
    Doubt { suspect: Identity, incarnation: foca::Incarnation },
}

impl Packet {
    pub(crate) fn encode(&self) -> Result<Bytes, EncodeError> {
        bincode::serde::encode_to_vec(self, CONFIG).map(Bytes::from)
    }

    /// Trailing bytes are ignored, so that a later release can append fields.
    pub(crate) fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        bincode::serde::decode_from_slice(bytes, CONFIG).map(|(packet, _)| packet)
    }
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum CodecError {
    #[error(transparent)]
    Encode(#[from] EncodeError),
    #[error(transparent)]
    Decode(#[from] DecodeError),
    #[error("the packet is full")]
    Full,
}

pub(crate) struct SwimCodec;

impl foca::Codec<Identity> for SwimCodec {
    type Error = CodecError;

    fn encode_header(
        &mut self,
        header: &foca::Header<Identity>,
        buf: impl BufMut,
    ) -> Result<(), CodecError> {
        put(header, buf)
    }

    fn decode_header(&mut self, buf: impl Buf) -> Result<foca::Header<Identity>, CodecError> {
        take(buf)
    }

    fn encode_member(
        &mut self,
        member: &foca::Member<Identity>,
        buf: impl BufMut,
    ) -> Result<(), CodecError> {
        put(member, buf)
    }

    fn decode_member(&mut self, buf: impl Buf) -> Result<foca::Member<Identity>, CodecError> {
        take(buf)
    }
}

/// Writes all of `value` or nothing: foca fills a packet until this fails, and then sends it.
fn put(value: &impl Serialize, mut buf: impl BufMut) -> Result<(), CodecError> {
    let mut scratch = [0; 256];
    let len = bincode::serde::encode_into_slice(value, &mut scratch, CONFIG)?;
    if len > buf.remaining_mut() {
        return Err(CodecError::Full);
    }
    buf.put_slice(&scratch[..len]);
    Ok(())
}

fn take<T: DeserializeOwned>(mut buf: impl Buf) -> Result<T, CodecError> {
    let (value, len) = bincode::serde::decode_from_slice(buf.chunk(), CONFIG)?;
    buf.advance(len);
    Ok(value)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Boot, MAX_LABEL, MAX_URL, Profile, Role, Weight};

    fn hello(addr: &str, name: String, url: String) -> Packet {
        let addr = addr.parse().unwrap();
        let profile = Profile {
            zone: Some(name.clone()),
            name,
            weight: Weight::new(9),
            role: Role::Warming,
            url,
        };
        Packet::Hello {
            from: Identity { id: NodeId(7), addr, boot: Boot(2), rejoins: 3 },
            record: Record { revision: Revision { boot: Boot(2), edits: 4 }, profile },
            dialled: addr,
        }
    }

    #[test]
    fn the_bytes_of_a_hello_are_fixed() {
        let packet = hello("127.0.0.1:80", "a".into(), "u".into());
        let golden = [
            1, 7, 0, 127, 0, 0, 1, 80, 2, 3, 2, 4, 1, b'a', 1, 1, b'a', 9, 1, 1, b'u', 0, 127, 0,
            0, 1, 80,
        ];
        assert_eq!(packet.encode().unwrap(), golden[..]);
        assert_eq!(Packet::decode(&golden).unwrap(), packet);
    }

    #[test]
    fn the_largest_record_fits_a_datagram() {
        let packet = hello("[::1]:65535", "n".repeat(MAX_LABEL), "u".repeat(MAX_URL));
        assert!(packet.encode().unwrap().len() <= MAX_PACKET);
    }

    #[test]
    fn a_claimed_length_is_refused_before_it_is_allocated() {
        let mut bytes = vec![0, 7, 2, 4, 253];
        bytes.extend((1u64 << 50).to_le_bytes());
        assert!(Packet::decode(&bytes).is_err());
    }
}
