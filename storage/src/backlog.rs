//! New small objects that are in memory, and will be on disk within moments.
//!
//! Handing each to a thread and writing it alone would cost more than fetching it did.

use std::{
    collections::HashMap,
    io,
    sync::{Arc, atomic::Ordering::Relaxed},
    thread::{self, JoinHandle},
    time::Duration,
};

use parking_lot::{Condvar, Mutex, MutexGuard};
use quick_cache::DefaultHashBuilder;

use crate::{Key, Meta, codec::ObjectRow, disk::Disk, tiers::Tiers};

/// How long rows wait for company. A crash loses those that are waiting.
const GATHERING: Duration = Duration::from_millis(4);
const MOST_BYTES: u64 = 4 << 20;

#[derive(Default)]
pub(crate) struct Backlog {
    state: Mutex<State>,
    has_work: Condvar,
    writing: Mutex<()>,
}

#[derive(Default)]
struct State {
    /// A row stays until it has been written, so that its key is always either here or on disk.
    rows: HashMap<Key, ObjectRow, DefaultHashBuilder>,
    bytes: u64,
    is_closed: bool,
}

/// The thread that writes the backlog. Dropping it waits until that is empty.
pub(crate) struct WriteBehind<M> {
    tiers: Arc<Tiers<M>>,
    thread: Option<JoinHandle<()>>,
}

impl Backlog {
    /// False if the disk is not keeping up.
    pub(crate) fn add(&self, key: Key, row: ObjectRow, disk: &Disk) -> bool {
        let mut state = self.state.lock();
        let bytes = state.bytes + row.charge();
        if state.is_closed || bytes > MOST_BYTES.min(disk.budget.current() / 200) {
            return false;
        }
        if state.rows.is_empty() {
            self.has_work.notify_one();
        }
        state.bytes = bytes;
        state.rows.insert(key, row);
        true
    }

    pub(crate) fn contains(&self, key: &Key) -> bool {
        self.state.lock().rows.contains_key(key)
    }

    /// Writes all that is waiting. Nothing more is written while the guard lives. Blocks.
    pub(crate) fn write(&self, disk: &Disk) -> MutexGuard<'_, ()> {
        let turn = self.writing.lock();
        let (rows, bytes) = {
            let State { rows, bytes, .. } = &*self.state.lock();
            (rows.iter().map(|(key, row)| (*key, row.clone())).collect::<Vec<_>>(), *bytes)
        };
        if !rows.is_empty() {
            let keys: Vec<_> = rows.iter().map(|(key, _)| *key).collect();
            // What the disk refuses lasts while the memory tier keeps it.
            if disk.insert_all(rows).is_err() {
                disk.condition.has_unwritten.store(true, Relaxed);
            }
            let mut state = self.state.lock();
            keys.iter().for_each(|key| drop(state.rows.remove(key)));
            state.bytes -= bytes;
        }
        turn
    }

    /// The size of the next batch, or `None` once there will be none.
    fn gather(&self) -> Option<u64> {
        let mut state = self.state.lock();
        self.has_work.wait_while(&mut state, |state| state.rows.is_empty() && !state.is_closed);
        if state.rows.is_empty() {
            return None;
        }
        MutexGuard::unlocked(&mut state, || thread::sleep(GATHERING));
        Some(state.bytes)
    }
}

impl<M: Meta> WriteBehind<M> {
    pub(crate) fn start(tiers: Arc<Tiers<M>>) -> io::Result<Self> {
        let shared = tiers.clone();
        let thread = thread::Builder::new().name("store-backlog".into()).spawn(move || {
            while let Some(bytes) = shared.backlog.gather() {
                // Without room the rows still fit the margin, and the next writer makes up for it.
                let _ = shared.make_room(bytes);
                drop(shared.backlog.write(&shared.disk));
            }
        })?;
        Ok(Self { tiers, thread: Some(thread) })
    }
}

impl<M> Drop for WriteBehind<M> {
    fn drop(&mut self) {
        self.tiers.backlog.state.lock().is_closed = true;
        self.tiers.backlog.has_work.notify_one();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}
