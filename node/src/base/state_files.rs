//! The small files in which a node keeps its own state, such as its identity and the pins.

use std::io;

use serde::de::DeserializeOwned;
use shoal_storage::DataDir;
use tracing::warn;

use super::disk_threads::{DiskHung, DiskThreads};

/// The data directory, and the threads that may wait for it.
pub(crate) struct StateFiles {
    pub(crate) dir: DataDir,
    pub(crate) threads: &'static DiskThreads,
}

/// The file is as it was before, or the write is still stuck.
#[derive(Debug, thiserror::Error)]
pub(crate) enum SaveError {
    #[error(transparent)]
    Hung(#[from] DiskHung),
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error(transparent)]
    Json(#[from] serde_json::Error),
}

impl StateFiles {
    /// Replaces a file in one step, and returns once that is durable.
    pub(crate) async fn save(
        &'static self,
        name: &'static str,
        contents: Vec<u8>,
    ) -> Result<(), SaveError> {
        Ok(self.threads.save(move || self.dir.write(name, &contents)).await??)
    }

    /// A file that is damaged is as good as none. Blocks.
    pub(crate) fn read_or_default<T: DeserializeOwned + Default>(
        &self,
        name: &str,
    ) -> io::Result<T> {
        let Some(json) = self.dir.read(name)? else { return Ok(T::default()) };
        Ok(serde_json::from_slice(&json).unwrap_or_else(|error| {
            warn!(%error, "{name} is damaged; starting without it");
            T::default()
        }))
    }
}
