//! Telling whether a path still leads to the data directory that was opened.
//!
//! If the volume is unmounted, the same path leads to the volume underneath. A file that was made
//! there would fill a disk that was never given to the cache, and no restart would find it.

use std::{
    fs, io,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// Whatever makes a file or a folder by its path checks this first.
#[derive(Debug)]
pub(crate) struct Anchor {
    directory: PathBuf,
    found: Option<FileId>,
}

#[derive(Debug, PartialEq, Eq)]
struct FileId {
    device: u64,
    inode: u64,
}

impl Anchor {
    /// Blocks.
    pub(crate) fn at(directory: &Path) -> Self {
        Self { directory: directory.to_owned(), found: FileId::of(directory) }
    }

    /// For a file or folder that lies directly in the data directory. Blocks.
    pub(crate) fn above(child: &Path) -> Self {
        Self::at(child.parent().unwrap_or(child))
    }

    /// Blocks.
    pub(crate) fn check(&self) -> io::Result<()> {
        if FileId::of(&self.directory) == self.found {
            return Ok(());
        }
        Err(io::Error::other(format!(
            "{} is no longer the data directory that was opened; was its volume unmounted?",
            self.directory.display()
        )))
    }
}

impl FileId {
    fn of(path: &Path) -> Option<Self> {
        let metadata = fs::metadata(path).ok()?;
        Some(Self { device: metadata.dev(), inode: metadata.ino() })
    }
}
