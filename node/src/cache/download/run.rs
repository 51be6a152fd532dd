//! The task that fetches one span of a body, and stores it.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::TryStreamExt;
use shoal_storage::{BodyWriter, CHUNK, Entry, Stored};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::debug;

use super::{
    Download, Source,
    source::Unavailable,
    state::{Phase, Run, Span, State, Ticket},
};
use crate::{
    body::BodyError,
    cache::{
        CacheRequest, has_room_for, largest_body,
        verification::{DigestCheck, Verified},
    },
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
}

struct Runner {
    download: Arc<Download>,
    ticket: Ticket,
    span: Span,
    ask: Option<Arc<CacheRequest>>,
    /// The first run's.
    check: Option<DigestCheck>,
    /// The pace that it began with. It applies until `pacing` is cancelled.
    pace: Pace,
    pacing: CancellationToken,
    has_read_from_peer: bool,
    /// It fetches the whole body for the cache, whether or not anybody reads it.
    is_fill: bool,
    storing: bool,
    unread: u64,
}

/// How reading from one source ended, if it did not break.
enum Received {
    /// The run is at its end, or is no longer wanted.
    Enough,
    /// The run is to go on from another source, or at another pace.
    Stretch,
}

impl Download {
    pub(super) fn start_run<'a>(
        self: &Arc<Self>,
        state: &'a mut State,
        span: Span,
        ask: Option<Arc<CacheRequest>>,
        pace: Pace,
        first: Option<First>,
    ) -> &'a mut Run {
        let is_first = first.is_some();
        let source = first.and_then(|first| first.source);
        if !is_first {
            state.prune();
        }
        let phase = if source.is_some() { Phase::Receiving } else { Phase::Asking };
        let run = Run::new(state.ticket(), span, is_first, phase);
        let size = span.end.map_or(0, |end| end - span.start);
        let mut runner = Runner {
            download: self.clone(),
            ticket: run.ticket,
            span,
            ask,
            check: state.check.take_if(|_| is_first),
            pace,
            pacing: run.pacing.clone(),
            has_read_from_peer: false,
            is_fill: is_first && state.whole_run,
            storing: size <= largest_body(self.node) && has_room_for(self.node, size),
            unread: 0,
        };
        state.incomplete |= !runner.storing;
        self.node.tasks.spawn(async move {
            let fetched = runner.fetch(source).await;
            runner.finish(fetched, is_first).await;
        });
        state.runs.push_mut(run)
    }

    /// The file, which is made when the first chunk is ready for it.
    async fn writer(self: &Arc<Self>) -> Option<Arc<BodyWriter>> {
        let _one_at_a_time = self.creating.lock().await;
        let (node, length) = (self.node, self.length());
        if let Some(writer) = self.state.lock().writer.clone() {
            return Some(writer);
        }
        let writer = Arc::new(writing(move || node.store.create_body(length)).await.ok()?.ok()?);
        node.cache.downloads.of_file(writer.body().id(), || self.clone());
        self.state.lock().writer = Some(writer.clone());
        Some(writer)
    }

    /// Makes the store refer to `body`.
    async fn index(&self, body: shoal_storage::Body, proof: Verified) {
        let (node, key) = (self.node, self.key);
        let entry = Entry { variant: self.variant, meta: self.record.clone(), body };
        let stored = node.cache.put(node, key, entry, proof).await;
        self.state.lock().incomplete |= !matches!(stored, Stored::OnDisk | Stored::Superseded);
    }
}

impl Runner {
    async fn fetch(&mut self, mut source: Option<Source>) -> Result<(), Unavailable> {
        let mut at = self.span.start;
        let mut failures = 0;
        while self.span.end != Some(at) {
            let before = at;
            let pace = if self.pacing.is_cancelled() { Pace::Client } else { self.pace };
            let rest = Span { start: at, ..self.span };
            let opened = match source.take() {
                Some(source) => Ok(source),
                // An origin whose ranges never bring what was asked for may yet send the whole.
                None if failures + 1 == TRIES => {
                    self.download.open_whole(rest, self.ask.as_deref()).await
                }
                None => self.download.open(rest, self.ask.as_deref(), pace).await,
            };
            let is_from_peer = opened.as_ref().is_ok_and(|source| source.is_peer);
            self.has_read_from_peer |= is_from_peer;
            let broken = match opened {
                Ok(source) => match self.receive(source, pace, &mut at).await {
                    Ok(Received::Enough) => return Ok(()),
                    Ok(Received::Stretch) => continue,
                    Err(broken) => broken,
                },
                Err(Unavailable::Broken(broken)) => broken,
                Err(Unavailable::Changed) => return Err(Unavailable::Changed),
            };
            if is_from_peer {
                self.download.state.lock().supplier = None;
            }
            failures = if at > before || is_from_peer { 0 } else { failures + 1 };
            if failures == TRIES || self.download.validator.is_none() || self.ask.is_none() {
                return Err(Unavailable::Broken(broken));
            }
            debug!(target = self.download.record.facts.target, at, %broken, "resuming a fill");
            METRICS.transfers_resumed.add(1);
            tokio::time::sleep(Duration::from_millis(100) * failures).await;
        }
        Ok(())
    }

    async fn receive(
        &mut self,
        source: Source,
        pace: Pace,
        at: &mut u64,
    ) -> Result<Received, BodyError> {
        self.update(|run| run.phase = Phase::Receiving);
        if source.until.is_some_and(|until| until <= *at) {
            return Err(BodyError::Source(
                "the origin sent another range than was asked for".into(),
            ));
        }
        let end = source.until.or(self.span.end);
        let mut body = source.body.slice(*at - source.start, end.map(|end| end - *at));
        loop {
            let next = tokio::select! {
                biased;
                () = self.pacing.cancelled(), if pace != Pace::Client => return Ok(Received::Stretch),
                next = body.try_next() => next?,
            };
            let Some(mut piece) = next else {
                return Ok(if end == self.span.end { Received::Enough } else { Received::Stretch });
            };
            if let Some(check) = &mut self.check {
                check.update(&piece);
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
                        return Ok(Received::Enough);
                    }
                }
            }
        }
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
                matches!(
                    writing(move || node.store.write_chunk(&writer, offset, &chunk)).await,
                    Ok(Ok(()))
                )
            }
            None => false,
        };
        let Some(writer) = writer.filter(|_| self.storing) else {
            download.state.lock().incomplete = true;
            return;
        };
        self.update(Run::drop_oldest);
        // From now on a crash or a cut loses only what has not come yet.
        let proof = {
            let mut state = download.state.lock();
            let can_go_on = download.validator.is_some() && state.length.is_some();
            let proof = state.proof.filter(|_| can_go_on && !state.indexed && state.hold.is_some());
            state.indexed |= proof.is_some();
            proof
        };
        if let Some(proof) = proof {
            download.index(shoal_storage::Body::File(writer.body().clone()), proof).await;
        }
    }

    /// Whether to go on. If the disk takes no more, this waits until readers have made room.
    async fn is_wanted(&mut self) -> bool {
        let download = self.download.clone();
        if self.storing {
            let is_read = !download.state.lock().readers.is_empty() || self.pace != Pace::Client;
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
        let node = download.node;
        let key = download.key;
        let verified = match fetched {
            Ok(()) => self.verify().await.map_err(Unavailable::Broken),
            Err(unavailable) => Err(unavailable),
        };
        let phase = match verified {
            Ok(proof) => {
                self.complete(proof).await;
                Phase::Done
            }
            Err(Unavailable::Broken(broken)) => {
                let mut state = download.state.lock();
                state.incomplete = true;
                if state.proof.is_none() {
                    state.spoilt = Some(broken.clone());
                }
                Phase::Failed(broken)
            }
            Err(Unavailable::Changed) => {
                node.cache.remove(node, key, download.record.facts.version).await;
                // A peer's part of this version would be taken up again, and end the same way.
                if self.ask.as_ref().is_some_and(|ask| !ask.has_method_with_body()) {
                    node.invalidator.withdraw(node, &download.record.facts, node.clock.now()).await;
                }
                let broken = BodyError::Cluster("the object has changed at the origin".into());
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
        // Readers may keep a download for hours, and marks cannot be forgotten while it is held.
        let mut state = download.state.lock();
        if state.outcome().is_some() {
            state.hold = None;
        }
    }

    /// For a run that has got all that it was meant to.
    async fn verify(&mut self) -> Result<Verified, BodyError> {
        let download = &self.download;
        if let Some(proof) = download.state.lock().proof {
            return Ok(proof);
        }
        let abandoned = || BodyError::Cluster("the body was not read to its end".into());
        let verified = self.check.take().filter(|_| self.is_fill).ok_or_else(abandoned)?.finish();
        if verified.is_err() && self.has_read_from_peer {
            // An earlier release may hold it as whole, and would offer it for ever.
            let node = download.node;
            node.invalidator.withdraw(node, &download.record.facts, node.clock.now()).await;
        }
        Ok(verified?)
    }

    /// Lets the readers finish, and stores the last chunk.
    async fn complete(&mut self, proof: Verified) {
        let download = self.download.clone();
        let (last, length) = {
            let mut state = download.state.lock();
            let Some(run) = state.run(self.ticket) else { return };
            run.close();
            let (next, open_ended) = (run.next(), run.end.is_none());
            let last = run.full.back().map(|chunk| (next - chunk.len() as u64, chunk.clone()));
            run.end = Some(next);
            state.length = state.length.or(open_ended.then_some(next));
            state.proof = Some(proof);
            (last, state.length)
        };
        download.progress.notify_waiters();

        let is_small =
            length.is_some_and(|length| length <= CHUNK.min(largest_body(download.node)));
        if self.is_fill && is_small && download.file().is_none() {
            let bytes = last.map(|(_, chunk)| chunk).unwrap_or_default();
            return download.index(shoal_storage::Body::Bytes(bytes), proof).await;
        }
        if let Some((offset, chunk)) = last {
            self.store(offset, chunk).await;
        }
        let unindexed = self.is_fill && self.storing && !download.state.lock().indexed;
        if let Some(file) = download.file().filter(|_| self.storing && (unindexed || self.is_fill))
        {
            let (node, sealed) = (download.node, file.clone());
            match writing(move || node.store.seal(&sealed)).await {
                Ok(Ok(())) if unindexed => {
                    download.index(shoal_storage::Body::File(file), proof).await
                }
                Ok(Ok(())) => {}
                _ => download.state.lock().incomplete |= unindexed,
            }
        }
    }
}
