//! Properties of the frames that peers send.

use std::time::Duration;

use serde::{Serialize, de::DeserializeOwned};
use shoal_policy::{
    Stamp,
    invalidation::{Exchange, Ledger, Limits, LogId},
};

use super::{
    EntryDescription, FetchReply, MarkExchange, OfferReply, PeerRequest, VariantSelector, frame,
};
use crate::base::codec::{self, Fields};

/// The first byte picks the kind of message that the rest is read as.
pub fn peer_frame(data: &[u8]) {
    let Some((kind, bytes)) = data.split_first() else { return };
    match kind % 8 {
        0 => match message(bytes) {
            Some(PeerRequest::Fetch(fetch)) => fields(&fetch.fields),
            Some(PeerRequest::Look { wanted: VariantSelector::For(wanted), .. }) => fields(&wanted),
            _ => {}
        },
        1 => answer::<FetchReply>(bytes).into_iter().for_each(|head| fields(&head.fields)),
        2 => _ = answer::<Option<EntryDescription>>(bytes),
        3 => _ = answer::<Option<u64>>(bytes),
        4 => _ = answer::<OfferReply>(bytes),
        5 => _ = answer::<MarkExchange>(bytes),
        6 => message(bytes).into_iter().for_each(exchange),
        _ => fields(&codec::decode(&codec::encode(&bytes)).expect("any bytes")),
    }
}

fn answer<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    message::<Result<T, String>>(bytes)?.ok()
}

fn message<T: Serialize + DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    let value = codec::decode(bytes)?;
    let framed = frame(&value);
    let (length, body) = framed.split_first_chunk().expect("a length");
    assert_eq!(u32::from_le_bytes(*length) as usize, body.len());
    let again = codec::decode::<T>(body).expect("a frame that was sent");
    assert_eq!(frame(&again), framed);
    // What follows may be read as an appended field, but changes none of the others.
    let extended = codec::decode::<T>(&[body, b"later"].concat()).expect("a longer frame");
    assert!(frame(&extended)[4..].starts_with(body));
    // And only an appended field may be missing.
    let cut = codec::decode::<T>(&body[..body.len() - 1]);
    assert!(
        cut.is_none_or(
            |cut| frame(&cut).len() < framed.len() && body.starts_with(&frame(&cut)[4..])
        )
    );
    Some(value)
}

fn fields(fields: &Fields) {
    let Some(headers) = fields.unpack() else { return };
    let packed = Fields::pack(&headers);
    assert!(packed.size() <= fields.size());
    assert_eq!(packed.unpack(), Some(headers));
}

/// Whatever numbers a peer sends, a ledger stays in bounds and can pass the marks on.
fn exchange(exchange: Exchange) {
    let now = Stamp(1 << 30);
    let limits = Limits { marks: 8, age: Duration::MAX, folds: 4 };
    let ledger = |log| Ledger::new(LogId(log), limits, Default::default(), Stamp(9), now);
    let mut first = ledger(1);
    let mut second = ledger(2);
    let theirs = exchange.position.clone();
    assert!(first.receive(exchange, now).iter().all(|&(_, tou)| tou <= now));
    assert!(first.latest(usize::MAX).len() <= limits.marks);
    first.answer(&theirs, now);
    second.receive(first.exchange(Some(&second.vector()), now), now);
    assert_eq!(second.vector().behind(&first.vector()), 0);
}
