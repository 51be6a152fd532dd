//! The bytes of every peer message. A cluster in mid-upgrade depends on them staying as they are.
//!
//! Each line of `golden.txt` has a kind, a message as JSON, and its frame in hex. The kind is
//! `request`, or the request that the message answers. Lines are added, and never changed.

use std::collections::BTreeSet;

use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;

use super::{
    PeerReply, PeerRequest, bulletin::Bulletin, fetch::FetchReply, frame, look::EntryDescription,
    marks::MarkExchange, offer::OfferReply,
};
use crate::base::codec;

struct Sample {
    kind: &'static str,
    json: &'static str,
    frame: Vec<u8>,
}

fn samples() -> impl Iterator<Item = Sample> {
    include_str!("golden.txt").lines().map(|line| {
        let (kind, rest) = line.split_once(' ').unwrap();
        let (json, hex) = rest.rsplit_once(' ').unwrap();
        let byte = |at| u8::from_str_radix(&hex[at..at + 2], 16).unwrap();
        Sample { kind, json, frame: (0..hex.len()).step_by(2).map(byte).collect() }
    })
}

impl Sample {
    fn assert_is<T: Serialize + DeserializeOwned>(&self) {
        let message: T = serde_json::from_str(self.json).unwrap();
        assert_eq!(frame(&message), self.frame, "writing {}", self.json);

        let read: T = codec::decode(&self.frame[4..]).unwrap();
        let expected: Value = serde_json::from_str(self.json).unwrap();
        assert_eq!(serde_json::to_value(read).unwrap(), expected);
    }
}

#[test]
fn every_message_is_written_and_read_as_its_golden_bytes() {
    for sample in samples() {
        match sample.kind {
            "request" => sample.assert_is::<PeerRequest>(),
            "fetch" => sample.assert_is::<PeerReply<FetchReply>>(),
            "look" => sample.assert_is::<PeerReply<Option<EntryDescription>>>(),
            "read" => sample.assert_is::<PeerReply<Option<u64>>>(),
            "offer" => sample.assert_is::<PeerReply<OfferReply>>(),
            "marks" => sample.assert_is::<PeerReply<MarkExchange>>(),
            "admin" => sample.assert_is::<PeerReply<Vec<u8>>>(),
            "bulletin" => sample.assert_is::<PeerReply<Bulletin>>(),
            other => panic!("{other} is no kind of message"),
        }
    }
}

#[test]
fn every_request_and_its_reply_has_golden_bytes() {
    // serde's complaint about an unknown variant lists the known ones, so none can be forgotten.
    let complaint = serde_json::from_str::<PeerRequest>("\"?\"").unwrap_err().to_string();
    let declared: Vec<_> = complaint.split('`').skip(3).step_by(2).collect();
    assert!(declared.contains(&"Fetch"), "{complaint}");

    let replies: BTreeSet<_> = samples().map(|sample| sample.kind).collect();
    for name in declared {
        let opening = format!("{{\"{name}\":");
        assert!(samples().any(|sample| sample.json.starts_with(&opening)), "{name}");
        assert!(replies.contains(&*name.to_lowercase()), "the reply to {name}");
    }
}
