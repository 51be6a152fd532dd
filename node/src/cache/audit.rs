//! Verifying what was stored unchecked: by an earlier release, or before a rule asked for it.

use std::sync::Arc;

use futures_util::TryStreamExt;
use shoal_storage::{Entry, Key, Object};
use tokio::sync::Mutex;

use super::{CachedVariant, Record, reply, verification::DigestCheck};
use crate::{body::BodyError, node::Node, peer::Pace};

const STRIPES: usize = 64;

/// All who want one object wait for the first to check it.
pub(super) struct Auditor([Mutex<()>; STRIPES]);

impl Auditor {
    pub(super) fn new() -> Self {
        Self([const { Mutex::const_new(()) }; STRIPES])
    }

    /// The object without any entry that has yet to match its digest.
    pub(super) async fn checked(
        &'static self,
        node: &'static Node,
        object: Arc<Object<Record>>,
    ) -> Option<Arc<Object<Record>>> {
        let is_checked = |object: &Arc<Object<Record>>| {
            object.entries.iter().all(|entry| DigestCheck::of(node, &entry.meta).passed().is_some())
        };
        if is_checked(&object) {
            return Some(object);
        }
        // A task of its own, because a large body takes longer than a peer waits for a look.
        tokio::spawn(self.audit(node, object.key)).await.ok()?;
        node.cache.loader.load(node, object.key).await.filter(is_checked)
    }

    async fn audit(&self, node: &'static Node, key: Key) {
        let _turn = self.0[key.short() as usize % STRIPES].lock().await;
        let _hold = node.invalidator.hold_sweeps();
        let Some(object) = node.cache.loader.load(node, key).await else { return };
        for entry in &object.entries {
            // A body that cannot be read just now stays unchecked, and so unused.
            let _ = audit_entry(node, key, entry).await;
        }
    }
}

async fn audit_entry(
    node: &'static Node,
    key: Key,
    entry: &Entry<Record>,
) -> Result<(), BodyError> {
    let mut check = DigestCheck::of(node, &entry.meta);
    if check.passed().is_some() {
        return Ok(());
    }
    // The gaps of a part could not be checked as they come, so it is of no use.
    if entry.body.is_whole() {
        let mut body =
            reply::read(node, &CachedVariant::stored(key, entry), None, None, Pace::Client).await?;
        while let Some(piece) = body.try_next().await? {
            check.update(&piece);
        }
        if let Ok(proof) = check.finish() {
            node.cache.put(node, key, entry.clone(), proof).await;
            return Ok(());
        }
    }
    node.cache.remove(node, key, entry.meta.facts.version).await;
    Ok(())
}
