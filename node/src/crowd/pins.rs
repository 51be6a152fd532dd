//! This node's copy of the pins, by which an operator spreads objects by hand.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use arc_swap::ArcSwap;
use shoal_policy::crowd::Pins;
use tokio::sync::Mutex;

use crate::base::state_files::{SaveError, StateFiles};

const FILE: &str = "pins.json";

pub(crate) struct PinStore {
    pins: ArcSwap<Pins>,
    /// Kept, because every bulletin has it.
    digest: AtomicU64,
    changing: Mutex<()>,
    files: &'static StateFiles,
}

/// The pins are as they were.
#[derive(Debug, thiserror::Error)]
pub(crate) enum PinError {
    /// With the policy's own words.
    #[error("{0}")]
    TooMany(String),
    #[error("cannot save the pins: {0}")]
    NotSaved(#[from] SaveError),
}

impl PinStore {
    /// Blocks.
    pub(super) fn open(files: &'static StateFiles) -> io::Result<Self> {
        let pins: Pins = files.read_or_default(FILE)?;
        Ok(Self {
            digest: pins.digest().into(),
            pins: ArcSwap::from_pointee(pins),
            changing: Mutex::new(()),
            files,
        })
    }

    pub(crate) fn current(&self) -> arc_swap::Guard<Arc<Pins>> {
        self.pins.load()
    }

    /// The pins are never older than their digest says.
    pub(super) fn digest(&self) -> u64 {
        self.digest.load(SeqCst)
    }

    /// Returns once the change would survive a restart, and says whether it has changed anything.
    pub(super) async fn change(
        &self,
        change: impl FnOnce(&mut Pins) -> Result<(), PinError>,
    ) -> Result<bool, PinError> {
        let _one_at_a_time = self.changing.lock().await;
        let mut pins = Pins::clone(&self.current());
        change(&mut pins)?;
        if pins == **self.current() {
            return Ok(false);
        }
        let json = serde_json::to_vec_pretty(&pins).map_err(SaveError::from)?;
        self.files.save(FILE, json).await?;
        let digest = pins.digest();
        self.pins.store(Arc::new(pins));
        self.digest.store(digest, SeqCst);
        Ok(true)
    }
}
