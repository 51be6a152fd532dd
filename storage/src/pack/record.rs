//! One entry in a pack. It is whole in itself, so that it can be served without the index.
//!
//! | Bytes | Holds |
//! |---|---|
//! | 8 | The XXH3 hash of all the rest |
//! | 4, 4 | The lengths of the meta and of the body |
//! | 32, 16 | The key and the variant |
//! | | The meta, and the body |
//!
//! Numbers are little-endian.

use xxhash_rust::xxh3::xxh3_64;

use crate::{Key, VariantId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Record<'a> {
    pub(crate) key: Key,
    pub(crate) variant: VariantId,
    pub(crate) meta: &'a [u8],
    pub(crate) body: &'a [u8],
}

impl<'a> Record<'a> {
    pub(crate) const OVERHEAD: u32 = 64;
    /// No row could hold a longer meta.
    pub(super) const LONGEST: u32 = 9 << 20;

    pub(crate) fn length(&self) -> u32 {
        Self::OVERHEAD + (self.meta.len() + self.body.len()) as u32
    }

    pub(super) fn write(&self, to: &mut Vec<u8>) {
        let start = to.len();
        let [meta, body] = [self.meta, self.body].map(|part| (part.len() as u32).to_le_bytes());
        for part in [&[0; 8][..], &meta, &body, &self.key.0, &self.variant.0, self.meta, self.body]
        {
            to.extend_from_slice(part);
        }
        let hash = xxh3_64(&to[start + 8..]);
        to[start..start + 8].copy_from_slice(&hash.to_le_bytes());
    }

    /// The record at the start of `bytes`, if it is sound.
    pub(crate) fn parse(bytes: &'a [u8]) -> Option<Self> {
        Self::unchecked(bytes).filter(|record| record.matches_hash_in(bytes))
    }

    /// The sound records with their offsets. Damage to a length hides the ones after it.
    pub(super) fn all_in(bytes: &'a [u8]) -> impl Iterator<Item = (u32, Self)> {
        let at = |offset: u32| Some((offset, Self::unchecked(bytes.get(offset as usize..)?)?));
        std::iter::successors(at(0), move |(offset, it)| at(offset.checked_add(it.length())?))
            .filter(|(offset, record)| record.matches_hash_in(&bytes[*offset as usize..]))
    }

    fn unchecked(bytes: &'a [u8]) -> Option<Self> {
        let (meta, rest) = bytes.get(8..)?.split_first_chunk()?;
        let (body, rest) = rest.split_first_chunk()?;
        let (key, rest) = rest.split_first_chunk()?;
        let (variant, rest) = rest.split_first_chunk()?;
        let (meta, rest) = rest.split_at_checked(u32::from_le_bytes(*meta) as usize)?;
        let body = rest.get(..u32::from_le_bytes(*body) as usize)?;
        Some(Self { key: Key(*key), variant: VariantId(*variant), meta, body })
    }

    fn matches_hash_in(&self, bytes: &[u8]) -> bool {
        bytes[..8] == xxh3_64(&bytes[8..self.length() as usize]).to_le_bytes()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const RECORD: Record<'_> =
        Record { key: Key([1; 32]), variant: VariantId([2; 16]), meta: b"m", body: b"hi" };

    fn written(times: usize) -> Vec<u8> {
        let mut bytes = Vec::new();
        (0..times).for_each(|_| RECORD.write(&mut bytes));
        bytes
    }

    #[test]
    fn the_bytes_of_a_record_are_fixed() {
        let rest = [&[1, 0, 0, 0, 2, 0, 0, 0][..], &[1; 32], &[2; 16], b"mhi"].concat();
        assert_eq!(written(1), [&xxh3_64(&rest).to_le_bytes()[..], &rest].concat());
        assert_eq!(Record::parse(&written(1)), Some(RECORD));
    }

    #[test]
    fn damage_to_any_byte_is_noticed_and_spares_the_records_before_it() {
        let length = RECORD.length();
        for at in 0..length as usize {
            let mut bytes = written(3);
            assert_eq!(Record::parse(&bytes[..at]), None);
            bytes[length as usize + at] ^= 1;
            let found: Vec<_> = Record::all_in(&bytes).map(|(offset, _)| offset).collect();
            let expected = if (8..16).contains(&at) { vec![0] } else { vec![0, 2 * length] };
            assert_eq!(found, expected, "byte {at}");
        }
    }
}
