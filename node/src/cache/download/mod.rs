//! A body on its way into the cache. It belongs to no client.
//!
//! A download is filled by one or more runs, each a task that fetches a span of the body. A run
//! keeps its newest bytes in memory and writes each chunk as it completes. Readers take what is
//! there, each at its own pace, and start runs for what is not.

mod reader;
mod registry;
mod run;
mod source;
mod state;
mod steps;
mod storing;
mod supplier;

use std::{ops::Range, sync::Arc};

use parking_lot::Mutex;
use registry::DownloadId;
pub(crate) use registry::Downloads;
use run::FirstRun;
use shoal_policy::cache::{StrongValidator, fields};
use shoal_storage::{BodyFile, BodyWriter, Key, VariantId};
pub(crate) use source::Source;
use state::{Span, State};
pub(crate) use supplier::Supplier;
use tokio::sync::{Notify, OnceCell};

use super::{
    Cache,
    disks::Disk,
    variant::{CachedVariant, Content},
};
use crate::{
    invalidation::SweepHold,
    message::{body_error::BodyError, file_body::FileReader},
    model::{CacheRequest, DigestCheck, DigestMismatch, Pace, Record, Relays},
};

pub(crate) struct Download {
    id: DownloadId,
    cache: &'static Cache,
    disk: &'static Disk,
    key: Key,
    variant: VariantId,
    record: Arc<Record>,
    /// Without one, bytes from two of the origin's responses must not be combined.
    validator: Option<StrongValidator>,
    /// The body must match a digest, which only one run from its start to its end can show.
    has_digest: bool,
    /// Set once the peers have been asked whether they have any of the body.
    has_looked: OnceCell<()>,
    state: Mutex<State>,
    /// Wakes readers: bytes have come, or a run has ended.
    progress: Notify,
    /// Wakes runs: a reader has moved.
    demand: Notify,
    /// Held while the file is being made.
    creating: tokio::sync::Mutex<()>,
}

/// What is known of a body when its download begins.
pub(super) struct IncomingBody {
    pub(super) length: Option<u64>,
    pub(super) supplier: Option<Supplier>,
    /// The peers have just been asked for it.
    pub(super) has_looked: bool,
    pub(super) check: DigestCheck,
    /// `None` if the store has its entry already.
    pub(super) hold: Option<SweepHold>,
}

impl Download {
    pub(super) fn new(
        cache: &'static Cache,
        key: Key,
        variant: VariantId,
        record: Arc<Record>,
        incoming: IncomingBody,
    ) -> Arc<Self> {
        let IncomingBody { length, supplier, has_looked, check, hold } = incoming;
        let is_seekable = fields::has_token(&record.headers, &http::header::ACCEPT_RANGES, "bytes");
        Arc::new(Self {
            id: DownloadId::new(),
            cache,
            disk: cache.disks.of(&key),
            key,
            variant,
            validator: StrongValidator::of(&record.headers).filter(|_| record.status == 200),
            record,
            has_digest: check.passed().is_none(),
            has_looked: OnceCell::new_with(has_looked.then_some(())),
            state: Mutex::new(State::new(length, supplier, check, hold, is_seekable)),
            progress: Notify::new(),
            demand: Notify::new(),
            creating: tokio::sync::Mutex::new(()),
        })
    }

    /// The download that fills the gaps of a stored file. All its readers share one.
    pub(super) async fn of_gaps(
        cache: &'static Cache,
        cached: &CachedVariant,
        file: &Arc<BodyFile>,
    ) -> Result<Arc<Self>, BodyError> {
        let proof =
            DigestCheck::of(cache.settings, &cached.record).passed().ok_or(DigestMismatch)?;
        let check = DigestCheck::Passed(proof);
        let FileReader { reader, .. } =
            FileReader::open(file, cache.disks.of(&cached.key).threads).await?;
        let download = cache.downloads.of_file(file.id(), || {
            let incoming = IncomingBody {
                length: file.length(),
                supplier: None,
                has_looked: false,
                check,
                hold: None,
            };
            let download =
                Self::new(cache, cached.key, cached.variant, cached.record.clone(), incoming);
            download.state.lock().adopt(BodyWriter::new(reader));
            download
        });
        // One run may store the entry just after another has found it outdated and removed it.
        if download.has_failed_for_good() {
            cache.remove(cached.key, cached.record.version()).await;
        }
        Ok(download)
    }

    /// Runs that start from now on ask this peer first.
    pub(super) fn supply_from(&self, supplier: Supplier) {
        self.state.lock().supplier = Some(supplier);
        let _ = self.has_looked.set(());
    }

    /// The origin has answered a range with a 200, whatever it claims in `Accept-Ranges`.
    pub(super) fn note_ranges_are_ignored(&self) {
        self.state.lock().is_seekable = false;
    }

    pub(super) fn relays(&self) -> Relays {
        let supplier = self.state.lock().supplier.as_ref().map(|supplier| supplier.relays);
        supplier.map(Relays::and_one_more).unwrap_or_default()
    }

    /// Asks the peers once whether they have any of the gaps.
    async fn look_for_supplier(self: &Arc<Self>, request: &CacheRequest) {
        let look = async || {
            if let Some(found) = self.cache.find_supplier(request, &self.as_cached()).await {
                self.state.lock().supplier = Some(found);
            }
        };
        self.has_looked.get_or_init(look).await;
    }

    pub(super) fn has_whole_supplier(&self) -> bool {
        self.state.lock().supplier.as_ref().is_some_and(Supplier::is_whole)
    }

    /// Whether the disk has refused none of it so far, and is not expected to.
    pub(super) fn is_being_stored(&self) -> bool {
        !self.state.lock().is_incomplete
    }

    /// Lists the download for all requests to find, and starts its first run.
    ///
    /// `source` is a response that is already open. Without one, the run asks the peer.
    pub(super) fn begin(
        self: &Arc<Self>,
        source: Option<Source>,
        request: Option<Arc<CacheRequest>>,
        pace: Pace,
    ) -> CachedVariant {
        let cached = self.as_cached();
        let listing = self.cache.downloads.list(self.id, cached.clone());
        let mut state = self.state.lock();
        let span = source.as_ref().map_or(Span { start: 0, end: state.length }, Source::span);
        state.is_seekable |= source.as_ref().is_some_and(Source::is_partial);
        state.has_whole_run = span == Span { start: 0, end: state.length };
        self.start_run(&mut state, span, request, pace, Some(FirstRun { source, listing }));
        cached
    }

    fn as_cached(self: &Arc<Self>) -> CachedVariant {
        let Self { key, variant, ref record, .. } = **self;
        CachedVariant {
            key,
            variant,
            record: record.clone(),
            content: Content::Arriving(self.clone()),
        }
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

    fn largest_body(&self) -> u64 {
        self.cache.largest_body(&self.key)
    }

    pub(super) fn length(&self) -> Option<u64> {
        self.state.lock().length
    }

    pub(super) fn file(&self) -> Option<Arc<BodyFile>> {
        self.state.lock().writer.as_ref().map(|writer| writer.body().clone())
    }

    /// Whether some of `part` is neither here nor on its way.
    pub(super) fn lacks(&self, part: Range<u64>) -> bool {
        self.state.lock().lacks(part)
    }

    pub(super) fn will_be_whole(&self) -> bool {
        self.state.lock().has_whole_run
    }

    /// Whether no more of this version can be had.
    pub(super) fn has_failed_for_good(&self) -> bool {
        self.state.lock().fatal_error.is_some()
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        if let Some(writer) = &self.state.get_mut().writer {
            self.cache.downloads.release_file(writer.body().id());
        }
    }
}
