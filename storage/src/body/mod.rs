//! Bodies in files: written a chunk at a time, checked by hash, and shared by content.

mod blobs;
mod closing;
mod file;
mod reader;
mod usage;
mod writer;

pub(crate) use blobs::BlobStore;
pub use file::{BodyFile, BodyId};
pub use reader::BodyReader;
pub(crate) use reader::read_byte_if_cached;
pub use writer::BodyWriter;

/// The unit in which a file is filled and hashed, in bytes. Part of the data format.
pub const CHUNK: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ChunkIndex(pub(crate) u64);

impl ChunkIndex {
    fn containing(offset: u64) -> Self {
        Self(offset / CHUNK)
    }

    fn offset(self) -> u64 {
        self.0 * CHUNK
    }
}

/// The space counted for a body before its first chunk: its directory entry and its rows.
pub(crate) const BODY_CHARGE: u64 = 256;

/// The space counted for a chunk's row.
pub(crate) const CHUNK_ROW: u64 = 96;

/// The space counted for a chunk: its blocks and its row.
pub(crate) const fn chunk_charge(length: u64) -> u64 {
    length.next_multiple_of(4096) + CHUNK_ROW
}
