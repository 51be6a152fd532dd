//! What the readers and the runs of a download do next. Nothing here waits or does I/O.

use std::{ops::Range, time::Duration};

use bytes::Bytes;
use shoal_storage::{BodyReader, CHUNK};

use super::{
    state::{Phase, State, Ticket},
    supplier::Stretch,
};
use crate::message::body_error::{BodyError, ClusterFault};

/// A reader waits for a run that is at most this far behind it, and does not start another.
const NEAR: u64 = 2 * CHUNK;
/// Chunks that a run keeps in memory when the disk does not take them.
const WINDOW: usize = 3;
/// A run gives up after so many attempts in a row that bring no byte.
const MAX_FAILURES: u32 = 3;
/// The attempts then span over two seconds, which is time for a server to restart.
const RETRY_PAUSE: Duration = Duration::from_millis(750);

/// Where a reader's next bytes are.
pub(super) enum ReadStep {
    Memory(Bytes),
    /// In the file, up to this offset at most.
    Disk(BodyReader, u64),
    Missing,
    End,
}

/// Where a new run could get its bytes.
#[derive(Clone, Copy, Debug)]
pub(super) struct Sources {
    pub(super) origin: bool,
    pub(super) peer: bool,
}

/// How a missing byte is to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Arrangement {
    /// A run is heading for it.
    Wait {
        has_reached_source: bool,
    },
    Start(Stretch),
}

/// What a run does when the disk takes no more, so that only its readers can make room.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Backpressure {
    GoOn,
    /// No reader needs the oldest chunk, or those who do have held up the others for too long.
    DropOldest,
    /// A reader needs the oldest chunk, and none is waiting for a new one.
    WaitWithoutDeadline,
    WaitUntilDeadline,
    /// Nobody has come to read.
    Stop,
}

/// Counts a run's attempts in a row that have brought nothing.
#[derive(Debug, Default)]
pub(super) struct Failures(u32);

impl State {
    /// For a reader at `at` that wants the body up to `end`.
    pub(super) fn read_step(&self, at: u64, end: Option<u64>) -> Result<ReadStep, BodyError> {
        self.check()?;
        let end = [end, self.length].into_iter().flatten().min().unwrap_or(u64::MAX);
        Ok(if at >= end {
            ReadStep::End
        } else if let Some(run) = self.runs.iter().find(|run| run.holds(at)) {
            ReadStep::Memory(run.slice(at, end - at))
        } else if let Some(writer) = self.writer.as_ref().filter(|_| self.is_on_disk(at)) {
            ReadStep::Disk(writer.reader().clone(), end)
        } else {
            ReadStep::Missing
        })
    }

    /// For the missing byte at `at`, of a reader that wants the body up to `wanted`.
    pub(super) fn arrangement(
        &self,
        reader: Ticket,
        at: u64,
        wanted: Option<u64>,
        sources: Sources,
    ) -> Result<Arrangement, BodyError> {
        let may_seek = sources.peer || (sources.origin && self.is_seekable);
        if let Some((run, distance)) = self.run_towards(at)
            && (distance <= NEAR || !may_seek)
        {
            return Ok(Arrangement::Wait {
                has_reached_source: matches!(run.phase, Phase::Receiving),
            });
        }
        if let Some(error) = self.runs.iter().find_map(|run| self.failure_for(run, reader, at)) {
            return Err(error.clone());
        }
        if !sources.origin && !sources.peer {
            return Err(ClusterFault::PartNotHere.into());
        }
        let span = self.unclaimed(at, wanted);
        Ok(Arrangement::Start(match &self.supplier {
            Some(supplier) => supplier.first_stretch(span),
            None => Stretch::FromOrigin(span),
        }))
    }

    /// For a run whose readers from the offset `from` on still count. Others were left behind.
    pub(super) fn backpressure(&self, ticket: Ticket, from: u64, is_overdue: bool) -> Backpressure {
        let run = self.runs.iter().find(|run| run.ticket == ticket);
        let Some(run) = run.filter(|run| run.full.len() > WINDOW) else {
            return Backpressure::GoOn;
        };
        let end = run.end.unwrap_or(u64::MAX);
        let has_reader_in = |part: Range<u64>| self.readers.iter().any(|(_, at)| part.contains(at));
        let is_oldest_needed = has_reader_in(from..run.first + CHUNK);
        let is_any_further = has_reader_in(run.first + CHUNK..end);
        let is_any_starving = has_reader_in(run.next()..end);
        match (is_oldest_needed, is_any_further) {
            (false, true) => Backpressure::DropOldest,
            (false, false) if is_overdue => Backpressure::Stop,
            (true, _) if !is_any_starving => Backpressure::WaitWithoutDeadline,
            (true, _) if is_overdue => Backpressure::DropOldest,
            _ => Backpressure::WaitUntilDeadline,
        }
    }

    pub(super) fn check(&self) -> Result<(), BodyError> {
        self.fatal_error.clone().map_or(Ok(()), Err)
    }
}

impl Failures {
    /// Returns the pause before the next attempt, or `None` to give up.
    ///
    /// A peer's failure does not count, since the origin is still to be tried.
    pub(super) fn note(&mut self, has_progressed: bool, was_peer: bool) -> Option<Duration> {
        self.0 = if has_progressed || was_peer { 0 } else { self.0 + 1 };
        (self.0 < MAX_FAILURES).then(|| RETRY_PAUSE * self.0)
    }

    pub(super) fn is_last_attempt(&self) -> bool {
        self.0 + 1 == MAX_FAILURES
    }
}

#[cfg(test)]
mod tests {
    use shoal_membership::NodeId;

    use super::{
        super::{
            state::{Run, Span},
            supplier::Supplier,
        },
        *,
    };
    use crate::{
        message::body_error::SenderFault,
        model::{DigestCheck, Version},
    };

    const ORIGIN: Sources = Sources { origin: true, peer: false };
    const NOWHERE: Sources = Sources { origin: false, peer: false };

    fn span(start: u64, end: u64) -> Span {
        Span { start: start * CHUNK, end: Some(end * CHUNK) }
    }

    /// A body of 20 chunks, with a run over all of it that has `chunks` of them in memory.
    fn download(chunks: usize) -> (State, Ticket) {
        let mut state =
            State::new(Some(20 * CHUNK), None, DigestCheck::without_digest(), None, true);
        let ticket = state.ticket();
        let mut run = Run::new(ticket, span(0, 20), true, Phase::Receiving);
        run.full.resize(chunks, vec![7; CHUNK as usize].into());
        state.runs.push(run);
        (state, ticket)
    }

    #[test]
    fn a_reader_takes_what_is_there_and_ends_with_its_range_or_the_body() {
        let (state, _) = download(1);
        let step = |at, end| state.read_step(at, end).unwrap();
        assert!(matches!(step(10, Some(15)), ReadStep::Memory(bytes) if bytes.len() == 5));
        assert!(matches!(step(CHUNK - 1, None), ReadStep::Memory(bytes) if bytes.len() == 1));
        assert!(matches!(step(CHUNK, None), ReadStep::Missing));
        assert!(matches!(step(15, Some(15)), ReadStep::End));
        assert!(matches!(step(20 * CHUNK, None), ReadStep::End));
    }

    #[test]
    fn a_fatal_error_withholds_even_the_bytes_that_are_there() {
        let (mut state, _) = download(1);
        state.fatal_error = Some(SenderFault::WrongDigest.into());
        assert!(state.read_step(0, None).is_err());
    }

    #[test]
    fn a_second_run_starts_only_for_a_distant_reader_that_can_seek() {
        let wait = Arrangement::Wait { has_reached_source: true };
        for (chunk, is_seekable, sources, expected) in [
            (3, true, ORIGIN, wait),
            (4, true, ORIGIN, Arrangement::Start(Stretch::FromOrigin(span(4, 5)))),
            (4, false, ORIGIN, wait),
            (4, true, NOWHERE, wait),
        ] {
            let (mut state, _) = download(1);
            state.is_seekable = is_seekable;
            let reader = state.ticket();
            let at = chunk * CHUNK;
            assert_eq!(
                state.arrangement(reader, at, Some(at + 1), sources).unwrap(),
                expected,
                "chunk {chunk}"
            );
        }
    }

    #[test]
    fn a_new_run_takes_the_peer_for_as_long_as_that_has_the_bytes() {
        let (mut state, _) = download(1);
        let parts = vec![8 * CHUNK..12 * CHUNK, 15 * CHUNK..16 * CHUNK];
        state.supplier = Some(Supplier::new(NodeId(1), Version::new(), state.length, Some(parts)));
        let reader = state.ticket();
        let arrangement =
            state.arrangement(reader, 10 * CHUNK, None, Sources { origin: true, peer: true });
        assert_eq!(arrangement.unwrap(), Arrangement::Start(Stretch::FromPeer(span(10, 12))));
    }

    #[test]
    fn a_failure_is_for_the_readers_that_waited_for_it_once_the_body_has_an_entry() {
        let (mut state, _) = download(1);
        let earlier = state.ticket();
        state.runs[0].phase = Phase::Failed(BodyError::Stalled, state.ticket());
        let later = state.ticket();
        for (is_indexed, reader, fails) in
            [(true, earlier, true), (true, later, false), (false, later, true)]
        {
            state.is_indexed = is_indexed;
            assert_eq!(
                state.arrangement(reader, CHUNK, None, ORIGIN).is_err(),
                fails,
                "{reader:?}"
            );
        }
    }

    #[test]
    fn a_failed_run_is_kept_until_its_readers_have_heard() {
        let (mut state, _) = download(1);
        state.is_indexed = true;
        let earlier = state.ticket();
        state.runs[0].phase = Phase::Failed(BodyError::Stalled, state.ticket());
        let later = state.ticket();
        for (reader, runs) in [(earlier, 1), (later, 0)] {
            state.readers = vec![(reader, CHUNK)];
            state.prune();
            assert_eq!(state.runs.len(), runs);
        }
        assert!(matches!(
            state.arrangement(later, CHUNK, None, NOWHERE),
            Err(BodyError::Cluster(_))
        ));
    }

    #[test]
    fn without_a_disk_a_slow_reader_holds_up_a_fast_one_only_until_the_deadline() {
        use Backpressure::*;
        for (chunks, readers, before_deadline, after_deadline) in [
            (3, &[][..], GoOn, GoOn),
            (4, &[], WaitUntilDeadline, Stop),
            (4, &[0], WaitWithoutDeadline, WaitWithoutDeadline),
            (4, &[0, 2], WaitWithoutDeadline, WaitWithoutDeadline),
            (4, &[0, 4], WaitUntilDeadline, DropOldest),
            (4, &[1], DropOldest, DropOldest),
        ] {
            let (mut state, run) = download(chunks);
            for chunk in readers {
                let reader = state.ticket();
                state.readers.push((reader, chunk * CHUNK));
            }
            assert_eq!(state.backpressure(run, 0, false), before_deadline, "{readers:?}");
            assert_eq!(state.backpressure(run, 0, true), after_deadline, "{readers:?}");
        }
    }

    #[test]
    fn a_run_gives_up_after_three_attempts_in_a_row_that_bring_nothing() {
        let mut failures = Failures::default();
        for (has_progressed, was_peer, pauses, is_last) in [
            (false, false, Some(1), false),
            (true, false, Some(0), false),
            (false, false, Some(1), false),
            (false, true, Some(0), false),
            (false, false, Some(1), false),
            (false, false, Some(2), true),
            (false, false, None, false),
        ] {
            assert_eq!(
                failures.note(has_progressed, was_peer),
                pauses.map(|count| RETRY_PAUSE * count)
            );
            assert_eq!(failures.is_last_attempt(), is_last);
        }
    }
}
