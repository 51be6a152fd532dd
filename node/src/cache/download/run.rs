//! The task that fetches one span of a body, and stores it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryStreamExt;
use shoal_storage::{BodyWriter, CHUNK, Entry, Stored};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::{debug, warn};

use super::{
    Digest, Download, Source,
    source::Unavailable,
    state::{Phase, Run, Span, State, Ticket},
};
use crate::{
    body::Broken,
    cache::{Ask, largest_body},
    disk_threads::writing,
    metrics::METRICS,
    peer::Pace,
};

/// Attempts in a row that may fail without bringing a byte.
const TRIES: u32 = 3;
/// Chunks that stay in memory when the disk does not take them.
const WINDOW: usize = 3;
/// How long a slow reader may hold up a faster one, when the disk cannot bridge the distance.
const GRACE: Duration = Duration::from_secs(2);
/// How far a run for a range goes on after its readers have left.
const UNREAD: u64 = 8 * CHUNK;

/// What only a download's first run has.
pub(super) struct First {
    pub(super) source: Option<Source>,
    pub(super) digest: Option<Digest>,
}

struct Runner {
    download: Arc<Download>,
    ticket: Ticket,
    span: Span,
    ask: Option<Arc<Ask>>,
    digest: Option<Digest>,
    /// It fetches the whole body for the cache, whether or not anybody reads it.
    is_fill: bool,
    storing: bool,
    unread: u64,
}

impl Download {
    pub(super) fn start_run(
        self: &Arc<Self>,
        state: &mut State,
        span: Span,
        ask: Option<Arc<Ask>>,
        first: Option<First>,
    ) {
        let (ticket, is_first) = (state.ticket(), first.is_some());
        let (source, digest) = first.map_or((None, None), |first| (first.source, first.digest));
        if !is_first {
            state.prune();
        }
        state.runs.push(Run::new(
            ticket,
            span,
            is_first,
            if source.is_some() { Phase::Receiving } else { Phase::Asking },
        ));
        let storing = span.end.is_none_or(|end| end - span.start <= largest_body(self.node));
        state.incomplete |= !storing;
        let is_fill = is_first && state.whole_run;
        let mut runner = Runner {
            download: self.clone(),
            ticket,
            span,
            ask,
            digest,
            is_fill,
            storing,
            unread: 0,
        };
        self.node.tasks.spawn(async move {
            let fetched = runner.fetch(source).await;
            runner.finish(fetched, is_first).await;
        });
    }

    /// The file, which is made when the first chunk is ready for it.
    async fn writer(self: &Arc<Self>) -> Option<Arc<BodyWriter>> {
        let _one_at_a_time = self.creating.lock().await;
        let (node, length) = (self.node, self.length());
        if let Some(writer) = self.state.lock().writer.clone() {
            return Some(writer);
        }
        let writer = Arc::new(writing(move || node.store.create_body(length)).await.ok()?);
        node.cache.downloads.of_file(writer.body().id(), || self.clone());
        self.state.lock().writer = Some(writer.clone());
        Some(writer)
    }

    /// Makes the store refer to `body`.
    async fn index(&self, body: shoal_storage::Body) {
        let (node, key) = (self.node, self.key);
        let entry = Entry { variant: self.variant, meta: self.record.clone(), body };
        let stored = node.cache.put(node, key, entry).await;
        self.state.lock().incomplete |= !matches!(stored, Stored::OnDisk | Stored::Superseded);
    }
}

impl Runner {
    async fn fetch(&mut self, mut source: Option<Source>) -> Result<(), Unavailable> {
        let (mut at, mut failures) = (self.span.start, 0);
        while self.span.end != Some(at) {
            let before = at;
            let opened = match source.take() {
                Some(source) => Ok(source),
                None => {
                    self.download.open(Span { start: at, ..self.span }, self.ask.as_deref()).await
                }
            };
            let broken = match opened {
                Ok(source) => match self.receive(source, &mut at).await {
                    Ok(()) => return Ok(()),
                    Err(broken) => broken,
                },
                Err(Unavailable::Broken(broken)) => broken,
                Err(Unavailable::Changed) => return Err(Unavailable::Changed),
            };
            let from_peer = self.download.state.lock().peer.take().is_some();
            failures = if at > before || from_peer { 0 } else { failures + 1 };
            if failures == TRIES || self.download.validator.is_none() || self.ask.is_none() {
                return Err(Unavailable::Broken(broken));
            }
            debug!(target = self.download.record.facts.target, at, %broken, "resuming a fill");
            METRICS.transfers_resumed.add(1);
            tokio::time::sleep(Duration::from_millis(100) * failures).await;
        }
        Ok(())
    }

    /// Succeeds if the run is at its end, or is no longer wanted.
    async fn receive(&mut self, source: Source, at: &mut u64) -> Result<(), Broken> {
        self.update(|run| run.phase = Phase::Receiving);
        let mut body = source.body.slice(*at - source.start, self.span.end.map(|end| end - *at));
        while let Some(mut piece) = body.try_next().await? {
            if let Some(digest) = &mut self.digest {
                digest.update(&piece);
            }
            *at += piece.len() as u64;
            while !piece.is_empty() {
                if let Some((offset, chunk)) = self.update(|run| run.append(&mut piece)).flatten()
                    && Some(offset + chunk.len() as u64) != self.span.end
                {
                    self.store(offset, chunk).await;
                    if !self.is_wanted().await {
                        self.span.end = self.update(|run| *run.end.insert(run.next()));
                        self.is_fill = false;
                        return Ok(());
                    }
                }
            }
        }
        Ok(())
    }

    fn update<T>(&self, change: impl FnOnce(&mut Run) -> T) -> Option<T> {
        let result = self.download.state.lock().run(self.ticket).map(change);
        self.download.progress.notify_waiters();
        result
    }

    async fn store(&mut self, offset: u64, chunk: Bytes) {
        let download = self.download.clone();
        self.storing &= offset - self.span.start < largest_body(download.node);
        let writer = if self.storing { download.writer().await } else { None };
        self.storing = match writer.clone() {
            Some(writer) => {
                let node = download.node;
                writing(move || node.store.write_chunk(&writer, offset, &chunk)).await.is_ok()
            }
            None => false,
        };
        let Some(writer) = writer.filter(|_| self.storing) else {
            download.state.lock().incomplete = true;
            return;
        };
        self.update(Run::drop_oldest);
        // From now on a crash or a cut loses only what has not come yet.
        let index_now = {
            let mut state = download.state.lock();
            let can_go_on =
                download.validator.is_some() && state.length.is_some() && !state.unverified;
            can_go_on && !std::mem::replace(&mut state.indexed, true)
        };
        if index_now {
            download.index(shoal_storage::Body::File(writer.body().clone())).await;
        }
    }

    /// Whether to go on. If the disk takes no more, this waits until readers have made room.
    async fn is_wanted(&mut self) -> bool {
        let download = self.download.clone();
        if self.storing {
            let is_read =
                !download.state.lock().readers.is_empty() || download.pace != Pace::Client;
            self.unread = if is_read { 0 } else { self.unread + CHUNK };
            return self.is_fill || self.unread < UNREAD;
        }
        let mut deadline = Instant::now() + GRACE;
        loop {
            let demand = download.demand.notified();
            let (lagging, leading, starving) = {
                let mut state = download.state.lock();
                let Some(run) = state.run(self.ticket).filter(|run| run.full.len() > WINDOW) else {
                    return true;
                };
                let (first, next, end) = (run.first, run.next(), run.end.unwrap_or(u64::MAX));
                let any = |within: std::ops::Range<u64>| {
                    state.readers.iter().any(|(_, at)| within.contains(at))
                };
                (any(self.span.start..first + CHUNK), any(first + CHUNK..end), any(next..end))
            };
            let overdue = Instant::now() >= deadline;
            match (lagging, leading) {
                (false, false) if overdue => return false,
                (false, false) => drop(timeout_at(deadline, demand).await),
                (true, _) if !starving => {
                    let _ = timeout(GRACE, demand).await;
                    deadline = Instant::now() + GRACE;
                }
                (true, _) if !overdue => drop(timeout_at(deadline, demand).await),
                _ => {
                    // Whoever is left behind starts a run of its own, and holds up this one no more.
                    download.node.cache.downloads.unlist(&download);
                    self.span.start =
                        self.update(|run| (run.drop_oldest(), run.first).1).unwrap_or(0);
                    return true;
                }
            }
        }
    }

    async fn finish(mut self, fetched: Result<(), Unavailable>, is_first: bool) {
        let download = self.download.clone();
        let (node, key, facts) = (download.node, download.key, &download.record.facts);
        let verified = fetched.and_then(|()| match self.digest.take().map(Digest::matches) {
            Some(false) => {
                warn!(site = facts.site, target = facts.target, "a body does not match its digest");
                Err(Unavailable::Broken(Broken::Source(
                    "the body does not match its digest".into(),
                )))
            }
            _ => Ok(()),
        });
        let phase = match verified {
            Ok(()) => {
                self.complete().await;
                Phase::Done
            }
            Err(Unavailable::Broken(broken)) => {
                let mut state = download.state.lock();
                state.incomplete = true;
                if state.unverified {
                    state.spoilt = Some(broken.clone());
                }
                Phase::Failed(broken)
            }
            Err(Unavailable::Changed) => {
                download.remove_version().await;
                let broken = Broken::Cluster("the object has changed at the origin".into());
                let mut state = download.state.lock();
                (state.spoilt, state.incomplete) = (Some(broken.clone()), true);
                Phase::Failed(broken)
            }
        };
        let file = download.file().filter(|_| download.state.lock().indexed);
        if let Some(file) = file {
            let _ = writing(move || node.store.settle(&key, &file)).await;
        }
        if is_first {
            node.cache.downloads.unlist(&download);
        }
        self.update(|run| run.phase = phase);
    }

    /// Lets the readers finish, and stores the last chunk.
    async fn complete(&mut self) {
        let download = self.download.clone();
        let (last, length) = {
            let mut state = download.state.lock();
            let Some(run) = state.run(self.ticket) else { return };
            run.close();
            let (next, open_ended) = (run.next(), run.end.is_none());
            let last = run.full.back().map(|chunk| (next - chunk.len() as u64, chunk.clone()));
            run.end = Some(next);
            state.length = state.length.or(open_ended.then_some(next));
            state.unverified &= !self.is_fill;
            (last, state.length)
        };
        download.progress.notify_waiters();

        let is_small =
            length.is_some_and(|length| length <= CHUNK.min(largest_body(download.node)));
        if self.is_fill && is_small && download.file().is_none() {
            let bytes = last.map(|(_, chunk)| chunk).unwrap_or_default();
            return download.index(shoal_storage::Body::Bytes(bytes)).await;
        }
        if let Some((offset, chunk)) = last {
            self.store(offset, chunk).await;
        }
        let unindexed = self.is_fill && self.storing && !download.state.lock().indexed;
        if let Some(file) = download.file().filter(|_| self.storing && (unindexed || self.is_fill))
        {
            let (node, sealed) = (download.node, file.clone());
            if writing(move || node.store.seal(&sealed)).await.is_ok() && unindexed {
                download.index(shoal_storage::Body::File(file)).await;
            }
        }
    }
}
