//! The store's own thread: recovery after a start, and then the chores.

use std::{
    collections::HashMap,
    fs, io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use rocksdb::WriteBatch;
use tracing::{info, warn};

use crate::{
    BodyId, Error, Meta, Size,
    codec::{self, BodyRow, ChunkRow, ObjectRow},
    disk::Disk,
    index::{self, Found},
    recency,
    tiers::Tiers,
};

/// Dropping it stops the thread, and waits for it.
pub(crate) struct Upkeep {
    stop: Arc<AtomicBool>,
    thread: Option<JoinHandle<()>>,
}

struct UpkeepThread<M> {
    tiers: Arc<Tiers<M>>,
    stop: Arc<AtomicBool>,
}

impl Upkeep {
    pub(crate) fn start<M: Meta>(
        tiers: Arc<Tiers<M>>,
        found: Found,
        interval: Duration,
    ) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let keeper = UpkeepThread { tiers, stop: stop.clone() };
        let (begun, wait) = mpsc::sync_channel::<()>(0);
        let thread = thread::Builder::new().name("store-upkeep".into()).spawn(move || {
            keeper.recover(found, begun);
            while !keeper.stop.load(Relaxed) {
                keeper.tiers.popularity.lock().age(interval);
                keeper.chores();
                thread::park_timeout(interval);
            }
        })?;
        let _ = wait.recv();
        Ok(Self { stop, thread: Some(thread) })
    }
}

impl Drop for Upkeep {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
        if let Some(thread) = self.thread.take() {
            thread.thread().unpark();
            let _ = thread.join();
        }
    }
}

impl<M: Meta> UpkeepThread<M> {
    /// `writers` keeps all writers out. It is dropped once they may go on.
    fn recover(&self, found: Found, writers: impl Sized) {
        let disk = &self.tiers.disk;
        let recounted = if found == Found::Damaged { recount_references(disk) } else { Ok(()) };
        let result = recounted.and_then(|()| self.take_stock(writers));
        match disk.watch_read(result.and_then(|()| disk.blobs.delete_orphans())) {
            Ok(orphans) => {
                if orphans > 0 {
                    warn!(files = orphans, "deleted body files that the index does not know");
                }
                if !self.stop.load(Relaxed) {
                    recency::restore(disk);
                    disk.packs.end_count();
                    disk.condition.recovered.store(true, Relaxed);
                    let objects = disk.evictor.lock().objects();
                    info!(objects, bytes = disk.used(), "the disk cache is recovered");
                }
            }
            Err(error) => {
                warn!(%error, "could not recover the disk cache; will try again");
                disk.condition.failing.store(true, Relaxed);
            }
        }
    }

    /// Rebuilds the accounts and the evictor from a snapshot. Later writes count themselves.
    fn take_stock(&self, writers: impl Sized) -> Result<(), Error> {
        let disk = &self.tiers.disk;
        let db = disk.index.db()?;
        let snapshot = db.snapshot();
        disk.rows.reset();
        disk.blobs.used.reset();
        disk.packs.begin_count();
        drop(writers);

        let rows = |prefix| snapshot.raw_iterator_opt(index::within(prefix));
        index::walk(rows(codec::BODIES), b"", |key, value| {
            match codec::parse_body_key(key) {
                Some((id, None)) => {
                    disk.blobs.used.add_body();
                    if codec::decode::<BodyRow>(value).is_ok_and(|row| row.refs == 0) {
                        disk.blobs.suspect_unused(id);
                    }
                }
                _ => {
                    let length = codec::decode::<ChunkRow>(value).map_or(0, |row| row.length);
                    disk.blobs.used.add_chunk(length);
                }
            }
            !self.stop.load(Relaxed)
        })?;
        index::walk(rows(codec::OBJECTS), b"", |key, value| {
            if let Some(key) = codec::parse_object_key(key) {
                let row: ObjectRow = codec::decode(value).unwrap_or_default();
                disk.rows.add(row.charge());
                disk.packs.count(&key, &row);
                disk.evictor.lock().restore(key, Size(row.size()));
            }
            !self.stop.load(Relaxed)
        })
    }

    fn chores(&self) {
        let disk = &self.tiers.disk;
        let condition = &self.tiers.disk.condition;
        let in_trouble = condition.failing.load(Relaxed) || condition.corrupt.load(Relaxed);
        if in_trouble && disk_works(disk) {
            self.reopen();
        }
        self.tiers.count_uses();
        self.tiers.end_copies();
        // These fail only with the disk, and are tried again in the next round.
        let _ = disk.writing(|| disk.blobs.reap());
        if condition.recovered.load(Relaxed) {
            self.tiers.delete_unused_packs();
            disk.index.reserve.refill(Size(disk.budget.disk_size));
            disk.measure();
            let _ = self.tiers.make_room(0);
        }
    }

    fn reopen(&self) {
        let disk = &self.tiers.disk;
        let condition = &self.tiers.disk.condition;
        let writers = self.tiers.lock_all();
        let suspected =
            if condition.corrupt.load(Relaxed) { Found::Damaged } else { Found::Intact };
        if suspected == Found::Damaged {
            // Counted first, so that no row which comes back is read before that is known.
            condition.repairs.add(1);
        }
        match disk.index.reopen(suspected) {
            Ok(found) => {
                condition.repairs.add((found != suspected).into());
                condition.corrupt.store(false, Relaxed);
                condition.failing.store(false, Relaxed);
                info!("the disk takes writes again");
                if found == Found::Damaged || !condition.recovered.load(Relaxed) {
                    condition.recovered.store(false, Relaxed);
                    self.recover(found, writers);
                }
            }
            Err(error) => warn!(%error, "cannot reopen the index; will try again"),
        }
    }
}

/// Whether reopening the index, which holds up all writers, is likely to succeed.
fn disk_works(disk: &Disk) -> bool {
    if disk.index.anchor.check().is_err() || !disk.index.has_room_to_open() {
        return false;
    }
    let path = disk.root.join("probe");
    let written = fs::write(&path, vec![1; 64 << 10]);
    let _ = fs::remove_file(&path);
    written.is_ok()
}

/// After a repair, makes the bodies' rows agree with the objects that are left.
fn recount_references(disk: &Disk) -> Result<(), Error> {
    let mut refs: HashMap<BodyId, u32> = HashMap::new();
    disk.index.scan(codec::OBJECTS, b"", |_, value| {
        for id in codec::decode::<ObjectRow>(value).unwrap_or_default().files() {
            *refs.entry(id).or_default() += 1;
        }
        true
    })?;
    let mut bodies = Vec::new();
    let mut strays = WriteBatch::default();
    disk.index.scan(codec::BODIES, b"", |key, _| {
        match codec::parse_body_key(key) {
            Some((id, None)) => bodies.push(id),
            Some((id, Some(_))) if bodies.last() == Some(&id) => {}
            _ => strays.delete(key),
        }
        true
    })?;
    disk.index.write(strays)?;
    let unused = bodies.iter().filter(|id| !refs.contains_key(id)).count();
    warn!(bodies_dropped = unused, "repaired the index; objects in its damaged parts are dropped");
    bodies.iter().try_for_each(|id| disk.blobs.set_refs(*id, refs.get(id).copied().unwrap_or(0)))
}
