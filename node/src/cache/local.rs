//! The local cache: small objects of other nodes that this node is asked for again and again.

use std::{sync::Arc, time::Duration};

use http::{Response, StatusCode};
use shoal_membership::NodeId;
use shoal_policy::Stamp;
use shoal_storage::{Entry, Key, Object, ObjectCache, Size};

use super::Cache;
use crate::{
    message::body::Body,
    model::{CacheRequest, DigestCheck, MAX_INLINE, Record, VariantSelector},
};

/// Then the owner is asked again, which tells it that the object is still in demand.
const RESIDENCY: Duration = Duration::from_secs(10);
/// Relayed hits within one residency that make an object worth keeping.
const ADMISSION: u32 = 3;

pub(super) struct LocalCache {
    objects: ObjectCache<Record>,
    demand: quick_cache::sync::Cache<Key, Demand>,
}

#[derive(Clone, Copy)]
struct Demand {
    since: Stamp,
    relays: u32,
}

impl LocalCache {
    pub(super) fn new(size: Size) -> Self {
        let keys = usize::try_from(size.0 / 1024).unwrap_or(usize::MAX).clamp(64, 1 << 20);
        Self { objects: ObjectCache::new(size), demand: quick_cache::sync::Cache::new(keys) }
    }

    pub(super) fn get(&self, request: &CacheRequest) -> Option<Arc<Object<Record>>> {
        let object = self.objects.get(&request.key)?;
        (request.arrived.since(self.demand.get(&request.key)?.since) < RESIDENCY).then_some(object)
    }

    pub(super) fn peek(&self, key: &Key) -> Option<Arc<Object<Record>>> {
        self.objects.peek(key)
    }

    pub(super) fn forget(&self, key: &Key) {
        self.demand.remove(key);
        self.objects.remove(key);
    }

    pub(super) fn forget_where(&self, is_outdated: impl Fn(&Record) -> bool) {
        let outdated = self
            .objects
            .all()
            .filter(|object| object.entries.iter().any(|entry| is_outdated(&entry.meta)));
        outdated.for_each(|object| self.forget(&object.key));
    }

    pub(super) fn used(&self) -> Size {
        self.objects.used()
    }

    /// Counts a hit that a peer has answered. Returns the demand so far.
    fn count_relay(&self, request: &CacheRequest) -> Demand {
        let demand = match self.demand.get(&request.key) {
            Some(demand) if request.arrived.since(demand.since) < RESIDENCY => {
                Demand { relays: demand.relays + 1, ..demand }
            }
            _ => {
                self.objects.remove(&request.key);
                Demand { since: request.arrived, relays: 1 }
            }
        };
        self.demand.insert(request.key, demand);
        demand
    }

    /// Keeps a copy, unless the key was forgotten while the copy was on its way.
    fn keep(&self, key: Key, entry: Entry<Record>, demand: Demand) {
        if self.demand.peek(&key).is_some_and(|now| now.since == demand.since) {
            let object = Object::updated(key, self.objects.peek(&key).as_deref(), entry);
            self.objects.insert(object.into());
        }
    }
}

impl Demand {
    /// Again at each doubling, for other variants and for a copy that has since been invalidated.
    fn calls_for_a_copy(self) -> bool {
        self.relays.is_multiple_of(ADMISSION) && (self.relays / ADMISSION).is_power_of_two()
    }
}

impl Cache {
    /// Counts a hit that `owner` answered, and fetches a local copy if there have been enough.
    pub(super) fn note_relayed_hit(
        &'static self,
        owner: NodeId,
        request: &CacheRequest,
        message: &Response<Body>,
    ) {
        let is_small = message.body().left().is_some_and(|length| length <= MAX_INLINE);
        let is_whole = message.status() != StatusCode::PARTIAL_CONTENT;
        if !is_small || !is_whole || !self.settings.load().config.cluster.local_cache {
            return;
        }
        let demand = self.local.count_relay(request);
        if demand.calls_for_a_copy() {
            let wanted = request.selector();
            tokio::spawn(self.copy_to_local(owner, request.key, wanted, demand));
        }
    }

    async fn copy_to_local(
        &'static self,
        owner: NodeId,
        key: Key,
        wanted: VariantSelector,
        demand: Demand,
    ) {
        let Ok(Some(theirs)) = self.entry_of_peer(owner, key, wanted).await else { return };
        let Some(bytes) = theirs.inline() else { return };
        let Ok(proof) = DigestCheck::of(self.settings, &theirs.record).of_whole(bytes) else {
            return;
        };
        theirs.record.note_verified(proof);
        let body = shoal_storage::Body::Bytes(bytes.clone());
        self.local.keep(
            key,
            Entry { variant: theirs.variant, meta: theirs.record.clone(), body },
            demand,
        );
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_is_fetched_at_the_third_relay_and_at_each_doubling() {
        let calls = |&relays: &u32| Demand { since: Stamp(1), relays }.calls_for_a_copy();
        assert_eq!((1..50).filter(calls).collect::<Vec<_>>(), [3, 6, 12, 24, 48]);
    }
}
