//! Entry points for testnet/fuzz. Each panics if a property does not hold.

use std::time::Duration;

use bytes::Bytes;
use shoal_policy::{
    Stamp,
    cache::{Failure, RequestDirectives},
};
use shoal_storage::Meta;

use crate::model::Record;
pub use crate::model::peer_frame;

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
    assert_eq!((&again.meta, &again.headers), (&record.meta, &record.headers));
    assert_eq!(again.encode(), bytes);
    // Cut short, it is no record, or one without its appended notes.
    let cut = Record::decode(bytes.slice(..bytes.len() - 1)).map(|cut| cut.encode());
    assert!(cut.is_none_or(|cut| cut.len() < bytes.len() && bytes.starts_with(&cut)));
    assert!(record.weight() >= bytes.len());
    assert!(record.vary.selects(record.vary.variant(&record.headers), &record.headers));

    // A damaged row may hold any times at all.
    let freshness = record.meta.freshness;
    let request = RequestDirectives::parse(&record.headers);
    for age in [Duration::ZERO, record.age(Stamp(u64::MAX))] {
        freshness.usable(age, &request);
        let covers = freshness.covers(Failure::Unreachable, age, &request);
        assert!(!covers || age < freshness.lifetime || !freshness.must_revalidate);
    }
}
