//! Filling a body file.

use std::{os::unix::fs::FileExt, sync::Arc};

use super::{BlobStore, BodyFile, BodyReader, CHUNK, ChunkIndex};
use crate::{Error, codec::ChunkRow};

/// While one exists, the body is not evicted. A body that no entry ever uses is deleted.
#[derive(Debug)]
pub struct BodyWriter(BodyReader);

impl BodyWriter {
    /// A writer for the gaps of an open body.
    pub fn new(reader: BodyReader) -> Self {
        reader.body.state.lock().writers += 1;
        Self(reader)
    }

    pub fn reader(&self) -> &BodyReader {
        &self.0
    }

    pub fn body(&self) -> &Arc<BodyFile> {
        &self.0.body
    }

    /// The data goes first, so a crash cannot leave a row that vouches for unwritten bytes.
    pub(crate) fn write(&self, blobs: &BlobStore, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let length = bytes.len() as u64;
        let fits = match self.body().length() {
            Some(total) => length == CHUNK.min(total.saturating_sub(offset)),
            None => length <= CHUNK,
        };
        if !fits || length == 0 || !offset.is_multiple_of(CHUNK) {
            return Err(Error::Damaged);
        }
        if self.body().has(offset) {
            return Ok(());
        }
        self.0.file.write_all_at(bytes, offset)?;
        let row = ChunkRow { length: length as u32, hash: blake3::hash(bytes).into() };
        blobs.record_chunk(self.body(), ChunkIndex::containing(offset), row)
    }
}

impl Drop for BodyWriter {
    fn drop(&mut self) {
        self.0.body.state.lock().writers -= 1;
    }
}
