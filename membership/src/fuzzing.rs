//! Entry points for testnet/fuzz. Each panics if a property does not hold.

use std::time::{Duration, Instant};

use bytes::BufMut;
use foca::Codec;

use crate::{
    Boot, Effect, Liveness, Member, NodeId, Profile, Role, Slot, Swim, Weight,
    codec::{MAX_PACKET, Packet, SwimCodec},
};

/// Reads `data` as a packet, and as foca's header and member.
pub fn codec(data: &[u8]) {
    if let Ok(packet) = Packet::decode(data) {
        let bytes = packet.encode().expect("a packet that was read");
        assert!(bytes.len() <= data.len());
        assert_eq!(Packet::decode(&[&bytes, &b"later"[..]].concat()).ok(), Some(packet));
        assert!(Packet::decode(&bytes[..bytes.len() - 1]).is_err());
    }
    if let Ok(header) = SwimCodec.decode_header(data) {
        let mut bytes = Vec::new();
        SwimCodec.encode_header(&header, &mut bytes).expect("a header that was read");
        let mut rest = &bytes[..];
        assert_eq!(SwimCodec.decode_header(&mut rest).ok(), Some(header));
        assert!(rest.is_empty());
    }
    if let Ok(member) = SwimCodec.decode_member(data) {
        let mut bytes = Vec::new();
        SwimCodec.encode_member(&member, &mut bytes).expect("a member that was read");
        let mut tight = Vec::new().limit(bytes.len() - 1);
        assert!(SwimCodec.encode_member(&member, &mut tight).is_err());
        assert!(tight.get_ref().is_empty());
        assert_eq!(SwimCodec.decode_member(&bytes[..]).ok(), Some(member));
    }
}

/// Plays `data` to a node as a series of: a pause, a length, and a packet of that length.
pub fn conversation(mut data: &[u8]) {
    let profile = Profile {
        name: "me".into(),
        zone: None,
        weight: Weight::new(1),
        role: Role::Serving,
        url: String::new(),
    };
    let id = NodeId(1);
    let addr = ([127, 0, 0, 1], 1).into();
    let me = Member { id, addr, boot: Boot(1), liveness: Liveness::Alive, profile };
    let mut now = Instant::now();
    let mut swim = Swim::new(me.clone(), Vec::new(), 0, now);

    for _ in 0..32 {
        let [pause, length, rest @ ..] = data else { break };
        let (packet, rest) = rest.split_at(rest.len().min(usize::from(*length)));
        data = rest;
        swim.receive(packet, now);
        now += Duration::from_millis(8 * u64::from(*pause));
        while swim.deadline() <= now {
            swim.advance(swim.deadline());
        }
        while let Some(effect) = swim.next_effect() {
            if let Effect::Send(_, bytes) = effect {
                assert!(bytes.len() <= MAX_PACKET && Packet::decode(&bytes).is_ok());
            }
        }
    }
    let view = swim.view();
    assert_eq!(view.me, me);
    assert!(view.peers.iter().all(|peer| peer.id != id));
    assert!(view.peers.is_sorted_by(|a, b| a.id < b.id));
    assert!(view.owners(Slot(0)).contains(&&me));
}
