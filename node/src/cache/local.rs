//! The local cache: small objects of other nodes that this node is asked for again and again.

use std::{sync::Arc, time::Duration};

use quick_cache::sync::Cache;
use shoal_membership::NodeId;
use shoal_policy::Stamp;
use shoal_storage::{Entry, Key, Object, ObjectCache, Size};

use super::{
    CacheRequest, CacheResponse, Record,
    copy::{INLINE, PeerEntry, VariantSelector},
    verification::DigestCheck,
};
use crate::{codec::Fields, node::Node};

/// Then the owner is asked again, which tells it that the object is still in demand.
const RESIDENCY: Duration = Duration::from_secs(10);
/// Relayed hits within one residency that make an object worth keeping.
const ADMISSION: u32 = 3;

pub(super) struct LocalCache {
    objects: ObjectCache<Record>,
    demand: Cache<Key, Demand>,
}

#[derive(Clone, Copy)]
struct Demand {
    since: Stamp,
    relays: u32,
}

impl LocalCache {
    pub(super) fn new(size: Size) -> Self {
        let keys = usize::try_from(size.0 / 1024).unwrap_or(usize::MAX).clamp(64, 1 << 20);
        Self { objects: ObjectCache::new(size), demand: Cache::new(keys) }
    }

    pub(super) fn get(&self, ask: &CacheRequest) -> Option<Arc<Object<Record>>> {
        let object = self.objects.get(&ask.key)?;
        (ask.arrived.since(self.demand.get(&ask.key)?.since) < RESIDENCY).then_some(object)
    }

    pub(super) fn peek(&self, key: &Key) -> Option<Arc<Object<Record>>> {
        self.objects.peek(key)
    }

    pub(super) fn forget(&self, key: &Key) {
        self.demand.remove(key);
        self.objects.remove(key);
    }

    pub(super) fn forget_where(&self, is_outdated: impl Fn(&Record) -> bool) {
        let outdated =
            self.objects.all().filter(|it| it.entries.iter().any(|entry| is_outdated(&entry.meta)));
        outdated.for_each(|object| self.forget(&object.key));
    }

    pub(super) fn used(&self) -> Size {
        self.objects.used()
    }

    /// Counts a hit that `owner` answered, and fetches a copy if there have been enough.
    pub(super) fn after_relay(
        &'static self,
        node: &'static Node,
        owner: NodeId,
        ask: &Arc<CacheRequest>,
        answer: &CacheResponse,
    ) {
        let is_small = answer.response.body().left().is_some_and(|length| length <= INLINE);
        if !is_small
            || answer.response.status() == 206
            || !node.settings.load().config.cluster.local_cache
        {
            return;
        }
        let demand = match self.demand.get(&ask.key) {
            Some(d) if ask.arrived.since(d.since) < RESIDENCY => {
                Demand { relays: d.relays + 1, ..d }
            }
            _ => {
                self.objects.remove(&ask.key);
                Demand { since: ask.arrived, relays: 1 }
            }
        };
        self.demand.insert(ask.key, demand);
        // Again at each doubling, for other variants and for a copy that has since been invalidated.
        if demand.relays.is_multiple_of(ADMISSION) && (demand.relays / ADMISSION).is_power_of_two()
        {
            let (key, wanted) = (ask.key, VariantSelector::For(Fields::pack(&ask.headers)));
            tokio::spawn(async move {
                if let Ok(Some(taken)) = PeerEntry::from(node, owner, key, wanted).await
                    && let Some(bytes) = taken.inline()
                    && let Ok(proof) = DigestCheck::of(node, &taken.record).of_whole(bytes)
                    && self.demand.peek(&key).is_some_and(|now| now.since == demand.since)
                {
                    taken.record.note_verified(proof);
                    let body = shoal_storage::Body::Bytes(bytes.clone());
                    let entry = Entry { variant: taken.variant, meta: taken.record.clone(), body };
                    let object = Object::updated(key, self.objects.peek(&key).as_deref(), entry);
                    self.objects.insert(object.into());
                }
            });
        }
    }
}
