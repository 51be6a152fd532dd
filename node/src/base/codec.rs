//! The binary encoding of stored records, journal rows and peer messages.

use bincode::{config, config::Config};
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use serde::{Deserialize, Deserializer, Serialize, Serializer, de::DeserializeOwned};

/// No value that is decoded may claim more memory than this.
pub(crate) const MAX_SIZE: usize = 8 << 20;
/// Well below the number at which a `HeaderMap` gives up.
const MAX_FIELDS: usize = 8192;

fn format() -> impl Config {
    config::standard().with_limit::<MAX_SIZE>()
}

pub(crate) fn encode_into(value: &impl Serialize, buffer: &mut Vec<u8>) {
    bincode::serde::encode_into_std_write(value, buffer, format())
        .expect("plain data can be written to memory");
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut buffer = Vec::with_capacity(256);
    encode_into(value, &mut buffer);
    buffer
}

/// Bytes after the value are ignored, so that a later release can append fields.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    bincode::serde::decode_from_slice(bytes, format()).ok().map(|(value, _)| value)
}

/// The last field of a message or a record, which earlier releases neither write nor read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Appended<T>(pub(crate) Option<T>);

impl<T> Appended<T> {
    pub(crate) fn is_absent(&self) -> bool {
        self.0.is_none()
    }
}

impl<T> Default for Appended<T> {
    fn default() -> Self {
        Self(None)
    }
}

impl<T: Serialize> Serialize for Appended<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        match &self.0 {
            Some(value) => value.serialize(serializer),
            None => serializer.serialize_unit(),
        }
    }
}

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Appended<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        // The input ends here if an earlier release wrote it.
        Ok(Self(T::deserialize(deserializer).ok()))
    }
}

/// A name and a value.
pub(crate) type Field<'a> = (&'a [u8], &'a [u8]);

/// Header fields in one buffer, as `name:value` lines. Unpacked values share that buffer.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Fields(Bytes);

impl Fields {
    pub(crate) fn pack(headers: &HeaderMap) -> Self {
        let size = headers.iter().map(|(name, value)| name.as_str().len() + value.len() + 2).sum();
        let mut lines = Vec::with_capacity(size);
        headers.iter().for_each(|(name, value)| line(name.as_ref(), value.as_bytes(), &mut lines));
        Self(lines.into())
    }

    /// These and further ones, which must be valid.
    pub(crate) fn with(&self, more: &[Field]) -> Self {
        let size: usize = more.iter().map(|(name, value)| name.len() + value.len() + 2).sum();
        let mut lines = Vec::with_capacity(self.size() + size);
        lines.extend_from_slice(&self.0);
        more.iter().for_each(|(name, value)| line(name, value, &mut lines));
        Self(lines.into())
    }

    /// Leaves room for the few fields that are added to every response.
    pub(crate) fn unpack(&self) -> Option<HeaderMap> {
        let count =
            Some(memchr::memchr_iter(b'\n', &self.0).count()).filter(|&n| n <= MAX_FIELDS)?;
        let mut headers = HeaderMap::with_capacity(count + 2);
        let mut start = 0;
        for end in memchr::memchr_iter(b'\n', &self.0) {
            let colon = start + memchr::memchr(b':', &self.0[start..end])?;
            let name = HeaderName::from_bytes(&self.0[start..colon]).ok()?;
            let value = HeaderValue::from_maybe_shared(self.0.slice(colon + 1..end)).ok()?;
            headers.try_append(name, value).ok()?;
            start = end + 1;
        }
        Some(headers)
    }

    /// Names and values, which are not checked.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Field<'_>> {
        let mut start = 0;
        memchr::memchr_iter(b'\n', &self.0).filter_map(move |end| {
            let line = &self.0[std::mem::replace(&mut start, end + 1)..end];
            let colon = memchr::memchr(b':', line)?;
            Some((&line[..colon], &line[colon + 1..]))
        })
    }

    pub(crate) fn size(&self) -> usize {
        self.0.len()
    }
}

fn line(name: &[u8], value: &[u8], lines: &mut Vec<u8>) {
    lines.extend_from_slice(name);
    lines.push(b':');
    lines.extend_from_slice(value);
    lines.push(b'\n');
}
