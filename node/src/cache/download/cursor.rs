//! One reader's way through a download.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use shoal_storage::{BodyReader, CHUNK};

use super::{
    Download,
    state::{Phase, State, Ticket},
};
use crate::{
    body::{Body, Broken},
    cache::{Ask, stored_body},
};

/// A reader waits for a run that is at most this far behind it, and does not start another.
const NEAR: u64 = 2 * CHUNK;
/// How far beyond its range a sequential reader's chunks are fetched.
const READ_AHEAD: u64 = 4 * CHUNK;

struct Cursor {
    download: Arc<Download>,
    ticket: Ticket,
    at: u64,
    end: Option<u64>,
    /// The request with which gaps may be fetched from the origin.
    ask: Option<Arc<Ask>>,
}

enum Step {
    Bytes(Bytes),
    Disk(BodyReader, u64),
    Wait,
    End,
}

impl Download {
    /// Returns once it is known that the missing bytes can be had in this version.
    pub(crate) async fn read(
        self: Arc<Self>,
        start: u64,
        end: Option<u64>,
        ask: Option<Arc<Ask>>,
    ) -> Result<Body, Broken> {
        let ticket = {
            let mut state = self.state.lock();
            let ticket = state.ticket();
            state.readers.push((ticket, start));
            ticket
        };
        self.demand.notify_waiters();
        let cursor = Cursor { download: self, ticket, at: start, end, ask };
        cursor.prepare().await?;
        let pieces = stream::try_unfold(cursor, |mut cursor| async move {
            Ok(cursor.next().await?.map(|piece| (piece, cursor)))
        });
        Ok(Body::stream(pieces, end.map(|end| end - start)))
    }
}

impl Cursor {
    async fn prepare(&self) -> Result<(), Broken> {
        let Some(end) = self.end else { return Ok(()) };
        loop {
            let progress = self.download.progress.notified();
            {
                let mut state = self.download.state.lock();
                if self.first_gap_is_claimed(&mut state, end)? {
                    self.move_to(&mut state, self.at);
                    self.read_ahead(&mut state, end);
                    return Ok(());
                }
            }
            progress.await;
        }
    }

    /// Whether the first gap that no run was filling has one now, which has reached its source.
    fn first_gap_is_claimed(&self, state: &mut State, end: u64) -> Result<bool, Broken> {
        let mut from = self.at;
        while let Some(at) = state.first_missing(from, end) {
            self.move_to(state, at);
            if !self.arrange(state, at, Some(end))? {
                return Ok(false);
            }
            // A download's first run only shows that the version was current when it began.
            let first_run = state.run_towards(at).filter(|(run, _)| run.is_first);
            from = first_run.and_then(|(run, _)| run.end).unwrap_or(end);
        }
        Ok(true)
    }

    /// A reader that begins where stored chunks end is probably reading the file in order.
    fn read_ahead(&self, state: &mut State, end: u64) {
        let horizon = (end + READ_AHEAD).min(state.length.unwrap_or(0));
        if self.at.checked_sub(CHUNK).is_some_and(|before| state.is_on_disk(before))
            && let Some(at) = state.first_missing(end.next_multiple_of(CHUNK), horizon)
            && state.run_towards(at).is_none()
            && self.ask.is_some()
        {
            let _ = self.arrange(state, at, Some(horizon));
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        let piece = loop {
            let progress = self.download.progress.notified();
            match self.step()? {
                Step::Bytes(bytes) => break bytes,
                Step::Disk(reader, end) => break stored_body::piece(&reader, self.at..end).await?,
                Step::Wait => progress.await,
                Step::End => return Ok(None),
            }
        };
        self.at += piece.len() as u64;
        Ok(Some(piece))
    }

    fn step(&self) -> Result<Step, Broken> {
        let mut state = self.download.state.lock();
        self.move_to(&mut state, self.at);
        if let Some(broken) = &state.spoilt {
            return Err(broken.clone());
        }
        let end = [self.end, state.length].into_iter().flatten().min().unwrap_or(u64::MAX);
        // Without its last byte, no client takes a transfer for complete.
        let limit = end.saturating_sub(state.unverified.into());
        if self.at >= limit {
            return Ok(if state.unverified { Step::Wait } else { Step::End });
        }
        if let Some(run) = state.runs.iter().find(|run| run.holds(self.at)) {
            return Ok(Step::Bytes(run.slice(self.at, limit - self.at)));
        }
        match &state.writer {
            Some(writer) if state.is_on_disk(self.at) => {
                Ok(Step::Disk(writer.reader().clone(), limit))
            }
            _ => self.arrange(&mut state, self.at, self.end).map(|_| Step::Wait),
        }
    }

    /// Sees to it that a run is heading for `at`. True once that run has reached its source.
    fn arrange(&self, state: &mut State, at: u64, wanted: Option<u64>) -> Result<bool, Broken> {
        if let Some(broken) = &state.spoilt {
            return Err(broken.clone());
        }
        let download = &self.download;
        let from_origin = download.validator.is_some() && self.ask.is_some() && !state.unverified;
        let may_seek = state.peer.is_some() || (from_origin && state.seekable);
        if let Some((run, distance)) = state.run_towards(at)
            && (distance <= NEAR || !may_seek)
        {
            return Ok(matches!(run.phase, Phase::Receiving));
        }
        let failure = state.runs.iter().find_map(|run| match &run.phase {
            Phase::Failed(broken) if run.is_ahead(at) => Some(broken.clone()),
            _ => None,
        });
        if let Some(broken) = failure {
            return Err(broken);
        } else if !from_origin && state.peer.is_none() {
            return Err(Broken::Cluster("that part of the body is not on this node".into()));
        }
        let span = state.unclaimed(at, wanted);
        download.start_run(state, span, self.ask.clone(), None);
        Ok(false)
    }

    fn move_to(&self, state: &mut State, offset: u64) {
        if let Some((_, at)) = state.readers.iter_mut().find(|(ticket, _)| *ticket == self.ticket) {
            *at = offset;
        }
        if state.incomplete {
            self.download.demand.notify_waiters();
        }
    }
}

impl Drop for Cursor {
    fn drop(&mut self) {
        let mut state = self.download.state.lock();
        state.readers.retain(|(ticket, _)| *ticket != self.ticket);
        // A failure is for the readers that waited for it. Later ones try afresh.
        if state.readers.is_empty() && state.indexed {
            state.prune();
        }
        self.download.demand.notify_waiters();
    }
}
