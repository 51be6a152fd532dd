//! Microbenchmarks of the parts that requests lean on.

use std::{
    collections::BTreeMap,
    hint::black_box,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use shoal_membership::{NodeId, Placed, Slot, Weight, rank};
use shoal_policy::{
    Stamp,
    invalidation::{Fingerprint, Ledger, Limits, LogId, Mark, Selector, Strength, Subject},
};
use shoal_storage::{
    Body, DataDir, Entry, Evictor, Key, Meta, Object, Options, Policy, Size, Store, Stored,
    VariantId,
};

use crate::compare::median;

const BATCHES: u64 = 5;
const BATCH: u64 = 20_000;
/// More than the objects here fill, so that every read finds its pack open.
const OPEN_PACKS: usize = 256;

struct Equal(NodeId);

/// As large as a usual response's record.
struct Padding(Bytes);

pub(super) fn run() -> Result<()> {
    println!("| Operation | Time |\n|---|--:|");
    for size in [3, 30, 300] {
        let nodes: Vec<_> = (0..size).map(|n| Equal(NodeId(n))).collect();
        time(&format!("Ranking {size} nodes for a key"), |n| rank(Slot(n), &nodes).len());
    }
    ledger();
    for policy in [Policy::S3Fifo, Policy::Lru, Policy::Gdsf] {
        let mut evictor = Evictor::new(policy, Size(BATCH));
        time(&format!("Admitting an object and evicting one, {policy}"), |n| {
            evictor.admit(n, Size(1));
            (evictor.bytes() > Size(BATCH)).then(|| evictor.evict())
        });
    }
    index()
}

fn ledger() {
    let limits = Limits { marks: 200_000, age: Duration::from_secs(3600), folds: 1 << 16 };
    let mut ledger = Ledger::new(LogId(1), limits, BTreeMap::new(), Stamp::LONG_AGO, Stamp(2));
    time("Publishing a mark", |n| {
        let selector = Selector::Url { site: "site".into(), target: format!("/purged/{n}") };
        ledger.publish(Mark { selector, strength: Strength::Hard }, Stamp(3 + n))
    });
    time("Checking an entry with a tag against 100,000 marks", |n| {
        ledger.marks().bar(&Subject { site: "site", target: "/kept/file", tags: &[Fingerprint(n)] })
    });
}

fn index() -> Result<()> {
    let temp = tempfile::tempdir()?;
    let dir = DataDir::open(temp.path())?;
    let options =
        Options { disk_size: Size(10 << 30), memory_size: Size(1 << 20), policy: Policy::S3Fifo };
    let store = Store::open_within(&dir, options, OPEN_PACKS)?;
    let meta = Arc::new(Padding(vec![1; 250].into()));
    let body = Body::Bytes(vec![2; 1024].into());
    let entry = Entry { variant: VariantId::default(), meta, body };
    let key = |n: u64| Key(blake3::hash(&n.to_le_bytes()).into());
    let is_on_disk = |n| matches!(store.put(key(n), entry.clone()), Stored::OnDisk);
    time_checked("Writing a 1 KiB object to a pack and the index", is_on_disk)?;
    let is_sound = |object: Option<Arc<Object<Padding>>>| {
        object.is_some_and(|object| {
            object.entries.iter().any(|read| read.body.bytes() == entry.body.bytes())
        })
    };
    time_checked("Reading one of 100,000 through the index", |n| is_sound(store.load(&key(n))))?;
    time_checked("Reading one straight from its pack", |n| is_sound(store.load_if_ready(&key(n))))
}

/// A call that fails is quicker than one that works, so one failure makes the figure worthless.
fn time_checked(what: &str, mut succeeds: impl FnMut(u64) -> bool) -> Result<()> {
    let mut failures = 0;
    time(what, |n| failures += u64::from(!succeeds(n)));
    ensure!(failures == 0, "{what}: {failures} of {} calls failed", BATCHES * BATCH);
    Ok(())
}

/// Prints the median over several batches. Each call gets the next number.
fn time<T>(what: &str, mut operation: impl FnMut(u64) -> T) {
    let batch = |batch| {
        let began = Instant::now();
        (batch * BATCH..(batch + 1) * BATCH).for_each(|n| drop(black_box(operation(black_box(n)))));
        began.elapsed().as_secs_f64() / BATCH as f64
    };
    println!("| {what} | {:.2?} |", Duration::from_secs_f64(median((0..BATCHES).map(batch))));
}

impl Placed for Equal {
    fn id(&self) -> NodeId {
        self.0
    }

    fn weight(&self) -> Weight {
        Weight::new(1)
    }

    fn zone(&self) -> Option<&str> {
        None
    }
}

impl Meta for Padding {
    fn encode(&self) -> Bytes {
        self.0.clone()
    }

    fn decode(bytes: Bytes) -> Option<Self> {
        Some(Self(bytes))
    }

    fn weight(&self) -> usize {
        self.0.len()
    }

    fn requested_at(&self) -> impl Ord {}
}
