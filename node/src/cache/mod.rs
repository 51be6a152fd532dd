//! The way of a read, from the entry node to an owner and on to the origin.

mod ask;
mod audit;
mod copy;
mod download;
mod drain;
mod duplication;
mod entry;
mod fill;
mod flight;
mod held;
mod hit;
mod loader;
mod local;
mod mirror;
mod owner;
mod ownership;
mod record;
mod reply;
mod resume;
mod scan;
mod status;
mod stored_body;
mod uptake;
mod verification;
mod write_back;

pub(crate) use ask::{Basis, CacheRequest, CacheResponse};
pub(crate) use copy::{EntryDescription, LookOptions, VariantSelector, describe};
use download::{Download, Downloads};
pub(crate) use drain::{Drain, drain_when_told};
pub(crate) use duplication::{Duplicator, send_offers};
pub(crate) use entry::answer;
use flight::CacheLocks;
pub(crate) use held::{CachedVariant, Content, Lookup};
pub(crate) use hit::{Hit, Verbatim, try_hit};
use local::LocalCache;
pub(crate) use owner::answer as answer_here;
pub(crate) use ownership::follow_placement;
pub(crate) use record::{CacheMeta, Record, Version};
pub(crate) use reply::read;
pub(crate) use scan::{Scanned, scan};
use shoal_storage::{Entry, Key, Size, Stored};
pub(crate) use status::{CacheName, Fate, ForwardReason, Outcome};
pub(crate) use stored_body::FilePart;
pub(crate) use uptake::{Offer, OfferReply, take_offer};
use verification::Verified;
pub(crate) use write_back::write_back;

use crate::{
    disk_threads::{is_hung, writing},
    node::Node,
    site::PathRules,
};

/// What the request path keeps beside the store.
pub(crate) struct Cache {
    flights: CacheLocks,
    downloads: Downloads,
    local: LocalCache,
    loader: loader::Loader,
    auditor: audit::Auditor,
}

impl Cache {
    pub(crate) fn new(local_size: Size) -> Self {
        Self {
            flights: CacheLocks::new(),
            downloads: Downloads::new(),
            local: LocalCache::new(local_size),
            loader: Default::default(),
            auditor: audit::Auditor::new(),
        }
    }

    pub(crate) fn local_used(&self) -> Size {
        self.local.used()
    }

    pub(crate) fn local_copy(
        &self,
        key: &Key,
    ) -> Option<std::sync::Arc<shoal_storage::Object<Record>>> {
        self.local.peek(key)
    }

    /// Drops the local cache's copies of which `is_outdated` says so.
    pub(crate) fn forget_local(&self, is_outdated: impl Fn(&Record) -> bool) {
        self.local.forget_where(is_outdated);
    }

    /// Stores a small entry under a new key, if that can be done without waiting.
    fn put_at_once(&self, node: &Node, key: Key, entry: &Entry<Record>, proof: Verified) -> bool {
        entry.meta.note_verified(proof);
        node.store.put_new(key, entry)
    }

    /// Removes one version of an object. If the disk refuses, it stays.
    async fn remove(&self, node: &'static Node, key: Key, version: Version) {
        let _ = writing(move || node.store.remove(&key, |old| old.facts.version == version)).await;
    }

    /// Stores an entry. If the one that it replaces has a second copy, that is brought up to date.
    async fn put(
        &self,
        node: &'static Node,
        key: Key,
        entry: Entry<Record>,
        proof: Verified,
    ) -> Stored {
        if self.put_at_once(node, key, &entry, proof) {
            return Stored::OnDisk;
        }
        let variant = entry.variant;
        let record = entry.meta.clone();
        let old = node
            .store
            .in_memory(&key)
            .and_then(|object| Some(object.variant(variant)?.meta.clone()));
        let stored = writing(move || node.store.put(key, entry)).await;
        let stored = stored.unwrap_or(Stored::Refused(shoal_storage::Error::Unavailable));
        let replaces_copied = old.is_some_and(|old| {
            let is_fresh = || old.age(record.requested) < node.lifetime_of(&old);
            old.offer.was_offered() && old.facts.version != record.facts.version && is_fresh()
        });
        if replaces_copied && !record.offer.was_offered() {
            node.duplicator.enqueue(key, variant, &record);
        }
        stored
    }
}

impl Node {
    /// Today's rules for an entry. `None` if its site no longer exists.
    pub(crate) fn rules_of(&self, record: &Record) -> Option<PathRules> {
        let facts = &record.facts;
        self.settings.load().sites.named(&facts.site).map(|site| site.terms(&facts.target))
    }

    /// An entry's lifetime under today's rules.
    pub(crate) fn lifetime_of(&self, record: &Record) -> std::time::Duration {
        let ruling = self.rules_of(record).and_then(|terms| record.ruling(&terms));
        ruling.map(|ruling| ruling.freshness.lifetime).unwrap_or_default()
    }
}

/// Whether the disk can be expected to take a body of this size just now.
fn has_room_for(node: &Node, bytes: u64) -> bool {
    !is_hung() && node.store.has_room_for(Size(bytes))
}

pub(crate) fn largest_body(node: &Node) -> u64 {
    let most = node.store.largest_body().0;
    node.settings.load().config.cache.max_object_size.map_or(most, |size| size.0.min(most))
}
