//! The rows of the index.
//!
//! | Key | Value |
//! |---|---|
//! | `o` key | [`ObjectRow`] |
//! | `b` body id | [`BodyRow`] |
//! | `b` body id, chunk number | [`ChunkRow`] |
//! | `c` content hash | [`BodyId`] |

use bincode::config::{Configuration, Limit, LittleEndian, Varint};
use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use crate::{
    BodyId, Error, Key, VariantId,
    body::ChunkIndex,
    pack::{Place, Record},
};

const CONFIG: Configuration<LittleEndian, Varint, Limit<{ 8 << 20 }>> =
    bincode::config::standard().with_limit();

pub(crate) const OBJECTS: &[u8] = b"o";
pub(crate) const BODIES: &[u8] = b"b";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct ObjectRow {
    /// The space that its body files took when it was written. Recovery need not look them up.
    pub(crate) file_bytes: u64,
    pub(crate) entries: Vec<EntryRow>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct EntryRow {
    pub(crate) variant: VariantId,
    pub(crate) meta: Bytes,
    pub(crate) body: BodyRef,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum BodyRef {
    /// On its way to a pack. Only format 1 stored rows like this.
    Inline(Bytes),
    File(BodyId),
    Packed(Place),
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct BodyRow {
    pub(crate) length: Option<u64>,
    /// The entries that use the body. None do while it is a draft.
    pub(crate) refs: u32,
    pub(crate) content: Option<ContentHash>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ChunkRow {
    pub(crate) length: u32,
    pub(crate) hash: [u8; 32],
}

/// Names a whole body by its bytes: the hash of its chunks' hashes.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ContentHash([u8; 32]);

impl ContentHash {
    pub(crate) fn of<'a>(chunks: impl IntoIterator<Item = &'a ChunkRow>) -> Self {
        let mut hasher = blake3::Hasher::new();
        for chunk in chunks {
            hasher.update(&chunk.hash);
        }
        Self(hasher.finalize().into())
    }
}

impl EntryRow {
    /// What it takes beside its meta and any body.
    pub(crate) const OVERHEAD: u64 = 36;

    /// What it takes with its record, which repeats the meta.
    pub(crate) fn packed(meta: u64, body: u64) -> u64 {
        Self::OVERHEAD + u64::from(Record::OVERHEAD) + 2 * meta + body
    }
}

impl ObjectRow {
    pub(crate) fn files(&self) -> impl Iterator<Item = BodyId> {
        self.entries.iter().filter_map(|entry| match entry.body {
            BodyRef::File(id) => Some(id),
            BodyRef::Inline(_) | BodyRef::Packed(_) => None,
        })
    }

    pub(crate) fn places(&self) -> impl Iterator<Item = Place> {
        self.entries.iter().filter_map(|entry| match entry.body {
            BodyRef::Packed(place) => Some(place),
            BodyRef::Inline(_) | BodyRef::File(_) => None,
        })
    }

    /// The records that its inline bodies will become.
    pub(crate) fn unpacked(&self, key: Key) -> impl Iterator<Item = Record<'_>> {
        self.entries.iter().filter_map(move |EntryRow { variant, meta, body }| match body {
            BodyRef::Inline(body) => Some(Record { key, variant: *variant, meta, body }),
            BodyRef::File(_) | BodyRef::Packed(_) => None,
        })
    }

    /// The place of its record, if that is all there is to the object.
    pub(crate) fn only_place(&self) -> Option<Place> {
        self.places().next().filter(|_| self.entries.len() == 1)
    }

    /// The space counted for the row: its size and that of its records, and a quarter more for
    /// what awaits compaction or cleaning.
    pub(crate) fn charge(&self) -> u64 {
        let entries = self.entries.iter().map(|entry| {
            let body = match &entry.body {
                BodyRef::Inline(bytes) => bytes.len() as u64,
                BodyRef::Packed(place) => place.length.into(),
                BodyRef::File(_) => 0,
            };
            EntryRow::OVERHEAD + entry.meta.len() as u64 + body
        });
        Self::charge_for(entries.sum())
    }

    pub(crate) fn charge_for(entries: u64) -> u64 {
        (64 + entries) * 5 / 4
    }

    /// The size by which the evictor knows the object.
    pub(crate) fn size(&self) -> u64 {
        self.charge().saturating_add(self.file_bytes)
    }
}

pub(crate) fn object_key(key: &Key) -> Vec<u8> {
    [OBJECTS, &key.0].concat()
}

pub(crate) fn parse_object_key(bytes: &[u8]) -> Option<Key> {
    bytes.strip_prefix(OBJECTS)?.try_into().ok().map(Key)
}

pub(crate) fn body_key(id: BodyId) -> Vec<u8> {
    [BODIES, &id.0.to_be_bytes()].concat()
}

pub(crate) fn chunk_key(id: BodyId, index: ChunkIndex) -> Vec<u8> {
    [BODIES, &id.0.to_be_bytes(), &index.0.to_be_bytes()].concat()
}

/// Reads the key of a [`BodyRow`], or with an index that of a [`ChunkRow`].
pub(crate) fn parse_body_key(bytes: &[u8]) -> Option<(BodyId, Option<ChunkIndex>)> {
    let (id, rest) = bytes.strip_prefix(BODIES)?.split_first_chunk()?;
    let index = match rest {
        [] => None,
        _ => Some(ChunkIndex(u64::from_be_bytes(rest.try_into().ok()?))),
    };
    Some((BodyId(u64::from_be_bytes(*id)), index))
}

pub(crate) fn content_key(content: &ContentHash) -> Vec<u8> {
    [b"c", &content.0[..]].concat()
}

pub(crate) fn encode(row: &impl Serialize) -> Vec<u8> {
    bincode::serde::encode_to_vec(row, CONFIG).expect("rows are plain data, and a Vec has room")
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Error> {
    bincode::serde::decode_from_slice(bytes, CONFIG).map(|(row, _)| row).map_err(|_| Error::Damaged)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_of_an_object_row_are_fixed() {
        let entry = |body| EntryRow { variant: VariantId([7; 16]), meta: "m".into(), body };
        let place = Place { pack: crate::pack::PackId(4), offset: 6, length: 8 };
        let bodies =
            [BodyRef::Inline("hi".into()), BodyRef::File(BodyId(5)), BodyRef::Packed(place)];
        let entries = bodies.map(entry).into();
        let row = ObjectRow { file_bytes: 300, entries };
        let golden = [
            &[251, 44, 1, 3][..],
            &[7; 16],
            &[1, b'm', 0, 2, b'h', b'i'],
            &[7; 16],
            &[1, b'm', 1, 5],
            &[7; 16],
            &[1, b'm', 2, 4, 6, 8],
        ];
        assert_eq!(encode(&row), golden.concat());
        assert_eq!(decode::<ObjectRow>(&golden.concat()).unwrap(), row);
    }

    #[test]
    fn a_key_of_the_wrong_length_names_no_body() {
        let id = BodyId(1);
        let index = ChunkIndex(2);
        let key = [chunk_key(id, index), vec![0]].concat();
        let parsed = (0..=key.len()).filter_map(|n| Some((n, parse_body_key(&key[..n])?)));
        assert_eq!(parsed.collect::<Vec<_>>(), [(9, (id, None)), (17, (id, Some(index)))]);
    }

    #[test]
    fn the_bytes_of_body_and_chunk_rows_are_fixed() {
        let body = BodyRow { length: Some(9), refs: 2, content: Some(ContentHash([3; 32])) };
        assert_eq!(encode(&body), [&[1, 9, 2, 1][..], &[3; 32]].concat());
        assert_eq!(encode(&ChunkRow { length: 9, hash: [4; 32] }), [&[9][..], &[4; 32]].concat());
        assert_eq!(chunk_key(BodyId(1), ChunkIndex(2)), b"b\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\x02");
    }
}
