//! Entry points for testnet/fuzz. Each panics if a property does not hold.

use std::{fmt::Debug, sync::Arc};

use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Body, BodyId, Entry, Key, MAX_VARIANTS, Meta, Object,
    codec::{self, BodyRef, BodyRow, ChunkRow, ObjectRow},
    pack::Record,
};

/// Reads `data` as each kind of key and row in the index, and as a record in a pack.
pub fn keys_and_rows<M: Meta>(data: &[u8]) {
    if let Some(key) = codec::parse_object_key(data) {
        assert_eq!(codec::object_key(&key), data);
    }
    match codec::parse_body_key(data) {
        Some((id, None)) => assert_eq!(codec::body_key(id), data),
        Some((id, Some(index))) => assert_eq!(codec::chunk_key(id, index), data),
        None => {}
    }
    assert!(Record::parse(data).is_none_or(|record| record.length() as usize <= data.len()));
    row::<BodyId>(data);
    row::<BodyRow>(data);
    row::<ChunkRow>(data);
    if let Some(row) = row(data) {
        object::<M>(row);
    }
}

fn row<T: Serialize + DeserializeOwned + PartialEq + Debug>(data: &[u8]) -> Option<T> {
    let row = codec::decode(data).ok()?;
    let bytes = codec::encode(&row);
    assert!(bytes.len() <= data.len());
    assert_eq!(codec::decode(&bytes).ok().as_ref(), Some(&row));
    assert!(codec::decode::<T>(&bytes[..bytes.len() - 1]).is_err());
    Some(row)
}

fn object<M: Meta>(row: ObjectRow) {
    assert!(row.charge() >= codec::encode(&row).len() as u64);
    assert!(row.size() >= row.charge().max(row.file_bytes));

    let mut object = None;
    for entry in row.entries {
        let (Some(meta), BodyRef::Inline(bytes)) = (M::decode(entry.meta), entry.body) else {
            continue;
        };
        let variant = entry.variant;
        let weight = (meta.weight() + bytes.len()) as u64;
        let entry = Entry { variant, meta: Arc::new(meta), body: Body::Bytes(bytes) };
        let updated = Object::updated(Key([0; 32]), object.as_ref(), entry);
        assert!(updated.entries.len() <= MAX_VARIANTS && updated.weight >= weight);
        assert_eq!(updated.entries.iter().rposition(|entry| entry.variant == variant), Some(0));
        object = Some(updated);
    }
}
