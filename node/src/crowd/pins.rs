//! This node's copy of the pins.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use anyhow::Result;
use arc_swap::ArcSwap;
use shoal_policy::crowd::{Pins, Spread};
use shoal_storage::DataDir;
use tokio::sync::{Mutex, Notify};

use crate::{cache::CacheRequest, disk_threads::saving, node::Node};

const FILE: &str = "pins.json";

pub(crate) struct PinStore {
    pins: ArcSwap<Pins>,
    /// Bulletins ask for it all the time.
    digest: AtomicU64,
    changing: Mutex<()>,
    pub(crate) changed: Notify,
}

impl PinStore {
    /// Blocks.
    pub(super) fn open(dir: &DataDir) -> Result<Self> {
        let pins: Pins = super::read_saved(dir, FILE)?;
        let (digest, pins) = (pins.digest().into(), ArcSwap::from_pointee(pins));
        Ok(Self { pins, digest, changing: Mutex::new(()), changed: Notify::new() })
    }

    pub(crate) fn current(&self) -> Arc<Pins> {
        self.pins.load_full()
    }

    /// The pins are never older than their digest says.
    pub(super) fn digest(&self) -> u64 {
        self.digest.load(SeqCst)
    }

    pub(super) fn find(&self, site: &str, target: &str) -> Option<Spread> {
        self.pins.load().find(site, target).cloned()
    }

    pub(super) fn applies_to(&self, ask: &CacheRequest) -> bool {
        self.pins.load().find(&ask.site.name, &ask.target).is_some()
    }

    /// Returns once the change would survive a restart. One that cannot be saved is not made.
    pub(crate) async fn change(
        &self,
        node: &'static Node,
        change: impl FnOnce(&mut Pins) -> Result<(), String>,
    ) -> Result<(), String> {
        let _turn = self.changing.lock().await;
        let mut pins = Pins::clone(&self.current());
        change(&mut pins)?;
        if pins != *self.current() {
            let json = serde_json::to_vec_pretty(&pins).map_err(|error| error.to_string())?;
            let saved = saving(move || node.dir.write(FILE, &json)).await;
            let saved = saved.unwrap_or_else(|hung| Err(std::io::Error::other(hung)));
            saved.map_err(|error| format!("cannot save the pins: {error}"))?;
            let digest = pins.digest();
            self.pins.store(Arc::new(pins));
            self.digest.store(digest, SeqCst);
            node.duplicator.placement_changed(node.clock.now());
            self.changed.notify_one();
        }
        Ok(())
    }
}
