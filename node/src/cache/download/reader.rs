//! One reader's way through a download.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::stream;
use shoal_storage::CHUNK;

use super::{
    Download,
    state::{State, Ticket},
    steps::{Arrangement, ReadStep, Sources},
    supplier::Stretch,
};
use crate::{
    message::{body::Body, body_error::BodyError, file_body::FileReader},
    model::{CacheRequest, Pace},
};

/// How far beyond its range a sequential reader's chunks are fetched.
const READ_AHEAD: u64 = 4 * CHUNK;

struct Reader {
    download: Arc<Download>,
    ticket: Ticket,
    at: u64,
    end: Option<u64>,
    /// The request with which gaps may be fetched from the origin.
    request: Option<Arc<CacheRequest>>,
    pace: Pace,
    /// The last byte, while the body has yet to match its digest. Without that byte, no client
    /// takes a transfer for complete.
    withheld: Option<Bytes>,
}

impl Download {
    /// Returns once it is known that the missing bytes can be had in this version.
    pub(crate) async fn read(
        self: Arc<Self>,
        start: u64,
        end: Option<u64>,
        request: Option<Arc<CacheRequest>>,
        pace: Pace,
    ) -> Result<Body, BodyError> {
        let horizon = end.unwrap_or(u64::MAX).saturating_add(READ_AHEAD);
        let has_gaps = |state: &State| {
            state.first_missing(start, horizon.min(state.length.unwrap_or(0))).is_some()
        };
        let needs_more = has_gaps(&self.state.lock());
        if let Some(request) = request.as_deref().filter(|_| needs_more) {
            self.look_for_supplier(request).await;
        }
        let ticket = {
            let mut state = self.state.lock();
            let ticket = state.ticket();
            state.readers.push((ticket, start));
            ticket
        };
        self.demand.notify_waiters();
        let reader =
            Reader { download: self, ticket, at: start, end, request, pace, withheld: None };
        reader.prepare().await?;
        let pieces = stream::try_unfold(reader, |mut reader| async move {
            Ok(reader.next().await?.map(|piece| (piece, reader)))
        });
        Ok(Body::stream(pieces, end.map(|end| end - start)))
    }
}

impl Reader {
    /// Waits until the start of what is missing is known to be on its way, so that a body which has
    /// changed at the origin is a miss and not a cut.
    async fn prepare(&self) -> Result<(), BodyError> {
        let Some(end) = self.end else { return Ok(()) };
        if self.at >= end {
            return self.verified().await;
        }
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
    fn first_gap_is_claimed(&self, state: &mut State, end: u64) -> Result<bool, BodyError> {
        let mut from = self.at;
        while let Some(at) = state.first_missing(from, end) {
            self.move_to(state, at);
            if !self.arrange(state, at, Some(end))? {
                return Ok(false);
            }
            // Neither a download's first run nor a peer shows that the origin has the version now.
            let no_proof = state.run_towards(at).filter(|(run, _)| run.is_first || run.is_supplied);
            from = no_proof.and_then(|(run, _)| run.end).unwrap_or(end);
        }
        Ok(true)
    }

    /// A reader that begins where stored chunks end is probably reading the file in order.
    fn read_ahead(&self, state: &mut State, end: u64) {
        let horizon = (end + READ_AHEAD).min(state.length.unwrap_or(0));
        if self.at.checked_sub(CHUNK).is_some_and(|before| state.is_on_disk(before))
            && let Some(at) = state.first_missing(end.next_multiple_of(CHUNK), horizon)
            && state.run_towards(at).is_none()
            && self.request.is_some()
        {
            let _ = self.arrange(state, at, Some(horizon));
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        let mut piece = loop {
            let progress = self.download.progress.notified();
            match self.step()? {
                ReadStep::Memory(bytes) => break bytes,
                ReadStep::Disk(reader, end) => {
                    let file = FileReader { reader, threads: self.download.disk.threads };
                    break file.read_piece(self.at..end).await?;
                }
                ReadStep::Missing => progress.await,
                ReadStep::End => return self.verified().await.map(|()| self.withheld.take()),
            }
        };
        self.at += piece.len() as u64;
        if self.download.has_digest && Some(self.at) == self.end {
            self.withheld = Some(piece.split_off(piece.len().saturating_sub(1)));
        }
        Ok(Some(piece))
    }

    /// Waits until the body has matched its digest, if it has one.
    async fn verified(&self) -> Result<(), BodyError> {
        loop {
            let progress = self.download.progress.notified();
            {
                let mut state = self.download.state.lock();
                if state.proof.is_some() {
                    return Ok(());
                }
                state.check()?;
                // A run whose chunks the disk refuses goes on only for readers that are ahead of it.
                let last = state.length.unwrap_or(u64::MAX).saturating_sub(1);
                self.move_to(&mut state, last);
            }
            progress.await;
        }
    }

    /// For bytes that are missing, it also sees to it that they come.
    fn step(&self) -> Result<ReadStep, BodyError> {
        let mut state = self.download.state.lock();
        self.move_to(&mut state, self.at);
        let step = state.read_step(self.at, self.end)?;
        if matches!(step, ReadStep::Missing) {
            self.arrange(&mut state, self.at, self.end)?;
        }
        Ok(step)
    }

    /// Sees to it that a run is heading for `at`. True once that run has reached its source.
    fn arrange(&self, state: &mut State, at: u64, wanted: Option<u64>) -> Result<bool, BodyError> {
        state.check()?;
        if self.pace == Pace::Client {
            state.runs.iter().for_each(|run| run.pacing.cancel());
        }
        let download = &self.download;
        // With a digest, a second run would bring bytes that the digest never sees.
        let sources = Sources {
            origin: !download.has_digest && download.validator.is_some() && self.request.is_some(),
            peer: !download.has_digest && state.supplier.is_some(),
        };
        match state.arrangement(self.ticket, at, wanted, sources)? {
            Arrangement::Wait { has_reached_source } => Ok(has_reached_source),
            Arrangement::Start(stretch) => {
                let (Stretch::FromPeer(span) | Stretch::FromOrigin(span)) = stretch;
                let run = download.start_run(state, span, self.request.clone(), self.pace, None);
                run.is_supplied = matches!(stretch, Stretch::FromPeer(_));
                Ok(false)
            }
        }
    }

    fn move_to(&self, state: &mut State, offset: u64) {
        if let Some((_, at)) = state.readers.iter_mut().find(|(ticket, _)| *ticket == self.ticket) {
            *at = offset;
        }
        if state.is_incomplete {
            self.download.demand.notify_waiters();
        }
    }
}

impl Drop for Reader {
    fn drop(&mut self) {
        let mut state = self.download.state.lock();
        state.readers.retain(|(ticket, _)| *ticket != self.ticket);

        if state.readers.is_empty() && state.is_indexed {
            state.prune();
        }
        self.download.demand.notify_waiters();
    }
}
