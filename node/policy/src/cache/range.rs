//! Byte ranges (RFC 9110 §14).

use std::{fmt, ops::Range};

use http::{HeaderMap, header};

use super::fields;

/// A request for more parts than this gets the whole body (§17.15).
const MAX_RANGES: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RangeSpec {
    /// From `start`, up to but not including `end`.
    From { start: u64, end: Option<u64> },
    /// The last so many bytes.
    Suffix(u64),
}

impl RangeSpec {
    fn parse(text: &[u8]) -> Option<Self> {
        match text.split_at(text.iter().position(|&byte| byte == b'-')?) {
            (b"", [_, length @ ..]) => fields::number(length).map(Self::Suffix),
            (start, [_]) => Some(Self::From { start: fields::number(start)?, end: None }),
            (start, last) => {
                let start = fields::number(start)?;
                let last = fields::number(&last[1..])?;
                (start <= last).then_some(Self::From { start, end: last.checked_add(1) })
            }
        }
    }

    /// The bytes that it selects of a body of `length`, if there are any.
    pub fn within(self, length: u64) -> Option<Range<u64>> {
        let range = match self {
            Self::From { start, end } => start..end.map_or(length, |end| end.min(length)),
            Self::Suffix(count) => length.saturating_sub(count)..length,
        };
        (!range.is_empty()).then_some(range)
    }

    /// A range that covers this one with whole chunks.
    pub fn in_chunks(self, chunk: u64) -> Self {
        match self {
            Self::From { start, end } => Self::From {
                start: start - start % chunk,
                end: end.and_then(|end| end.checked_next_multiple_of(chunk)),
            },
            // The length is not known yet, so one more chunk makes sure of a boundary.
            Self::Suffix(count) => Self::Suffix(count.saturating_add(chunk - 1)),
        }
    }
}

/// As the value of a `Range` field.
impl fmt::Display for RangeSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::From { start, end: None } => write!(f, "bytes={start}-"),
            Self::From { start, end: Some(end) } => {
                write!(f, "bytes={start}-{}", end.saturating_sub(1))
            }
            Self::Suffix(count) => write!(f, "bytes=-{count}"),
        }
    }
}

/// A valid `Range` field. An invalid one is ignored.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RangeRequest(Vec<RangeSpec>);

impl RangeRequest {
    pub fn parse(request: &HeaderMap) -> Option<Self> {
        let (unit, list) = request.get(header::RANGE)?.as_bytes().split_at_checked(6)?;
        let specs = fields::split_list(list).take(MAX_RANGES + 1).map(RangeSpec::parse);
        let specs = specs.collect::<Option<Vec<_>>>()?;
        let valid = unit.eq_ignore_ascii_case(b"bytes=") && (1..=MAX_RANGES).contains(&specs.len());
        valid.then_some(Self(specs))
    }

    pub fn first(&self) -> RangeSpec {
        self.0[0]
    }

    pub fn is_single(&self) -> bool {
        self.0.len() == 1
    }

    /// The parts to send, in the order asked for. None at all calls for a 416.
    ///
    /// Parts that overlap are merged, so no byte is sent twice.
    pub fn within(&self, length: u64) -> Vec<Range<u64>> {
        let parts: Vec<_> = self.0.iter().filter_map(|spec| spec.within(length)).collect();
        let mut merged = parts.clone();
        merged.sort_unstable_by_key(|part| part.start);
        merged.dedup_by(|next, kept| {
            let overlaps = next.start < kept.end;
            if overlaps {
                kept.end = kept.end.max(next.end);
            }
            overlaps
        });
        if merged.len() == parts.len() { parts } else { merged }
    }
}

/// The `Content-Range` of a part of a body whose length is known.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
pub struct ContentRange {
    pub part: Range<u64>,
    pub length: u64,
}

impl ContentRange {
    pub fn parse(response: &HeaderMap) -> Option<Self> {
        let (unit, rest) = response.get(header::CONTENT_RANGE)?.as_bytes().split_at_checked(6)?;
        let (spec, length) = rest.split_at(rest.iter().position(|&byte| byte == b'/')?);
        let length = fields::number(&length[1..]).filter(|&length| length < 1 << 62)?;
        match RangeSpec::parse(spec)? {
            RangeSpec::From { start, end: Some(end) }
                if end <= length && unit.eq_ignore_ascii_case(b"bytes ") =>
            {
                Some(Self { part: start..end, length })
            }
            _ => None,
        }
    }
}

impl fmt::Display for ContentRange {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "bytes {}-{}/{}", self.part.start, self.part.end.saturating_sub(1), self.length)
    }
}
