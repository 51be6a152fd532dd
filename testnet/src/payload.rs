//! Bodies of any size that cost nothing to keep, and in which every misplaced byte shows.

use std::{ops::Range, sync::LazyLock};

use bytes::Bytes;

/// A prime, so that no chunk or buffer size lines up with the repetition.
const PERIOD: u64 = 1_000_003;
const PIECE: u64 = 256 << 10;

static PATTERN: LazyLock<Bytes> = LazyLock::new(|| {
    let mut pattern = vec![0; PERIOD as usize];
    blake3::Hasher::new().finalize_xof().fill(&mut pattern);
    pattern.repeat(2).into()
});

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Payload {
    pub seed: u64,
    pub length: u64,
}

impl Payload {
    pub const fn new(seed: u64, length: u64) -> Self {
        Self { seed, length }
    }

    pub fn pieces(self, part: Range<u64>) -> impl Iterator<Item = Bytes> {
        let shift = self.seed % PERIOD * 7919;
        part.clone().step_by(PIECE as usize).map(move |at| {
            let start = ((at + shift) % PERIOD) as usize;
            PATTERN.slice(start..start + PIECE.min(part.end - at) as usize)
        })
    }

    pub fn bytes(self, part: Range<u64>) -> Vec<u8> {
        self.pieces(part).collect::<Vec<_>>().concat()
    }

    pub fn has_at(self, at: u64, mut bytes: &[u8]) -> bool {
        let end = at + bytes.len() as u64;
        end <= self.length
            && self.pieces(at..end).all(|piece| bytes.split_off(..piece.len()) == Some(&piece))
    }

    /// In hex.
    pub fn sha256(self) -> String {
        let mut digest = ring::digest::Context::new(&ring::digest::SHA256);
        self.pieces(0..self.length).for_each(|piece| digest.update(&piece));
        digest.finish().as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
    }

    pub fn etag(self) -> String {
        format!("\"{}-{}\"", self.seed, self.length)
    }
}
