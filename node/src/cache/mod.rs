//! The cache: answering a read from what the cluster holds, and fetching what it lacks just once.
//!
//! It has three ways in. [`Cache::try_hit`] never waits. [`Cache::get`] answers from anywhere in the
//! cluster, and [`Cache::get_here`] on this node. Each returns a typed outcome, and writes no text.
//!
//! It may assume that a request has passed the service: its site and rules are known, and its
//! fields are fit to be sent to the origin on behalf of all clients.

mod audit;
mod candidate;
mod disks;
mod doubt;
mod download;
mod drain;
mod fill;
mod hit;
mod hot_file;
mod local;
mod lock;
mod lookup;
mod origin_fetch;
mod owner;
mod replication;
mod reply;
mod resume;
mod routing;
mod storing;
mod sweeper;
mod variant;
mod write_back;

use std::sync::{Arc, atomic::AtomicBool};

use audit::Auditor;
pub(crate) use disks::Disks;
use download::Downloads;
use drain::Drain;
pub(crate) use drain::DrainError;
pub(crate) use hit::{Hit, Verbatim};
use local::LocalCache;
use lock::CacheLocks;
use replication::{OfferQueue, QueuedOffers};
use shoal_storage::{Key, Object, Size};
use tokio::sync::Semaphore;
pub(crate) use variant::Content;

use crate::{
    base::{clock::Clock, descriptors::DescriptorBudget, lifecycle::Lifecycle},
    cluster::Cluster,
    crowd::{Crowds, Placement},
    invalidation::Invalidator,
    model::Record,
    site::LiveSettings,
};

pub(crate) struct Cache {
    pub(crate) disks: &'static Disks,
    local: LocalCache,
    locks: CacheLocks,
    downloads: Downloads,
    auditor: Auditor,
    offers: OfferQueue,
    is_classifying: AtomicBool,
    drain: Drain,
    /// The file descriptors that hot bodies may keep open.
    hot_files: Semaphore,
    crowds: &'static Crowds,
    placement: &'static Placement,
    invalidator: &'static Invalidator,
    cluster: &'static Cluster,
    settings: &'static LiveSettings,
    clock: &'static Clock,
    lifecycle: &'static Lifecycle,
}

/// What a [`Cache`] stands on.
pub(crate) struct CacheParts {
    pub(crate) disks: &'static Disks,
    pub(crate) crowds: &'static Crowds,
    pub(crate) placement: &'static Placement,
    pub(crate) invalidator: &'static Invalidator,
    pub(crate) cluster: &'static Cluster,
    pub(crate) settings: &'static LiveSettings,
    pub(crate) clock: &'static Clock,
    pub(crate) lifecycle: &'static Lifecycle,
}

impl Cache {
    /// Also returns the queue that [`Self::send_offers`] works off.
    pub(crate) fn new(
        parts: CacheParts,
        local_size: Size,
        descriptors: DescriptorBudget,
    ) -> (Self, QueuedOffers) {
        let CacheParts {
            disks,
            crowds,
            placement,
            invalidator,
            cluster,
            settings,
            clock,
            lifecycle,
        } = parts;
        let (offers, queued) = OfferQueue::new();
        let cache = Self {
            disks,
            local: LocalCache::new(local_size),
            locks: CacheLocks::new(),
            downloads: Downloads::new(),
            auditor: Auditor::new(),
            offers,
            is_classifying: AtomicBool::new(false),
            drain: Drain::default(),
            hot_files: Semaphore::new(descriptors.hot_files),
            crowds,
            placement,
            invalidator,
            cluster,
            settings,
            clock,
            lifecycle,
        };
        cache.apply_settings();
        (cache, queued)
    }

    /// Takes up the settings that it keeps a copy of. To be called after each reload.
    pub(crate) fn apply_settings(&self) {
        let config = &self.settings.load().config;
        self.disks.set_min_free(config.min_free.map(|size| Size(size.0)));
        self.offers.set_interval(config.cluster.copy_interval.0);
    }

    /// The memory that the local cache takes.
    pub(crate) fn local_used(&self) -> Size {
        self.local.used()
    }

    /// The object from any tier, without counting that as a use. Blocks.
    pub(crate) fn inspect(&self, key: &Key) -> Option<Arc<Object<Record>>> {
        self.local.peek(key).or_else(|| self.disks.of(key).store.inspect(key))
    }
}
