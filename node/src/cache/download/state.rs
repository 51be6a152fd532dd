//! Which bytes of a download are where. Nothing here waits or does I/O.

use std::{collections::VecDeque, ops::Range, sync::Arc};

use bytes::Bytes;
use shoal_storage::{BodyWriter, CHUNK};
use tokio_util::sync::CancellationToken;

use super::supplier::Supplier;
use crate::{
    invalidation::SweepHold,
    message::body_error::BodyError,
    model::{DigestCheck, Verified},
};

/// The most that a reader copies from the chunk that is still being filled.
const MAX_COPY: usize = 128 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Span {
    pub(super) start: u64,
    /// `None` for the end of a body whose length is not known.
    pub(super) end: Option<u64>,
}

/// Names one run, reader or failure of a download. They are numbered in the order of events.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Ticket(u64);

pub(super) struct State {
    pub(super) length: Option<u64>,
    pub(super) supplier: Option<Supplier>,
    pub(super) writer: Option<Arc<BodyWriter>>,
    /// An entry in the store refers to the file.
    pub(super) is_indexed: bool,
    /// The origin is known to answer range requests.
    pub(super) is_seekable: bool,
    /// The first run covers the whole body.
    pub(super) has_whole_run: bool,
    /// Until there is one, no reader may finish and nothing may be stored.
    pub(super) proof: Option<Verified>,
    /// For the first run to take.
    pub(super) check: Option<DigestCheck>,
    /// Kept until no run is at work. Without it, the entry may not be stored any more.
    pub(super) hold: Option<SweepHold>,
    /// No more of this version can be had, by any reader.
    pub(super) fatal_error: Option<BodyError>,
    /// A run has failed, or the disk has refused a chunk.
    pub(super) is_incomplete: bool,
    pub(super) runs: Vec<Run>,
    /// Where each reader is.
    pub(super) readers: Vec<(Ticket, u64)>,
    tickets: u64,
}

/// One task's span of the body, and the bytes of it that are in memory.
pub(super) struct Run {
    pub(super) ticket: Ticket,
    pub(super) is_first: bool,
    /// It is meant to read from the supplier.
    pub(super) is_supplied: bool,
    pub(super) end: Option<u64>,
    /// The offset of the first byte in memory.
    pub(super) first: u64,
    /// Chunks that are complete, and not on disk.
    pub(super) full: VecDeque<Bytes>,
    /// The chunk that is being filled.
    pub(super) open: Vec<u8>,
    pub(super) phase: Phase,
    /// Cancelled when a client waits for it, and it must no longer be paced.
    pub(super) pacing: CancellationToken,
}

pub(super) enum Phase {
    /// It has not heard yet that its source still has this version.
    Asking,
    Receiving,
    Done,
    /// With the time of the failure among the tickets.
    Failed(BodyError, Ticket),
}

impl State {
    pub(super) fn new(
        length: Option<u64>,
        supplier: Option<Supplier>,
        check: DigestCheck,
        hold: Option<SweepHold>,
        is_seekable: bool,
    ) -> Self {
        Self {
            length,
            supplier,
            writer: None,
            is_indexed: false,
            is_seekable,
            has_whole_run: false,
            proof: check.passed(),
            check: Some(check),
            hold,
            fatal_error: None,
            is_incomplete: false,
            runs: Vec::new(),
            readers: Vec::new(),
            tickets: 0,
        }
    }

    /// Goes on with a file that the store already knows.
    pub(super) fn adopt(&mut self, writer: BodyWriter) {
        self.writer = Some(Arc::new(writer));
        self.is_indexed = true;
        self.is_seekable = true;
    }

    pub(super) fn ticket(&mut self) -> Ticket {
        self.tickets += 1;
        Ticket(self.tickets)
    }

    pub(super) fn run(&mut self, ticket: Ticket) -> Option<&mut Run> {
        self.runs.iter_mut().find(|run| run.ticket == ticket)
    }

    pub(super) fn is_on_disk(&self, at: u64) -> bool {
        self.writer.as_ref().is_some_and(|writer| writer.body().has(at))
    }

    /// The run that will bring the byte at `at`, and how many bytes it has to go.
    pub(super) fn run_towards(&self, at: u64) -> Option<(&Run, u64)> {
        let heading = self.runs.iter().filter(|run| run.is_working() && run.is_ahead(at));
        heading.map(|run| (run, at - run.next())).min_by_key(|&(_, distance)| distance)
    }

    /// The first offset from `at` up to `end` that is neither on disk nor in a run's memory.
    pub(super) fn first_missing(&self, mut at: u64, end: u64) -> Option<u64> {
        while at < end {
            if let Some(writer) = &self.writer {
                at = at.max(writer.body().first_gap(at..end)?.start);
            }
            match self.runs.iter().find(|run| run.holds(at)) {
                Some(run) => at = run.next(),
                None => return Some(at),
            }
        }
        None
    }

    /// The chunks from the one with `at` up to `wanted` that nothing else has or is fetching.
    pub(super) fn unclaimed(&self, at: u64, wanted: Option<u64>) -> Span {
        let start = at - at % CHUNK;
        let wanted = wanted.map(|end| end.next_multiple_of(CHUNK));
        let working = self.runs.iter().filter(|run| run.is_working());
        let next_run = working.map(|run| run.first).filter(|&first| first > at).min();
        let end = [wanted, self.length, next_run].into_iter().flatten().min();
        let gap = self.writer.as_ref().zip(end).and_then(|(w, end)| w.body().first_gap(start..end));
        Span { start, end: gap.map(|gap| gap.end).or(end) }
    }

    /// Whether some of `part` is neither here nor on its way.
    pub(super) fn lacks(&self, part: Range<u64>) -> bool {
        let mut from = part.start;
        while let Some(at) = self.first_missing(from, part.end) {
            let Some((run, _)) = self.run_towards(at) else { return true };
            from = run.end.unwrap_or(part.end);
        }
        false
    }

    /// The error of an ended run that `reader` must take for its own, if it needs the byte at `at`.
    ///
    /// A failure is for the readers that waited for it. A later one tries afresh, and others share
    /// its run: the failed one may have had only a dead peer to ask. But without an entry in the
    /// store, what it fetched would be lost, so then it fails too and its request begins a new fill.
    pub(super) fn failure_for<'a>(
        &self,
        run: &'a Run,
        reader: Ticket,
        at: u64,
    ) -> Option<&'a BodyError> {
        let Phase::Failed(error, failed) = &run.phase else { return None };
        (run.is_ahead(at) && (reader < *failed || !self.is_indexed)).then_some(error)
    }

    /// Frees the runs that have ended and that no reader is in or has yet to hear from.
    pub(super) fn prune(&mut self) {
        let mut runs = std::mem::take(&mut self.runs);
        runs.retain(|run| {
            let is_needed =
                |&(reader, at): &_| run.holds(at) || self.failure_for(run, reader, at).is_some();
            run.is_working() || self.readers.iter().any(is_needed)
        });
        self.runs = runs;
    }

    /// `None` while a run is at work. Then, whether all that was fetched is stored.
    pub(super) fn outcome(&self) -> Option<bool> {
        (!self.runs.iter().any(Run::is_working)).then_some(!self.is_incomplete)
    }
}

impl Run {
    pub(super) fn new(ticket: Ticket, span: Span, is_first: bool, phase: Phase) -> Self {
        Self {
            ticket,
            is_first,
            is_supplied: false,
            end: span.end,
            first: span.start,
            full: VecDeque::new(),
            open: Vec::new(),
            phase,
            pacing: CancellationToken::new(),
        }
    }

    /// The offset of the next byte to come.
    pub(super) fn next(&self) -> u64 {
        self.first + (self.full.iter().map(Bytes::len).sum::<usize>() + self.open.len()) as u64
    }

    pub(super) fn is_working(&self) -> bool {
        matches!(self.phase, Phase::Asking | Phase::Receiving)
    }

    pub(super) fn holds(&self, at: u64) -> bool {
        (self.first..self.next()).contains(&at)
    }

    /// Whether `at` lies in the part of the span that has not come.
    pub(super) fn is_ahead(&self, at: u64) -> bool {
        at >= self.next() && self.end.is_none_or(|end| at < end)
    }

    /// Some bytes from `at`, which the run holds, and at most `most`.
    pub(super) fn slice(&self, at: u64, most: u64) -> Bytes {
        let mut skip = (at - self.first) as usize;
        let most = most.min(CHUNK) as usize;
        for chunk in &self.full {
            if skip < chunk.len() {
                return chunk.slice(skip..chunk.len().min(skip + most));
            }
            skip -= chunk.len();
        }
        Bytes::copy_from_slice(&self.open[skip..self.open.len().min(skip + most.min(MAX_COPY))])
    }

    /// Takes bytes from `piece` up to the end of the chunk. Returns the chunk, if it is complete.
    pub(super) fn append(&mut self, piece: &mut Bytes) -> Option<(u64, Bytes)> {
        let start = self.next() - self.open.len() as u64;
        let boundary = (start + 1).next_multiple_of(CHUNK);
        let size = (self.end.map_or(boundary, |end| end.min(boundary)) - start) as usize;
        if self.open.is_empty() && self.end.is_some() {
            self.open.reserve_exact(size);
        }
        self.open.extend_from_slice(&piece.split_to(piece.len().min(size - self.open.len())));
        if self.open.len() < size { None } else { self.close() }
    }

    /// Ends the open chunk where it is.
    pub(super) fn close(&mut self) -> Option<(u64, Bytes)> {
        let start = self.next() - self.open.len() as u64;
        self.open.shrink_to_fit();
        let chunk = Some(Bytes::from(std::mem::take(&mut self.open))).filter(|c| !c.is_empty())?;
        self.full.push_back(chunk.clone());
        Some((start, chunk))
    }

    /// Frees the oldest chunk in memory.
    pub(super) fn drop_oldest(&mut self) {
        self.first += self.full.pop_front().map_or(0, |chunk| chunk.len() as u64);
    }
}
