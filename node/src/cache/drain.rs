//! Handing every object to its new owner, hottest first.
//!
//! The node's role is all that a drain remembers. After a restart it begins again, and the owners
//! answer that they have most of it.

use std::{collections::HashSet, time::Duration};

use futures_util::{StreamExt, stream};
use parking_lot::Mutex;
use shoal_api::{Bandwidth, DrainProgress};
use shoal_membership::Role;
use shoal_storage::Key;
use tokio::{sync::Notify, time::sleep};
use tracing::info;

use super::{CachedVariant, OfferReply, duplication::offer};
use crate::{
    disk_threads::{in_bulk, reading},
    node::Node,
    peer::Pace,
};

const AT_ONCE: usize = 16;
/// Lets the peers hear of the new role, and a failed owner recover.
const PAUSE: Duration = Duration::from_millis(300);

#[derive(Default)]
pub(crate) struct Drain {
    state: Mutex<State>,
    ordered: Notify,
}

#[derive(Default)]
struct State {
    progress: DrainProgress,
    force: bool,
    bandwidth: Option<Bandwidth>,
}

impl Drain {
    pub(crate) async fn begin(
        &self,
        node: &'static Node,
        force: bool,
        bandwidth: Option<Bandwidth>,
    ) -> Result<(), String> {
        if !force && !has_heir(node) {
            return Err(
                "it is the last node that owns keys; add another first, or give --force".into()
            );
        }
        if !force && let Some(names) = node.invalidator.doubt_needs(node).await {
            return Err(format!(
                "it cannot tell which of its objects were purged while it was stopped, because \
                 {names} is down; start or remove that, or give --force to hand them over for \
                 revalidation"
            ));
        }
        {
            let mut state = self.state.lock();
            (state.force, state.bandwidth) = (force, bandwidth);
            if role(node) != Role::Draining {
                state.progress = DrainProgress::default();
            }
        }
        node.take_role(Role::Draining).await?;
        self.ordered.notify_one();
        Ok(())
    }

    pub(crate) fn progress(&self, node: &Node) -> Option<DrainProgress> {
        let role = role(node);
        (!role.owns_keys())
            .then(|| DrainProgress { done: role == Role::Drained, ..self.state.lock().progress })
    }
}

pub(crate) async fn drain_when_told(node: &'static Node) {
    node.joined().await;
    let mut changes = node.membership.changes();
    loop {
        if role(node) != Role::Draining {
            node.drain.ordered.notified().await;
            continue;
        }
        let called_off =
            async { while changes.changed().await.is_ok() && role(node) == Role::Draining {} };
        tokio::select! {
            () = hand_over_all(node) => {
                let DrainProgress { objects, bytes, .. } = node.drain.state.lock().progress;
                info!(objects, bytes, "drained; this node is safe to stop");
                // Unsaved, it only means that the drain runs again after a restart.
                let _ = node.take_role(Role::Drained).await;
            }
            () = called_off => {}
        }
    }
}

/// Goes round until nothing is left, since objects may still arrive and owners may fail.
async fn hand_over_all(node: &'static Node) {
    let (state, mut settled) = (&node.drain.state, HashSet::new());
    state.lock().progress = DrainProgress::default();
    loop {
        sleep(PAUSE).await;
        if !has_heir(node) && state.lock().force {
            return;
        }
        let Ok((mut keys, stats)) =
            in_bulk(|| (node.store.hottest_first(), node.store.stats())).await
        else {
            continue;
        };
        keys.retain(|key| !settled.contains(key));
        state.lock().progress.remaining = keys.len() as u64;
        if stats.recovering || !has_heir(node) {
            continue;
        } else if keys.is_empty() {
            return;
        }
        // What is in doubt would have to be revalidated, so a catch-up should end first if it can.
        node.invalidator.caught_up_for(node, shoal_policy::Stamp::LONG_AGO).await;
        let offers = stream::iter(keys).map(|key| async move { (key, hand_over(node, key).await) });
        let (mut offers, mut refused) = (offers.buffer_unordered(AT_ONCE), 0);
        while let Some((key, outcome)) = offers.next().await {
            let progress = &mut state.lock().progress;
            let Ok(sizes) = outcome else {
                refused += 1;
                progress.refused = progress.refused.max(refused);
                continue;
            };
            settled.insert(key);
            progress.objects += u64::from(!sizes.is_empty());
            progress.bytes += sizes.iter().sum::<u64>();
            progress.remaining -= 1;
        }
        state.lock().progress.refused = refused;
    }
}

/// Returns the size of each variant that the new owner now has.
async fn hand_over(node: &'static Node, key: Key) -> Result<Vec<u64>, ()> {
    let object = reading(move || node.store.inspect(&key)).await.map_err(drop)?;
    let mut sizes = Vec::new();
    for held in object
        .iter()
        .flat_map(|object| &object.entries)
        .map(|entry| CachedVariant::stored(key, entry))
    {
        let Some(place) = node.place_of(&key, &held.record) else { continue };
        if node.invalidator.awaits_catch_up(node, &held.record) && !node.drain.state.lock().force {
            return Err(());
        }
        let owner = place.owners(&node.membership.glance()).first().ok_or(())?.id;
        let chosen = node.drain.state.lock().bandwidth;
        let Bandwidth(rate) = chosen.unwrap_or(node.settings.load().config.cluster.drain_bandwidth);
        match offer(node, owner, key, held.variant, &held.record, Pace::HandOver(rate)).await {
            OfferReply::Had => sizes.push(held.content.size_here()),
            OfferReply::Pulled(bytes) => sizes.push(bytes),
            OfferReply::Moot | OfferReply::TooLarge => {}
            OfferReply::Failed => return Err(()),
        }
    }
    Ok(sizes)
}

fn role(node: &Node) -> Role {
    node.membership.glance().me.profile.role
}

fn has_heir(node: &Node) -> bool {
    node.membership.glance().live_peers().any(|peer| peer.profile.role.owns_keys())
}
