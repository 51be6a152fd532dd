//! The task that fetches one span of a body, from one source after another.

use std::{sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use shoal_storage::CHUNK;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;
use tracing::debug;

use super::{
    Download,
    registry::Listed,
    source::{Source, SourceError},
    state::{Phase, Run, Span, State, Ticket},
    steps::{Backpressure, Failures},
};
use crate::{
    base::metrics::METRICS,
    message::body_error::{BodyError, SenderFault},
    model::{CacheRequest, DigestCheck, Pace},
};

/// How long a slow reader may hold up a faster one, when the disk cannot bridge the distance.
const GRACE: Duration = Duration::from_secs(2);
/// How far a run for a range goes on after its readers have left.
const MAX_UNREAD: u64 = 8 * CHUNK;

/// What only a download's first run has.
pub(super) struct FirstRun {
    pub(super) source: Option<Source>,
    pub(super) listing: Listed,
}

pub(super) struct Runner {
    pub(super) download: Arc<Download>,
    pub(super) ticket: Ticket,
    pub(super) span: Span,
    pub(super) request: Option<Arc<CacheRequest>>,
    /// The first run's.
    pub(super) check: Option<DigestCheck>,
    /// The first run's.
    pub(super) listing: Option<Listed>,
    /// The pace that it began with. It applies until `pacing` is cancelled.
    pace: Pace,
    pacing: CancellationToken,
    pub(super) has_read_from_peer: bool,
    /// It fetches the whole body for the cache, whether or not anybody reads it.
    pub(super) is_fill: bool,
    /// The disk has taken every chunk so far.
    pub(super) is_storing: bool,
    /// What it has fetched since it last had a reader.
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
        request: Option<Arc<CacheRequest>>,
        pace: Pace,
        first: Option<FirstRun>,
    ) -> &'a mut Run {
        let is_first = first.is_some();
        let (source, listing) =
            first.map_or((None, None), |first| (first.source, Some(first.listing)));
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
            request,
            check: state.check.take_if(|_| is_first),
            listing,
            pace,
            pacing: run.pacing.clone(),
            has_read_from_peer: false,
            is_fill: is_first && state.has_whole_run,
            is_storing: size <= self.largest_body() && self.disk.has_room_for(size),
            unread: 0,
        };
        state.is_incomplete |= !runner.is_storing;
        self.cache.lifecycle.tasks.spawn(async move {
            let fetched = runner.fetch(source).await;
            runner.finish(fetched).await;
        });
        state.runs.push_mut(run)
    }
}

impl Runner {
    async fn fetch(&mut self, mut source: Option<Source>) -> Result<(), SourceError> {
        let mut at = self.span.start;
        let mut failures = Failures::default();
        while self.span.end != Some(at) {
            let before = at;
            let pace = if self.pacing.is_cancelled() { Pace::Client } else { self.pace };
            let rest = Span { start: at, ..self.span };
            let opened = match source.take() {
                Some(source) => Ok(source),
                // An origin whose ranges never bring what was asked for may yet send the whole.
                None if failures.is_last_attempt() => {
                    self.download.open_whole(rest, self.request.as_deref()).await
                }
                None => self.download.open(rest, self.request.as_deref(), pace).await,
            };
            let is_from_peer = opened.as_ref().is_ok_and(|source| source.is_peer);
            self.has_read_from_peer |= is_from_peer;
            let error = match opened {
                Ok(source) => match self.receive(source, pace, &mut at).await {
                    Ok(Received::Enough) => return Ok(()),
                    Ok(Received::Stretch) => continue,
                    Err(error) => error,
                },
                Err(SourceError::Broken(error)) => error,
                Err(SourceError::Changed) => return Err(SourceError::Changed),
            };

            if is_from_peer {
                self.download.state.lock().supplier = None;
            }
            let can_resume = self.download.validator.is_some() && self.request.is_some();
            let Some(pause) = failures.note(at > before, is_from_peer).filter(|_| can_resume)
            else {
                return Err(SourceError::Broken(error));
            };
            debug!(target = self.download.record.meta.target, at, %error, "resuming a fill");
            METRICS.transfers_resumed.add(1);
            tokio::time::sleep(pause).await;
        }
        Ok(())
    }

    /// Reads from one source, and moves `at` on.
    async fn receive(
        &mut self,
        source: Source,
        pace: Pace,
        at: &mut u64,
    ) -> Result<Received, BodyError> {
        self.update(|run| run.phase = Phase::Receiving);
        if source.until.is_some_and(|until| until <= *at) {
            return Err(SenderFault::WrongRange.into());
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
                // The span's last chunk is stored only once the body has been verified.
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

    /// Changes this run's state, and wakes the readers.
    pub(super) fn update<T>(&self, change: impl FnOnce(&mut Run) -> T) -> Option<T> {
        let result = self.download.state.lock().run(self.ticket).map(change);
        self.download.progress.notify_waiters();
        result
    }

    /// Whether to go on. If the disk takes no more, this waits until readers have made room.
    async fn is_wanted(&mut self) -> bool {
        let download = self.download.clone();
        if self.is_storing {
            let is_read = !download.state.lock().readers.is_empty() || self.pace != Pace::Client;
            self.unread = if is_read { 0 } else { self.unread + CHUNK };
            return self.is_fill || self.unread < MAX_UNREAD;
        }
        let mut deadline = Instant::now() + GRACE;
        loop {
            let demand = download.demand.notified();
            let is_overdue = Instant::now() >= deadline;
            let step = download.state.lock().backpressure(self.ticket, self.span.start, is_overdue);
            match step {
                Backpressure::GoOn => return true,
                Backpressure::Stop => return false,
                Backpressure::WaitUntilDeadline => {
                    let _ = timeout_at(deadline, demand).await;
                }
                Backpressure::WaitWithoutDeadline => {
                    let _ = timeout(GRACE, demand).await;
                    deadline = Instant::now() + GRACE;
                }
                Backpressure::DropOldest => {
                    // Whoever is left behind starts a run of its own, and holds up this one no more.
                    download.cache.downloads.unlist(&download.key, download.id);
                    self.update(Run::drop_oldest);
                    self.span.start = self.update(|run| run.first).unwrap_or(0);
                    return true;
                }
            }
        }
    }
}
