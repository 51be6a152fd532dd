//! The file system that the data directory lies on, which other programs may fill.

use std::{
    fs::File,
    io,
    path::Path,
    time::{Duration, Instant},
};

use crate::Size;

/// How long a file system may take to report the blocks of a deleted file as free.
const SETTLING: Duration = Duration::from_secs(10);

pub(crate) struct Volume {
    directory: File,
}

/// One reading of a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Space {
    pub(crate) size: Size,
    /// What a process without privileges may still write.
    pub(crate) free: Size,
}

/// The room for the cache on a volume, from readings that lag behind the cache's own removals.
///
/// Just after an eviction the cache uses less and the volume has no more free, which looks as if
/// something else had taken the room. Evicting for that too would never end.
pub(crate) struct Share {
    size: Size,
    /// When it was last lowered, or taken from a reading as it was.
    changed: Instant,
    /// All that the cache had removed, in its whole life, at the last such reading.
    removed: Size,
}

impl Share {
    pub(crate) fn new(now: Instant) -> Self {
        Self { size: Size(u64::MAX), changed: now, removed: Size(0) }
    }

    /// Takes in a [`Space::room`], and returns the room that is to be believed.
    ///
    /// `min_free` is taken off only afterwards. A share that had been cut off at zero would come
    /// back by every removal, however far the volume is from having `min_free`.
    pub(crate) fn update(&mut self, reading: Size, removed: Size, now: Instant) -> Size {
        if now.duration_since(self.changed) >= SETTLING {
            *self = Self { size: reading, changed: now, removed };
        }
        let at_best = Size(reading.0.saturating_add(removed.0.saturating_sub(self.removed.0)));
        if at_best < self.size {
            self.changed = now;
        }
        self.size = self.size.clamp(reading, at_best);
        self.size
    }
}

impl Volume {
    pub(crate) fn open(directory: &Path) -> io::Result<Self> {
        File::open(directory).map(|directory| Self { directory })
    }

    /// A volume that does not tell its size counts as endless: its writes fail when they must. Blocks.
    pub(crate) fn space(&self) -> Space {
        match rustix::fs::fstatvfs(&self.directory) {
            Ok(stats) if stats.f_blocks > 0 => Space {
                size: Size(stats.f_blocks.saturating_mul(stats.f_frsize)),
                free: Size(stats.f_bavail.saturating_mul(stats.f_frsize)),
            },
            _ => Space { size: Size(u64::MAX), free: Size(u64::MAX) },
        }
    }
}

impl Space {
    /// A twentieth of the volume, from 16 MiB to 1 GiB, and never more than a quarter of it.
    pub(crate) fn default_min_free(self) -> Size {
        Size((self.size.0 / 20).clamp(16 << 20, 1 << 30).min(self.size.0 / 4))
    }

    /// The most that a cache which takes `used` now could take.
    pub(crate) fn room(self, used: Size) -> Size {
        Size(used.0.saturating_add(self.free.0))
    }
}

pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn room_that_an_eviction_has_yet_to_free_causes_no_further_eviction() {
        let start = Instant::now();
        let mut share = Share::new(start);
        for (second, reading, removed, believed) in [
            (0, 100, 0, 100),
            // Something else takes 30, which are evicted, and show as free a few seconds later.
            (1, 70, 0, 70),
            (2, 40, 30, 70),
            (6, 70, 30, 70),
            // It takes more than removals can explain.
            (7, 20, 30, 50),
            (17, 20, 60, 20),
            (18, 90, 60, 90),
        ] {
            let now = start + Duration::from_secs(second);
            assert_eq!(
                share.update(Size(reading), Size(removed), now),
                Size(believed),
                "at {second} s"
            );
        }
    }

    #[test]
    fn the_default_min_free_suits_small_and_large_volumes() {
        for (size, min_free) in [(8, 2), (100, 16), (2000, 100), (4 << 20, 1024)] {
            let space = Space { size: Size(size * MIB), free: Size(0) };
            assert_eq!(space.default_min_free(), Size(min_free * MIB));
        }
    }
}
