//! The way of a read, from the entry node to an owner and on to the origin.

mod ask;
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

pub(crate) use ask::{Answer, Ask, Basis};
pub(crate) use copy::{Copy, Wanted, describe};
use download::{Download, Downloads, Origins};
pub(crate) use drain::{Drain, drain_when_told};
pub(crate) use duplication::{Duplicator, Offer, Uptake, send_offers, take_offer};
pub(crate) use entry::answer;
use flight::Flights;
pub(crate) use held::{Content, Held, Holdings};
pub(crate) use hit::{Hit, Verbatim, hit_at_once};
use local::LocalCache;
pub(crate) use owner::answer as answer_here;
pub(crate) use ownership::follow_placement;
pub(crate) use record::{Record, Version};
pub(crate) use reply::read;
pub(crate) use scan::scan;
use shoal_storage::{Entry, Key, Size, Stored};
pub(crate) use status::{Fate, Handling, Signature, Why};

pub(crate) use stored_body::FilePart;

use crate::{disk_threads::writing, node::Node};

/// What the request path keeps beside the store.
pub(crate) struct Cache {
    flights: Flights,
    downloads: Downloads,
    local: LocalCache,
    loader: loader::Loader,
}

impl Cache {
    pub(crate) fn new(local_size: Size) -> Self {
        Self {
            flights: Flights::new(),
            downloads: Downloads::new(),
            local: LocalCache::new(local_size),
            loader: Default::default(),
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

    /// Stores an entry. If the one that it replaces has a second copy, that is brought up to date.
    async fn put(&self, node: &'static Node, key: Key, entry: Entry<Record>) -> Stored {
        if node.store.put_new(key, &entry) {
            return Stored::OnDisk;
        }
        let (variant, record) = (entry.variant, entry.meta.clone());
        let old = node
            .store
            .in_memory(&key)
            .and_then(|object| Some(object.variant(variant)?.meta.clone()));
        let stored = writing(move || node.store.put(key, entry)).await;
        let replaces_copied = old.is_some_and(|old| {
            let is_fresh = old.age(record.requested) < old.facts.freshness.lifetime;
            old.offer.was_offered() && is_fresh && old.facts.version != record.facts.version
        });
        if replaces_copied && !record.offer.was_offered() {
            node.duplicator.enqueue(key, variant, &record);
        }
        stored
    }
}

pub(crate) fn largest_body(node: &Node) -> u64 {
    let most = node.store.largest_body().0;
    node.settings.load().config.cache.max_object_size.map_or(most, |size| size.0.min(most))
}
