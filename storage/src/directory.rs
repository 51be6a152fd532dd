//! The data directory: its format version, its lock, and the small files beside the cache.

use std::{
    fs::{self, File, TryLockError},
    io::{self, ErrorKind, Write},
    os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use crate::{OpenError, anchor::Anchor};

/// The layout and record formats that this release writes.
pub const FORMAT_VERSION: u32 = 2;

pub(crate) const VERSION: &str = "VERSION";
pub(crate) const INDEX: &str = "index";
pub(crate) const BODIES: &str = "bodies";
pub(crate) const PACKS: &str = "packs";
pub(crate) const JOURNAL: &str = "journal";

/// A data directory that this process has to itself.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    anchor: Anchor,
    _lock: File,
}

impl DataDir {
    /// Opens or creates the directory. One that is refused is left as it was.
    pub fn open(path: &Path) -> Result<Self, OpenError> {
        let failed = |error| OpenError::Io(path.to_owned(), error);
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(failed)?;
        let lock = File::open(path).map_err(failed)?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(OpenError::Locked(path.to_owned())),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }

        let dir = Self { path: path.to_owned(), anchor: Anchor::at(path), _lock: lock };
        match dir.read(VERSION).map_err(failed)? {
            Some(text) => match str::from_utf8(&text).map(|text| text.trim().parse()) {
                Ok(Ok(FORMAT_VERSION)) => {}
                // Its rows are read as they are. But a release that has no packs must now keep out.
                Ok(Ok(1)) => dir.write_version().map_err(failed)?,
                Ok(Ok(found)) if found > FORMAT_VERSION => {
                    let path = dir.path;
                    return Err(OpenError::Newer { path, found, supported: FORMAT_VERSION });
                }
                _ => return Err(OpenError::Foreign(dir.path)),
            },
            // Recovery deletes what it does not know in these, so they must be ours.
            None if [INDEX, BODIES, PACKS, JOURNAL].iter().any(|name| path.join(name).exists()) => {
                return Err(OpenError::Foreign(dir.path));
            }
            None => dir.write_version().map_err(failed)?,
        }
        rustix::fs::access(path, rustix::fs::Access::WRITE_OK).map_err(|e| failed(e.into()))?;
        Ok(dir)
    }

    fn write_version(&self) -> io::Result<()> {
        self.write(VERSION, format!("{FORMAT_VERSION}\n").as_bytes())
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Reads a small file, if it exists. Blocks.
    pub fn read(&self, name: &str) -> io::Result<Option<Vec<u8>>> {
        match fs::read(self.path.join(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            read => read.map(Some),
        }
    }

    /// Replaces a small file durably, and in one step. Only its owner may read it. Blocks.
    pub fn write(&self, name: &str, contents: &[u8]) -> io::Result<()> {
        self.anchor.check()?;
        let draft = self.path.join(format!("{name}.new"));
        let mut file =
            File::options().write(true).create(true).truncate(true).mode(0o600).open(&draft)?;
        file.write_all(contents)?;
        file.sync_all()?;
        fs::rename(&draft, self.path.join(name))?;
        File::open(&self.path)?.sync_all()
    }
}

/// The space that the files directly in `dir` take up.
pub(crate) fn space_used(dir: &Path) -> u64 {
    let files = fs::read_dir(dir).into_iter().flatten().flatten();
    files.filter_map(|file| file.metadata().ok()).map(|meta| meta.blocks() * 512).sum()
}
