//! From lines to events: objects get numbers, and lines that are a little out of order are sorted.

use std::{collections::VecDeque, ops::Range, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use hashbrown::HashTable;
use shoal_policy::{Stamp, crowd::ClientId};
use xxhash_rust::xxh3::xxh3_64;

use super::{Record, Summary, scan};

/// A line is put back in its place if that is within so many lines.
const SORTED: usize = 8192;
const BATCH: usize = 256;
/// Added to every time, since the first stamps have meanings of their own.
const EPOCH: Duration = Duration::from_secs(7 * 24 * 3600);

/// Objects are numbered from 0 as they appear.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ObjectId(pub(crate) u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    Read,
    Write,
    Delete,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Event {
    pub(crate) time: Stamp,
    /// The object's: what its first read since any write had.
    pub(crate) size: u64,
    /// Without clients in the trace, each request has its own.
    pub(crate) client: ClientId,
    pub(crate) object: ObjectId,
    pub(crate) op: Op,
}

#[derive(Default)]
pub(crate) struct Catalog {
    /// By the hash of the name, which for a billion names still has hardly a collision.
    index: HashTable<Listed>,
    names: String,
    ends: Vec<usize>,
}

struct Listed {
    hash: u64,
    id: ObjectId,
    size: u64,
}

/// Lines whose objects have no numbers yet.
#[derive(Default)]
struct Batch {
    lines: Vec<Line>,
    names: String,
    /// In the whole trace so far.
    reads: u64,
}

struct Line {
    event: Event,
    hash: u64,
    name: Range<usize>,
}

#[derive(Default)]
struct Sorter {
    waiting: VecDeque<Event>,
    /// The time of the last event that has left.
    latest: Stamp,
    late: u64,
}

/// A whole trace in memory, for work that takes several passes.
pub(crate) struct Trace {
    pub(crate) catalog: Catalog,
    pub(crate) events: Vec<Event>,
    pub(crate) summary: Summary,
}

impl ObjectId {
    pub(crate) fn index(self) -> usize {
        self.0 as usize
    }
}

impl Event {
    pub(crate) fn read(since_start: Duration, object: ObjectId, size: u64) -> Self {
        let time = Stamp(0) + EPOCH + since_start;
        Self { time, size, client: ClientId(time.0), object, op: Op::Read }
    }

    /// As the trace has it.
    pub(crate) fn since_1970(time: Stamp) -> Duration {
        time.since(Stamp(0) + EPOCH)
    }
}

impl Catalog {
    pub(crate) fn read(
        &mut self,
        path: &Path,
        mut visit: impl FnMut(&Self, Event),
    ) -> Result<Summary> {
        let mut batch = Batch::default();
        let mut sorter = Sorter::default();
        let mut ignored = 0;
        let mut pass_on = |catalog: &mut Self, batch: &mut Batch, kept| -> Result<()> {
            catalog.number(batch, |event| sorter.insert(event))?;
            sorter.take_beyond(kept).for_each(|event| visit(catalog, event));
            Ok(())
        };
        let summary = scan(path, |record| {
            ignored += u64::from(!batch.add(record));
            if batch.lines.len() < BATCH { Ok(()) } else { pass_on(self, &mut batch, SORTED) }
        })?;
        pass_on(self, &mut batch, 0)?;
        ensure!(
            batch.reads > 0,
            "{} has no GET with status 200 and a size above 0",
            path.display()
        );
        Ok(Summary { ignored, late: sorter.late, ..summary })
    }

    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn name(&self, id: ObjectId) -> &str {
        let start = id.index().checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.names[start..self.ends[id.index()]]
    }

    /// Empties the batch.
    fn number(&mut self, batch: &mut Batch, mut visit: impl FnMut(Event)) -> Result<()> {
        // In a loop this short, the processor waits for many cache misses at once.
        for &Line { hash, .. } in &batch.lines {
            std::hint::black_box(self.index.find(hash, |listed| listed.hash == hash));
        }
        for Line { event, hash, name } in batch.lines.drain(..) {
            let next =
                ObjectId(self.ends.len().try_into().ok().context("it has over 4 billion objects")?);
            let listed = self
                .index
                .entry(hash, |listed| listed.hash == hash, |listed| listed.hash)
                .or_insert_with(|| {
                    self.names.push_str(&batch.names[name]);
                    self.ends.push(self.names.len());
                    Listed { hash, id: next, size: 0 }
                });
            let listed = listed.into_mut();
            if event.op != Op::Read || listed.size == 0 {
                listed.size = event.size;
            }
            visit(Event { size: listed.size, object: listed.id, ..event });
        }
        batch.names.clear();
        Ok(())
    }
}

impl Batch {
    /// False if the record is of no concern to a cache.
    fn add(&mut self, record: &Record<'_>) -> bool {
        let is = |method: &str| record.method.eq_ignore_ascii_case(method);
        let (op, size) = match record.status {
            200 if record.bytes > 0 && is("GET") => (Op::Read, record.bytes),
            200..400 if is("DELETE") => (Op::Delete, 0),
            200..400 if is("PUT") || is("POST") || is("PATCH") => (Op::Write, 0),
            _ => return false,
        };
        self.reads += u64::from(op == Op::Read);
        let client = ClientId(if record.client.is_empty() {
            self.reads
        } else {
            xxh3_64(record.client.as_bytes())
        });
        let event = Event { time: record.time + EPOCH, size, client, object: ObjectId(0), op };
        let name = self.names.len()..self.names.len() + record.key.len();
        self.names.push_str(&record.key);
        self.lines.push(Line { event, hash: xxh3_64(record.key.as_bytes()), name });
        true
    }
}

impl Sorter {
    fn insert(&mut self, mut event: Event) {
        self.late += u64::from(event.time < self.latest);
        event.time = event.time.max(self.latest);
        match self.waiting.back() {
            Some(last) if last.time > event.time => {
                let place = self.waiting.partition_point(|other| other.time <= event.time);
                self.waiting.insert(place, event);
            }
            _ => self.waiting.push_back(event),
        }
    }

    /// The earliest events, which leaves so many.
    fn take_beyond(&mut self, kept: usize) -> impl Iterator<Item = Event> {
        let count = self.waiting.len().saturating_sub(kept);
        self.latest = count.checked_sub(1).map_or(self.latest, |last| self.waiting[last].time);
        self.waiting.drain(..count)
    }
}

impl Trace {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let mut catalog = Catalog::default();
        let mut events = Vec::new();
        let summary = catalog.read(path, |_, event| events.push(event))?;
        Ok(Self { catalog, events, summary })
    }

    /// Each object's largest size.
    pub(crate) fn sizes(&self) -> Vec<u64> {
        let mut sizes = vec![0; self.catalog.len()];
        self.events.iter().for_each(|event| {
            sizes[event.object.index()] = event.size.max(sizes[event.object.index()])
        });
        sizes
    }
}
