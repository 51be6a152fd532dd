//! Collapsing: while one request waits for the origin's headers, its like wait for that one.

use std::time::Duration;

use dashmap::{DashMap, Entry};
use quick_cache::{DefaultHashBuilder, sync::Cache};
use shoal_policy::{Stamp, cache::Asker};
use shoal_storage::{Key, VariantId};
use tokio::sync::watch;

use super::{CacheRequest, fill::FillOutcome};

/// How long requests for a key go separately after its response could not be shared.
const UNSHAREABLE_FOR: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct LockKey {
    pub(super) key: Key,
    pub(super) variant: VariantId,
    pub(super) authorized: bool,
}

type Board = watch::Receiver<Option<FillOutcome>>;

pub(super) struct CacheLocks {
    /// With the time at which each began.
    open: DashMap<LockKey, (Stamp, Board), DefaultHashBuilder>,
    unshareable: Cache<(Key, Asker), Stamp>,
}

pub(super) enum Role {
    Lead(CacheLock),
    Follow(Board),
}

/// The duty to fetch. If it is dropped, the followers try again.
pub(super) struct CacheLock {
    flights: &'static CacheLocks,
    id: LockKey,
    announce: watch::Sender<Option<FillOutcome>>,
}

impl CacheLocks {
    pub(super) fn new() -> Self {
        Self { open: DashMap::default(), unshareable: Cache::new(16_384) }
    }

    /// A flight that began at or before `outdated` is not joined: what it brings is dead.
    pub(super) fn board(&'static self, id: LockKey, outdated: Stamp, now: Stamp) -> Role {
        match self.open.entry(id) {
            Entry::Occupied(flight) if flight.get().0 > outdated => {
                Role::Follow(flight.get().1.clone())
            }
            slot => {
                let (announce, board) = watch::channel(None);
                slot.insert((now, board));
                Role::Lead(CacheLock { flights: self, id, announce })
            }
        }
    }

    pub(super) fn is_unshareable(&self, ask: &CacheRequest) -> bool {
        let noted = self.unshareable.get(&(ask.key, ask.asker()));
        noted.is_some_and(|at| ask.arrived.since(at) < UNSHAREABLE_FOR)
    }

    pub(super) fn note_unshareable(&self, ask: &CacheRequest, now: Stamp) {
        self.unshareable.insert((ask.key, ask.asker()), now);
    }

    pub(super) fn note_shareable(&self, ask: &CacheRequest) {
        self.unshareable.remove(&(ask.key, ask.asker()));
    }
}

impl CacheLock {
    /// The origin was asked at `requested`, so marks from before then do not outdate this flight.
    pub(super) fn note_request(&self, requested: Stamp) {
        let ours = self.announce.subscribe();
        if let Some(mut flight) = self.flights.open.get_mut(&self.id)
            && flight.1.same_channel(&ours)
        {
            flight.0 = requested;
        }
    }

    pub(super) fn land(self, landing: FillOutcome) {
        let announce = self.announce.clone();
        // First off the board, so that a follower who must try again does not rejoin this flight.
        drop(self);
        announce.send_replace(Some(landing));
    }
}

impl Drop for CacheLock {
    fn drop(&mut self) {
        let ours = self.announce.subscribe();
        self.flights.open.remove_if(&self.id, |_, (_, board)| board.same_channel(&ours));
    }
}

pub(super) async fn landing(mut board: Board) -> Option<FillOutcome> {
    board.wait_for(Option::is_some).await.ok()?.clone()
}
