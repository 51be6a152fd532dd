//! The file system that the data directory lies on, which other programs may fill.

use std::{fs::File, io, path::Path};

use crate::Size;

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

    /// The most that a cache which takes `used` now may take, if `min_free` is to stay free.
    ///
    /// Zero if even an empty cache would not leave that much.
    pub(crate) fn share(self, used: Size, min_free: Size) -> Size {
        Size(used.0.saturating_add(self.free.0).saturating_sub(min_free.0))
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
    fn the_cache_may_have_what_it_has_and_what_is_free_but_for_min_free() {
        for (used, free, share) in [(0, 100, 84), (50, 16, 50), (50, 0, 34), (10, 0, 0)] {
            let space = Space { size: Size(100), free: Size(free) };
            assert_eq!(space.share(Size(used), Size(16)), Size(share), "{used} used, {free} free");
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
