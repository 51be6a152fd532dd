//! What can go wrong. After an [`Error`] the store is still usable.

use std::{io, path::PathBuf};

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no room within the disk size, or on the volume")]
    NoRoom,
    #[error("the disk is full or failing")]
    Unavailable,
    #[error("the body was evicted")]
    Gone,
    #[error("the stored bytes are damaged")]
    Damaged,
    #[error("file: {0}")]
    Io(#[from] io::Error),
    #[error("index: {0}")]
    Index(#[from] rocksdb::Error),
}

#[derive(Debug, thiserror::Error)]
pub enum OpenError {
    #[error("the data directory {0} is in use by another process")]
    Locked(PathBuf),
    #[error(
        "the data directory {path} has format version {found}, which is newer than this \
         release's {supported}; run a newer release, or choose another directory"
    )]
    Newer { path: PathBuf, found: u32, supported: u32 },
    #[error("{0} holds files that Shoal did not write, or its VERSION file is damaged")]
    Foreign(PathBuf),
    #[error("cannot use the data directory: {0}: {1}")]
    Io(PathBuf, io::Error),
    #[error("cannot open the database in {0}: {1}")]
    Database(PathBuf, rocksdb::Error),
}
