//! What is known of one body file. Nothing here touches the disk.

use std::{
    collections::BTreeMap,
    fmt,
    ops::Range,
    sync::{
        Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Instant,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{BODY_CHARGE, BlobStore, CHUNK, ChunkIndex, chunk_charge, closing::OpenFile};
use crate::codec::{BodyRow, ChunkRow};

/// Names a body file. Random, so never used twice.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct BodyId(pub(crate) u64);

/// A process has at most one of these for each file, so all users see the same chunks.
pub struct BodyFile {
    pub(super) id: BodyId,
    pub(super) blobs: Weak<BlobStore>,
    pub(super) state: Mutex<State>,
    pub(super) gone: AtomicBool,
}

#[derive(Default)]
pub(super) struct State {
    pub(super) row: BodyRow,
    pub(super) chunks: BTreeMap<ChunkIndex, Chunk>,
    /// Shared by all who have the file open, who can go on reading after it is unlinked.
    pub(super) handle: Weak<OpenFile>,
    pub(super) writers: usize,
}

#[derive(Clone, Copy)]
pub(super) struct Chunk {
    pub(super) row: ChunkRow,
    /// This process wrote it, or has checked it against its hash.
    pub(super) trusted: bool,
    pub(super) seen_cached: Option<Sighting>,
}

/// The part of a chunk that was last found in the page cache, by offsets within the chunk.
#[derive(Clone, Copy)]
pub(super) struct Sighting {
    pub(super) at: Instant,
    pub(super) start: u32,
    pub(super) end: u32,
}

impl BodyFile {
    pub fn id(&self) -> BodyId {
        self.id
    }

    pub fn length(&self) -> Option<u64> {
        self.state.lock().row.length
    }

    pub fn is_whole(&self) -> bool {
        self.state.lock().is_whole()
    }

    pub fn is_gone(&self) -> bool {
        self.gone.load(Ordering::Acquire)
    }

    /// Whether the byte at `offset` is stored.
    pub fn has(&self, offset: u64) -> bool {
        self.state.lock().chunk_at(offset).is_some()
    }

    /// The first run of missing chunks that touches `range`. It may extend past the range's start.
    pub fn first_gap(&self, range: Range<u64>) -> Option<Range<u64>> {
        let state = self.state.lock();
        let mut start = ChunkIndex::containing(range.start).offset();
        for (index, _) in state.chunks.range(ChunkIndex::containing(start)..) {
            if start >= range.end {
                return None;
            } else if index.offset() > start {
                return Some(start..index.offset().min(range.end));
            }
            start += CHUNK;
        }
        (start < range.end).then_some(start..range.end)
    }

    /// The bytes of the body that are stored.
    pub fn stored_bytes(&self) -> u64 {
        self.state.lock().chunks.values().map(|chunk| u64::from(chunk.row.length)).sum()
    }

    pub(crate) fn stored_chunks(&self) -> u64 {
        self.state.lock().chunks.len() as u64
    }

    pub(crate) fn is_being_written(&self) -> bool {
        self.state.lock().writers > 0
    }

    pub(crate) fn charge(&self) -> u64 {
        let state = self.state.lock();
        let chunks = state.chunks.values().map(|chunk| chunk_charge(chunk.row.length.into()));
        BODY_CHARGE + chunks.sum::<u64>()
    }

    pub(crate) fn weight(&self) -> usize {
        size_of::<Self>() + 512 + 80 * self.state.lock().chunks.len()
    }
}

impl State {
    pub(super) fn is_whole(&self) -> bool {
        self.row.length.is_some_and(|length| length.div_ceil(CHUNK) == self.chunks.len() as u64)
    }

    pub(super) fn chunk_at(&self, offset: u64) -> Option<Chunk> {
        let chunk = self.chunks.get(&ChunkIndex::containing(offset))?;
        (offset % CHUNK < u64::from(chunk.row.length)).then_some(*chunk)
    }
}

impl Drop for BodyFile {
    fn drop(&mut self) {
        if let Some(blobs) = self.blobs.upgrade() {
            let abandoned = self.state.get_mut().row.refs == 0 && !self.is_gone();
            blobs.released(self.id, abandoned);
        }
    }
}

impl fmt::Debug for BodyFile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "BodyFile({:016x})", self.id.0)
    }
}
