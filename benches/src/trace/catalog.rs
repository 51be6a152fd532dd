//! From lines to events: objects get numbers, and lines that are a little out of order are sorted.

use std::{collections::VecDeque, path::Path, time::Duration};

use anyhow::{Context, Result, ensure};
use hashbrown::HashTable;
use shoal_policy::{Stamp, crowd::ClientId};
use xxhash_rust::xxh3::xxh3_64;

use super::{Record, Summary, scan};

/// A line is put back in its place if that is within so many lines.
const SORTED: usize = 8192;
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
        let (mut waiting, mut latest) = (VecDeque::<Event>::new(), Stamp::NEVER);
        let (mut seen, mut ignored, mut late, mut reads) = (0, 0, 0, 0u64);
        let summary = scan(path, |record| {
            seen += 1;
            let Some(mut event) = self.event(record, seen)? else {
                ignored += 1;
                return Ok(());
            };
            reads += u64::from(event.op == Op::Read);
            late += u64::from(event.time < latest);
            event.time = event.time.max(latest);
            match waiting.back() {
                Some(last) if last.time > event.time => {
                    waiting
                        .insert(waiting.partition_point(|other| other.time <= event.time), event);
                }
                _ => waiting.push_back(event),
            }
            if waiting.len() > SORTED
                && let Some(event) = waiting.pop_front()
            {
                latest = event.time;
                visit(self, event);
            }
            Ok(())
        })?;
        waiting.into_iter().for_each(|event| visit(self, event));
        ensure!(reads > 0, "{} has no GET with status 200 and a size above 0", path.display());
        Ok(Summary { ignored, late, ..summary })
    }

    pub(crate) fn len(&self) -> usize {
        self.ends.len()
    }

    pub(crate) fn name(&self, id: ObjectId) -> &str {
        let start = id.index().checked_sub(1).map_or(0, |before| self.ends[before]);
        &self.names[start..self.ends[id.index()]]
    }

    fn event(&mut self, record: &Record<'_>, line: u64) -> Result<Option<Event>> {
        let is = |method: &str| record.method.eq_ignore_ascii_case(method);
        let op = match record.status {
            200 if record.bytes > 0 && is("GET") => Op::Read,
            200..400 if is("DELETE") => Op::Delete,
            200..400 if is("PUT") || is("POST") || is("PATCH") => Op::Write,
            _ => return Ok(None),
        };
        let hash = xxh3_64(record.key.as_bytes());
        let next =
            ObjectId(self.ends.len().try_into().ok().context("it has over 4 billion objects")?);
        let listed =
            self.index.entry(hash, |it| it.hash == hash, |it| it.hash).or_insert_with(|| {
                self.names.push_str(&record.key);
                self.ends.push(self.names.len());
                Listed { hash, id: next, size: 0 }
            });
        let listed = listed.into_mut();
        listed.size = match (op, listed.size) {
            (Op::Read, 0) => record.bytes,
            (Op::Read, size) => size,
            _ => 0,
        };
        let client = ClientId(if record.client.is_empty() {
            line
        } else {
            xxh3_64(record.client.as_bytes())
        });
        Ok(Some(Event {
            time: record.time + EPOCH,
            size: listed.size,
            client,
            object: listed.id,
            op,
        }))
    }
}

impl Trace {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        let (mut catalog, mut events) = (Catalog::default(), Vec::new());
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
