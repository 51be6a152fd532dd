//! A file that only takes up room, so that a database has some left when its volume fills up.

use std::{
    fs::File,
    io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

use parking_lot::Mutex;
use rustix::fs::{FallocateFlags, fallocate};

use crate::{Size, anchor::Anchor, volume::Volume};

/// Room is given up in steps, because whatever has filled the volume may take each one too.
const STEP: u64 = 64 << 10;

pub(crate) struct Reserve {
    volume: Volume,
    anchor: Anchor,
    path: PathBuf,
    resizing: Mutex<()>,
}

impl Reserve {
    /// The reserve of the database in the folder `database`. It lies beside that folder.
    pub(crate) fn of(database: &Path) -> io::Result<Self> {
        Ok(Self {
            volume: Volume::open(database.parent().unwrap_or(database))?,
            anchor: Anchor::above(database),
            path: Self::path_for(database),
            resizing: Mutex::new(()),
        })
    }

    pub(crate) fn path_for(database: &Path) -> PathBuf {
        database.with_extension("reserve")
    }

    /// Whether `bytes` can be written, after giving up as much of the reserve as that takes. Blocks.
    pub(crate) fn make_room(&self, bytes: Size) -> bool {
        let lacking = || bytes.0.saturating_sub(self.volume.space().free.0);
        if lacking() == 0 {
            return true;
        }
        let _one_at_a_time = self.resizing.lock();
        let lacking = lacking();
        let Ok(file) = File::options().write(true).open(&self.path) else { return false };
        let held = file.metadata().map_or(0, |metadata| metadata.len());
        // Some file systems report freed blocks late, so the room is not measured again.
        held >= lacking && file.set_len(held.saturating_sub(lacking.next_multiple_of(STEP))).is_ok()
    }

    /// Like [`Self::make_room`], for bytes that are to be appended to a `log`.
    ///
    /// The room goes to the log at once, where nothing else can take it and later appends find it.
    pub(crate) fn make_room_in(&self, bytes: Size, log: impl FnOnce() -> Option<PathBuf>) -> bool {
        if self.volume.space().free >= bytes {
            return true;
        }
        let log = log().and_then(|path| File::options().write(true).open(path).ok());
        let Some((metadata, log)) = log.and_then(|log| Some((log.metadata().ok()?, log))) else {
            return self.make_room(bytes);
        };
        if metadata.blocks() * 512 >= metadata.len() + bytes.0 {
            return true;
        }
        let has_room = self.make_room(bytes);
        let _ = fallocate(
            &log,
            FallocateFlags::KEEP_SIZE,
            metadata.len(),
            bytes.0.next_multiple_of(STEP),
        );
        has_room
    }

    /// Brings the reserve to the size for a cache of `disk_size`, if there is room to spare. Blocks.
    pub(crate) fn refill(&self, disk_size: Size) {
        let space = self.volume.space();
        let wanted = (disk_size.min(space.size).0 / 100).clamp(STEP, 8 << 20);
        let _one_at_a_time = self.resizing.lock();
        let held = self.path.metadata().map_or(0, |metadata| metadata.len());
        if held == wanted || space.free.0 < 4 * wanted {
            return;
        }
        // Without a reserve the node is no worse off than any program on a full volume.
        let _ = self.resize(held, wanted);
    }

    fn resize(&self, held: u64, wanted: u64) -> io::Result<()> {
        self.anchor.check()?;
        let file = File::options().write(true).create(true).truncate(false).open(&self.path)?;
        if held > wanted {
            return file.set_len(wanted);
        }
        Ok(fallocate(&file, FallocateFlags::empty(), 0, wanted)?)
    }
}
