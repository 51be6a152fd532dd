//! Entry points for testnet/fuzz. Each panics if a property does not hold.

use std::time::Duration;

use bytes::Bytes;
use shoal_policy::{
    Stamp,
    cache::{Failure, RequestDirectives},
};
use shoal_storage::Meta;

use crate::cache::Record;
pub use crate::peer::fuzzing::peer_frame;

/// Reads `data` as a client's HTTP/1 requests.
pub fn client_bytes(data: &[u8]) {
    crate::front::client_bytes(data);
}

/// Reads `data` as each kind of key and row in the index, and as the record inside a row.
pub fn index_record(data: &[u8]) {
    shoal_storage::fuzzing::keys_and_rows::<Record>(data);

    let Some(record) = Record::decode(Bytes::copy_from_slice(data)) else { return };
    let bytes = record.encode();
    let again = Record::decode(bytes.clone()).expect("a record that was written");
    assert_eq!((&again.facts, &again.headers), (&record.facts, &record.headers));
    assert_eq!(again.encode(), bytes);
    // Cut short, it is no record, or one without its appended notes.
    let cut = Record::decode(bytes.slice(..bytes.len() - 1)).map(|cut| cut.encode());
    assert!(cut.is_none_or(|cut| cut.len() < bytes.len() && bytes.starts_with(&cut)));
    assert!(record.weight() >= bytes.len());
    assert!(record.vary.selects(record.vary.variant(&record.headers), &record.headers));

    // A damaged row may hold any times at all.
    let (terms, request) = (record.facts.freshness, RequestDirectives::parse(&record.headers));
    for age in [Duration::ZERO, record.age(Stamp(u64::MAX))] {
        terms.usable(age, &request);
        let covers = terms.covers(Failure::Unreachable, age, &request);
        assert!(!covers || age < terms.lifetime || !terms.must_revalidate);
    }
}
