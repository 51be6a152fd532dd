//! The cache lock: while one request waits for the origin's headers, its like wait for that one.
//!
//! The lock ends with the headers. From then on the body is a download, which any request can read.
//! Nothing here does I/O or reads a clock.

use std::time::Duration;

use dashmap::{DashMap, Entry};
use quick_cache::{DefaultHashBuilder, sync::Cache};
use shoal_policy::{Stamp, cache::Requester};
use shoal_storage::{Key, VariantId};
use tokio::sync::watch;

use super::fill::FillOutcome;
use crate::model::CacheRequest;

/// How long requests for a key go separately after its response could not be shared.
const UNSHAREABLE_FOR: Duration = Duration::from_secs(10);
/// How long a key's ranges are fetched just as they are asked for, after one could not be stored.
const EXACT_RANGES_FOR: Duration = Duration::from_secs(60);
const REMEMBERED_KEYS: usize = 16_384;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct LockKey {
    pub(super) key: Key,
    pub(super) variant: VariantId,
    pub(super) authorized: bool,
    /// A `HEAD` brings no body, so no other request should wait for one.
    pub(super) is_head: bool,
    /// For those who try again after a failure that may have been personal.
    pub(super) is_among_anonymous: bool,
}

pub(super) struct CacheLocks {
    held: DashMap<LockKey, HeldLock, DefaultHashBuilder>,
    /// When a response last could not be shared. Varnish calls this hit-for-miss.
    unshareable: Cache<(Key, Requester), Stamp>,
    /// When a range last could not be stored.
    unstored_ranges: Cache<(Key, Requester), Stamp>,
}

struct HeldLock {
    /// The origin was asked no earlier than this.
    since: Stamp,
    outcome: watch::Receiver<Option<FillOutcome>>,
}

pub(super) enum Role {
    Lead(CacheLock),
    Follow(Follower),
}

/// The duty to fetch. If it is dropped, the followers try again.
pub(super) struct CacheLock {
    locks: &'static CacheLocks,
    key: LockKey,
    outcome: watch::Sender<Option<FillOutcome>>,
}

pub(super) struct Follower {
    /// When the fill that it follows began.
    pub(super) since: Stamp,
    outcome: watch::Receiver<Option<FillOutcome>>,
}

impl CacheLocks {
    pub(super) fn new() -> Self {
        Self {
            held: DashMap::default(),
            unshareable: Cache::new(REMEMBERED_KEYS),
            unstored_ranges: Cache::new(REMEMBERED_KEYS),
        }
    }

    /// A fill that began at or before `outdated` is not followed, as when what it brings is purged.
    /// The new leader takes over the lock, and the old one keeps the followers that it has.
    pub(super) fn acquire(&'static self, key: LockKey, outdated: Stamp, now: Stamp) -> Role {
        match self.held.entry(key) {
            Entry::Occupied(held) if held.get().since > outdated => {
                let HeldLock { since, outcome } = held.get();
                Role::Follow(Follower { since: *since, outcome: outcome.clone() })
            }
            slot => {
                let (sender, receiver) = watch::channel(None);
                slot.insert(HeldLock { since: now, outcome: receiver });
                Role::Lead(CacheLock { locks: self, key, outcome: sender })
            }
        }
    }

    pub(super) fn is_unshareable(&self, request: &CacheRequest) -> bool {
        let noted = self.unshareable.get(&(request.key, request.requester()));
        noted.is_some_and(|at| request.arrived.since(at) < UNSHAREABLE_FOR)
    }

    pub(super) fn note_unshareable(&self, request: &CacheRequest, now: Stamp) {
        self.unshareable.insert((request.key, request.requester()), now);
    }

    pub(super) fn note_shareable(&self, request: &CacheRequest) {
        self.unshareable.remove(&(request.key, request.requester()));
        self.unstored_ranges.remove(&(request.key, request.requester()));
    }

    /// If so, fetching whole chunks around a client's range would be a waste.
    pub(super) fn has_unstored_ranges(&self, request: &CacheRequest) -> bool {
        let noted = self.unstored_ranges.get(&(request.key, request.requester()));
        noted.is_some_and(|at| request.arrived.since(at) < EXACT_RANGES_FOR)
    }

    pub(super) fn note_unstored_range(&self, request: &CacheRequest, now: Stamp) {
        self.unstored_ranges.insert((request.key, request.requester()), now);
    }
}

impl CacheLock {
    /// The origin was asked at `requested`, so marks from before then do not outdate this fill.
    pub(super) fn note_request(&self, requested: Stamp) {
        if let Some(mut held) = self.locks.held.get_mut(&self.key)
            && self.owns(&held)
        {
            held.since = requested;
        }
    }

    pub(super) fn has_followers(&self) -> bool {
        // The table has one, unless a later leader has taken the lock over.
        let is_listed = self.locks.held.get(&self.key).is_some_and(|held| self.owns(&held));
        self.outcome.receiver_count() > usize::from(is_listed)
    }

    pub(super) fn release(self, outcome: FillOutcome) {
        let sender = self.outcome.clone();
        // The lock goes first. Otherwise a follower who must try again could follow this fill again.
        drop(self);
        sender.send_replace(Some(outcome));
    }

    fn owns(&self, held: &HeldLock) -> bool {
        held.outcome.same_channel(&self.outcome.subscribe())
    }
}

impl Drop for CacheLock {
    fn drop(&mut self) {
        self.locks.held.remove_if(&self.key, |_, held| self.owns(held));
    }
}

impl Follower {
    /// `None` if the leader has given up.
    pub(super) async fn outcome(mut self) -> Option<FillOutcome> {
        self.outcome.wait_for(Option::is_some).await.ok()?.clone()
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    const KEY: LockKey = LockKey {
        key: Key([1; 32]),
        variant: VariantId([0; 16]),
        authorized: false,
        is_head: false,
        is_among_anonymous: false,
    };

    fn locks() -> &'static CacheLocks {
        Box::leak(Box::new(CacheLocks::new()))
    }

    #[track_caller]
    fn lead(role: Role) -> CacheLock {
        let Role::Lead(lock) = role else { panic!("it follows") };
        lock
    }

    #[track_caller]
    fn follow(role: Role) -> Follower {
        let Role::Follow(follower) = role else { panic!("it leads") };
        follower
    }

    #[test]
    fn a_request_follows_only_a_fill_of_its_kind_that_began_after_the_last_purge() {
        for (key, purged, follows) in [
            (KEY, Stamp::NEVER, true),
            (KEY, Stamp(9), true),
            (KEY, Stamp(10), false),
            (LockKey { key: Key([2; 32]), ..KEY }, Stamp::NEVER, false),
            (LockKey { variant: VariantId([1; 16]), ..KEY }, Stamp::NEVER, false),
            (LockKey { authorized: true, ..KEY }, Stamp::NEVER, false),
            (LockKey { is_head: true, ..KEY }, Stamp::NEVER, false),
        ] {
            let locks = locks();
            let _first = lead(locks.acquire(KEY, Stamp::NEVER, Stamp(10)));
            assert_eq!(matches!(locks.acquire(key, purged, Stamp(20)), Role::Follow(_)), follows);
        }
    }

    #[test]
    fn followers_hear_the_outcome_and_the_next_request_leads() {
        let locks = locks();
        let lock = lead(locks.acquire(KEY, Stamp::NEVER, Stamp(10)));
        assert!(!lock.has_followers());
        let follower = follow(locks.acquire(KEY, Stamp::NEVER, Stamp(11)));
        assert!(lock.has_followers());

        lock.release(FillOutcome::Unshareable);

        assert!(matches!(follower.outcome().now_or_never(), Some(Some(FillOutcome::Unshareable))));
        lead(locks.acquire(KEY, Stamp::NEVER, Stamp(12)));
    }

    #[test]
    fn a_leader_that_gives_up_frees_its_followers() {
        let locks = locks();
        let lock = lead(locks.acquire(KEY, Stamp::NEVER, Stamp(10)));
        let follower = follow(locks.acquire(KEY, Stamp::NEVER, Stamp(11)));

        drop(lock);

        assert!(matches!(follower.outcome().now_or_never(), Some(None)));
    }

    #[test]
    fn an_outdated_leader_does_not_touch_the_lock_of_its_successor() {
        let locks = locks();
        let outdated = lead(locks.acquire(KEY, Stamp::NEVER, Stamp(10)));
        let _successor = lead(locks.acquire(KEY, Stamp(15), Stamp(20)));

        outdated.note_request(Stamp(11));
        outdated.release(FillOutcome::Unshareable);

        let follower = follow(locks.acquire(KEY, Stamp(15), Stamp(21)));
        assert!(follower.outcome().now_or_never().is_none());
    }

    #[test]
    fn a_purge_before_the_origin_was_asked_does_not_outdate_the_fill() {
        let locks = locks();
        let lock = lead(locks.acquire(KEY, Stamp::NEVER, Stamp(10)));

        lock.note_request(Stamp(16));

        follow(locks.acquire(KEY, Stamp(15), Stamp(20)));
    }
}
