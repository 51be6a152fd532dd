//! Verifying what was stored unchecked: by an earlier release, or before a rule asked for it.

use std::sync::Arc;

use futures_util::TryStreamExt;
use shoal_storage::{Entry, Key, Object};
use tokio::sync::Mutex;

use super::{Cache, variant::CachedVariant};
use crate::{
    message::body_error::BodyError,
    model::{DigestCheck, Pace, Record},
};

const LOCKS: usize = 64;

/// All who want one object wait for the first to check it.
pub(super) struct Auditor([Mutex<()>; LOCKS]);

impl Auditor {
    pub(super) fn new() -> Self {
        Self([const { Mutex::const_new(()) }; LOCKS])
    }
}

impl Cache {
    /// The object, once each of its entries has matched its digest or has been removed.
    pub(super) async fn audited(
        &'static self,
        object: Arc<Object<Record>>,
    ) -> Option<Arc<Object<Record>>> {
        let is_checked = |object: &Arc<Object<Record>>| {
            object
                .entries
                .iter()
                .all(|entry| DigestCheck::of(self.settings, &entry.meta).passed().is_some())
        };
        if is_checked(&object) {
            return Some(object);
        }
        // A task of its own, because a large body takes longer than a peer waits for a look.
        tokio::spawn(self.audit(object.key)).await.ok()?;
        self.disks.of(&object.key).load(object.key).await.filter(is_checked)
    }

    async fn audit(&'static self, key: Key) {
        let _turn = self.auditor.0[key.short() as usize % LOCKS].lock().await;
        let _hold = self.invalidator.hold_sweeps();
        let Some(object) = self.disks.of(&key).load(key).await else { return };
        for entry in &object.entries {
            // A body that cannot be read just now stays unchecked, and so unused.
            let _ = self.audit_entry(key, entry).await;
        }
    }

    async fn audit_entry(&'static self, key: Key, entry: &Entry<Record>) -> Result<(), BodyError> {
        let mut check = DigestCheck::of(self.settings, &entry.meta);
        if check.passed().is_some() {
            return Ok(());
        }
        // The gaps of a part could not be checked as they come, so it is of no use.
        if entry.body.is_whole() {
            let cached = CachedVariant::stored(key, entry);
            let mut body = self.read_body(&cached, None, None, Pace::Client).await?;
            while let Some(piece) = body.try_next().await? {
                check.update(&piece);
            }
            if let Ok(proof) = check.finish() {
                self.put(key, entry.clone(), proof).await;
                return Ok(());
            }
        }
        self.remove(key, entry.meta.version()).await;
        Ok(())
    }
}
