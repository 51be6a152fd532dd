//! Finding the bytes and the end of a request's body (RFC 9112 §6, §7.1).

use bytes::{Buf, Bytes, BytesMut};

use crate::message::body_error::{BodyError, SenderFault};

/// The longest line that may state a chunk's size, or be a trailer field.
const LINE: usize = 4 << 10;
const TRAILERS: u8 = 100;

/// What comes next.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Framing {
    /// So many bytes, which end the body.
    Sized(u64),
    ChunkSize,
    /// So many bytes, and then the end of a line.
    Chunk(u64),
    /// Fields that are dropped, after so many earlier ones.
    Trailers(u8),
}

impl Framing {
    pub(super) const CHUNKED: Self = Self::ChunkSize;

    pub(super) fn is_complete(self) -> bool {
        self == Self::Sized(0)
    }

    /// Takes the next piece of the body from `input`. `None` if more must come, or at the end.
    pub(super) fn read(&mut self, input: &mut BytesMut) -> Result<Option<Bytes>, BodyError> {
        loop {
            let (line, length) = match self {
                Self::Sized(left) | Self::Chunk(left @ 1..) => {
                    let piece = input.split_to((*left).min(input.len() as u64) as usize);
                    *left -= piece.len() as u64;
                    return Ok((!piece.is_empty()).then(|| piece.freeze()));
                }
                _ => match first_line(input)? {
                    Some(line) => (line, line.len() + 2),
                    None => return Ok(None),
                },
            };
            *self = match (*self, line) {
                (Self::ChunkSize, line) => match chunk_size(line) {
                    Some(0) => Self::Trailers(0),
                    Some(size) => Self::Chunk(size),
                    None => return Err(broken("a chunk's size is not valid")),
                },
                (Self::Trailers(_), []) => Self::Sized(0),
                (Self::Trailers(TRAILERS), _) => return Err(broken("it has too many trailers")),
                (Self::Trailers(earlier), _) => Self::Trailers(earlier + 1),
                (_, []) => Self::ChunkSize,
                _ => return Err(broken("a chunk is longer than it says")),
            };
            input.advance(length);
        }
    }
}

/// Without its end, which must be CR LF. Servers that disagree about that can be played off.
fn first_line(input: &[u8]) -> Result<Option<&[u8]>, BodyError> {
    let Some(end) = memchr::memchr(b'\n', &input[..input.len().min(LINE)]) else {
        return if input.len() < LINE { Ok(None) } else { Err(broken("a line is too long")) };
    };
    let line = input[..end].strip_suffix(b"\r").filter(|line| !line.contains(&b'\r'));
    line.map(Some).ok_or_else(|| broken("a line does not end in CR LF"))
}

fn chunk_size(line: &[u8]) -> Option<u64> {
    let (digits, rest) =
        line.split_at(line.iter().take_while(|byte| byte.is_ascii_hexdigit()).count());
    let after = rest.iter().find(|byte| !b" \t".contains(byte));
    let size = u64::from_str_radix(str::from_utf8(digits).ok()?, 16).ok();
    size.filter(|_| matches!(after, None | Some(b';')))
}

fn broken(rule: &'static str) -> BodyError {
    SenderFault::Framing(rule).into()
}
