//! A body on its way into the cache. It belongs to no client.
//!
//! A download is filled by one or more runs, each a task that fetches a span of the body. A run
//! keeps its newest bytes in memory and writes each chunk as it completes. Readers take what is
//! there, each at its own pace, and start runs for what is not.

mod cursor;
mod digest;
mod registry;
mod run;
mod source;
mod state;

use std::sync::Arc;

pub(super) use digest::Digest;
use parking_lot::Mutex;
pub(super) use registry::Downloads;
use shoal_membership::NodeId;
use shoal_policy::cache::{StrongValidator, fields};
use shoal_storage::{BodyFile, BodyWriter, Key, VariantId};
pub(super) use source::Source;
use state::{Span, State};
use tokio::sync::Notify;

use super::{Ask, Content, Held, Record, stored_body};
use crate::{body::Broken, disk_threads::blocking, node::Node, peer::Pace};

pub(crate) struct Download {
    node: &'static Node,
    key: Key,
    variant: VariantId,
    record: Arc<Record>,
    /// Without one, bytes from two of the origin's responses must not be combined.
    validator: Option<StrongValidator>,
    pace: Pace,
    state: Mutex<State>,
    /// Wakes readers: bytes have come, or a run has ended.
    progress: Notify,
    /// Wakes runs: a reader has moved.
    demand: Notify,
    /// Held while the file is being made.
    creating: tokio::sync::Mutex<()>,
}

/// What is known of a body when its download begins.
pub(crate) struct Origins {
    pub(crate) length: Option<u64>,
    /// A peer that has this very version.
    pub(crate) peer: Option<NodeId>,
    pub(crate) pace: Pace,
}

impl Download {
    pub(crate) fn new(
        node: &'static Node,
        key: Key,
        variant: VariantId,
        record: Arc<Record>,
        origins: Origins,
    ) -> Arc<Self> {
        let ranges = fields::has_token(&record.headers, &http::header::ACCEPT_RANGES, "bytes");
        Arc::new(Self {
            node,
            key,
            variant,
            validator: StrongValidator::of(&record.headers).filter(|_| record.status == 200),
            record,
            pace: origins.pace,
            state: Mutex::new(State::new(origins.length, origins.peer, ranges)),
            progress: Notify::new(),
            demand: Notify::new(),
            creating: tokio::sync::Mutex::new(()),
        })
    }

    /// The download that fills the gaps of a stored file. All its readers share one.
    pub(super) async fn of_gaps(
        node: &'static Node,
        held: &Held,
        file: &Arc<BodyFile>,
    ) -> Result<Arc<Self>, Broken> {
        let reader = stored_body::open(file).await?;
        let download = node.cache.downloads.of_file(file.id(), || {
            let origins = Origins { length: file.length(), peer: None, pace: Pace::Client };
            let download = Self::new(node, held.key, held.variant, held.record.clone(), origins);
            download.state.lock().adopt(BodyWriter::new(reader));
            download
        });
        // One run may store the entry just after another has found it outdated and removed it.
        if download.is_spoilt() {
            download.remove_version().await;
        }
        Ok(download)
    }

    async fn remove_version(&self) {
        let (node, key, version) = (self.node, self.key, self.record.facts.version);
        let _ = blocking(move || node.store.remove(&key, |old| old.facts.version == version)).await;
    }

    /// Lists the download for all requests to find, and starts its first run.
    ///
    /// `source` is a response that is already open. Without one, the run asks the peer.
    pub(crate) fn begin(self: &Arc<Self>, source: Option<Source>, ask: Option<Arc<Ask>>) -> Held {
        let held = self.held();
        self.node.cache.downloads.list(held.clone());
        let mut state = self.state.lock();
        let span = source.as_ref().map_or(Span { start: 0, end: state.length }, Source::span);
        state.seekable |= source.as_ref().is_some_and(Source::is_partial);
        state.whole_run = span == Span { start: 0, end: state.length };
        let digest = ask.as_deref().and_then(|ask| Digest::expected(ask, &self.record));
        state.unverified = digest.is_some();
        let first = run::First { source, digest };
        self.start_run(&mut state, span, ask, Some(first));
        held
    }

    pub(crate) fn held(self: &Arc<Self>) -> Held {
        let Self { key, variant, ref record, .. } = **self;
        Held { key, variant, record: record.clone(), content: Content::Arriving(self.clone()) }
    }

    /// Returns once no run is at work, and says whether all that they fetched is stored.
    pub(crate) async fn settled(&self) -> bool {
        loop {
            let progress = self.progress.notified();
            if let Some(stored) = self.state.lock().outcome() {
                return stored;
            }
            progress.await;
        }
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.state.lock().length
    }

    pub(super) fn file(&self) -> Option<Arc<BodyFile>> {
        self.state.lock().writer.as_ref().map(|writer| writer.body().clone())
    }

    pub(super) fn will_be_whole(&self) -> bool {
        self.state.lock().whole_run
    }

    /// Whether no more of this version can be had.
    pub(super) fn is_spoilt(&self) -> bool {
        self.state.lock().spoilt.is_some()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(writer) = &self.state.get_mut().writer {
            self.node.cache.downloads.release_file(writer.body().id());
        }
    }
}
