//! How much the cache may hold: within `disk_size`, and within what its volume has to spare.

use std::{
    sync::atomic::{AtomicU64, Ordering::Relaxed},
    time::Instant,
};

use parking_lot::Mutex;

use crate::{
    Size,
    body::BlobStore,
    index::Index,
    size::Tally,
    volume::{Share, Space, Volume},
};

/// Stands for "not set" in [`Budget::min_free`].
const DEFAULT: u64 = u64::MAX;

pub(crate) struct Budget {
    pub(crate) disk_size: u64,
    pub(crate) layout: Layout,
    volume: Volume,
    min_free: AtomicU64,
    /// The space that the databases were measured to take beyond what is counted for them.
    excess: AtomicU64,
    /// All that the cache has ever removed.
    pub(crate) removed: Tally,
    share: Mutex<Share>,
    /// The last result of `share`, for readers that may not wait.
    volume_share: AtomicU64,
}

/// The sizes of the buffers and files that go with a cache of some size.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Layout {
    pub(crate) write_buffer: u64,
    pub(crate) pack_size: u64,
}

/// One measurement of the index and the packs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct IndexUse {
    /// The space that the database's files take, and that the packs do.
    pub(crate) database: u64,
    pub(crate) packs: u64,
    /// What the accounts count for all rows, those of chunks included, and for packed bodies.
    pub(crate) counted: u64,
    /// What they count for the body files themselves.
    pub(crate) files: u64,
    pub(crate) written_since_compaction: u64,
}

impl Budget {
    pub(crate) fn new(Size(disk_size): Size, volume: Volume) -> Self {
        Self {
            disk_size,
            layout: Layout::of(Size(disk_size).min(volume.space().size)),
            volume,
            min_free: AtomicU64::new(DEFAULT),
            excess: AtomicU64::new(0),
            removed: Tally::default(),
            share: Mutex::new(Share::new(Instant::now())),
            volume_share: AtomicU64::new(u64::MAX),
        }
    }

    /// The space that rows and bodies may take together within the disk size.
    pub(crate) fn within_size(&self) -> u64 {
        self.disk_size.saturating_sub(self.layout.overhead() + self.excess.load(Relaxed))
    }

    /// The same, but also within what the volume allowed at its last reading.
    pub(crate) fn current(&self) -> u64 {
        self.within_size().min(self.volume_share.load(Relaxed))
    }

    /// Reads the volume, of which the cache takes `used`. Returns the new budget. Blocks.
    pub(crate) fn refresh(&self, used: u64) -> u64 {
        self.take_reading(self.volume.space(), Size(used));
        self.current()
    }

    /// Whether others have left the cache nothing of the volume.
    pub(crate) fn is_crowded_out(&self) -> bool {
        self.volume_share.load(Relaxed) < self.layout.pack_size
    }

    /// What the volume allows, if that is less than the disk size does.
    pub(crate) fn shortfall(&self) -> Option<Size> {
        let share = self.volume_share.load(Relaxed);
        (share < self.within_size()).then_some(Size(share))
    }

    pub(crate) fn set_min_free(&self, min_free: Option<Size>) {
        self.min_free.store(min_free.map_or(DEFAULT, |size| size.0.min(DEFAULT - 1)), Relaxed);
    }

    pub(crate) fn set_excess(&self, excess: u64) {
        self.excess.store(excess, Relaxed);
    }

    fn take_reading(&self, space: Space, used: Size) {
        let removed = Size(self.removed.get());
        let Size(room) = self.share.lock().update(space.room(used), removed, Instant::now());
        self.volume_share.store(room.saturating_sub(self.min_free(space).0), Relaxed);
    }

    /// Whatever is set, the index needs room to write out its buffer and to compact it.
    fn min_free(&self, space: Space) -> Size {
        match self.min_free.load(Relaxed) {
            DEFAULT => space.default_min_free(),
            chosen => Size(chosen.max(4 * self.layout.write_buffer)),
        }
    }
}

impl Layout {
    pub(crate) fn of(Size(size): Size) -> Self {
        Self {
            write_buffer: (size / 640).clamp(64 << 10, Index::LARGEST_BUFFER),
            pack_size: (size / 640).clamp(32 << 10, 16 << 20),
        }
    }

    /// The space kept for the index's buffers, the packs being filled or cleaned, and the folders.
    pub(crate) fn overhead(self) -> u64 {
        self.for_garbage() + BlobStore::OVERHEAD
    }

    fn for_garbage(self) -> u64 {
        Index::BUFFERS_ON_DISK * self.write_buffer + 2 * self.pack_size
    }
}

impl IndexUse {
    /// The space taken beyond what is counted or kept for it.
    pub(crate) fn excess(self, layout: Layout) -> u64 {
        (self.database + self.packs).saturating_sub(self.counted + layout.for_garbage())
    }

    /// Whether garbage is about to push the directory over its size.
    ///
    /// A full compaction rewrites the whole index. So it is worth it only once a fair share of
    /// that has been written, which keeps its cost in proportion to the writes at any size.
    pub(crate) fn needs_compaction(self, layout: Layout, disk_size: u64) -> bool {
        // While there is still room for the compaction's own output.
        let soon = self.database + self.packs + 6 * layout.write_buffer;
        soon > self.counted + layout.for_garbage()
            && soon + self.files > disk_size
            && self.written_since_compaction >= self.database / 16
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::body::CHUNK_ROW;

    const MIB: u64 = 1 << 20;

    /// A store that is full of large files, whose rows take `row` bytes for each chunk.
    fn full(disk_size: u64, row: u64, written_since_compaction: u64) -> bool {
        let chunks = disk_size / MIB;
        let measured = IndexUse {
            database: chunks * row,
            packs: 0,
            counted: chunks * CHUNK_ROW,
            files: chunks * MIB,
            written_since_compaction,
        };
        measured.needs_compaction(Layout::of(Size(disk_size)), disk_size)
    }

    #[test]
    fn a_volume_without_min_free_leaves_no_room_whatever_was_removed() {
        let budget = Budget::new(Size(100 * MIB), Volume::open(&std::env::temp_dir()).unwrap());
        let space = |free| Space { size: Size(100 * MIB), free: Size(free * MIB) };
        budget.take_reading(space(30), Size(6 * MIB));
        assert_eq!(budget.shortfall(), Some(Size(20 * MIB)));
        budget.removed.add(2 * MIB);
        budget.take_reading(space(0), Size(4 * MIB));
        assert!(budget.is_crowded_out(), "{:?}", budget.shortfall());
    }

    #[test]
    fn the_rows_of_chunks_are_no_garbage_however_many_there_are() {
        for terabytes in [1, 4, 32] {
            assert!(!full(terabytes << 40, 60, u64::MAX), "{terabytes} TiB");
        }
    }

    #[test]
    fn garbage_is_compacted_only_in_proportion_to_the_writes() {
        assert!(full(4 << 40, 200, 100 * MIB));
        assert!(!full(4 << 40, 200, MIB));
    }
}
