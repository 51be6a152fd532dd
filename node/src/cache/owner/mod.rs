//! Answering a request on this node, whatever its view of placement.
//!
//! ```text
//! look up ──usable──▶ respond
//!    └─▶ acquire the lock ──follow──▶ the leader's outcome, if that suits ──▶ respond
//!              └─lead─▶ fill: a peer's cache, then the origin ──▶ respond
//! ```
//!
//! If the fill fails or is late, a stale entry may stand in, and the fill goes on without the request.
//! A step that returns `None` has no answer, and the next round begins with a new look-up.

mod responses;
mod rounds;
mod stand_in;

use std::{ops::ControlFlow, sync::Arc, time::Duration};

use http::{Method, StatusCode, header};
use rounds::{BestEntry, Rounds, Step};
use shoal_policy::cache::{Failure, SetCookie, Vary};

use super::{
    Cache,
    candidate::Candidate,
    fill::{Fill, FillOutcome, Filled},
    lock::{CacheLock, Follower, LockKey, Role},
    lookup::Lookup,
};
use crate::{
    base::metrics::Tier,
    message::{
        body_error::BodyError,
        cache_status::{Fate, ForwardReason, Outcome},
        error::HttpError,
        interim::InterimSender,
    },
    model::{CacheRequest, CacheResponse},
};

/// A refresh that has had no answer for so long is no longer followed. Otherwise one lost request
/// would keep a stale entry in use until `response_timeout`. A miss is followed for as long as it
/// takes, since a second fetch would bring the whole body again.
const MAX_REFRESH: Duration = Duration::from_secs(10);

struct Owner {
    cache: &'static Cache,
    request: Arc<CacheRequest>,
    rounds: Rounds,
    /// What the key's responses vary by, as far as that is known.
    vary: Vary,
    /// Why the last look-up was no hit.
    reason: ForwardReason,
    /// Why a body could last not be read.
    body_error: Option<Box<BodyError>>,
}

impl Cache {
    /// Answers from this node's cache, from a peer's, or from the origin. It is never passed on.
    pub(crate) async fn get_here(&'static self, request: Arc<CacheRequest>) -> CacheResponse {
        let is_alone = self.locks.is_unshareable(&request) || request.directives.no_store;
        let mut owner = Owner {
            cache: self,
            rounds: Rounds::new(is_alone, request.directives.only_if_cached),
            request,
            vary: Vary::default(),
            reason: ForwardReason::UriMiss,
            body_error: None,
        };
        while owner.rounds.begin_next() {
            if let Some(response) = owner.round().await {
                return response;
            }
        }
        let cause = owner.body_error.as_ref().map(ToString::to_string).unwrap_or_default();
        let error =
            HttpError::new(StatusCode::BAD_GATEWAY, format!("cannot get the body: {cause}"));
        CacheResponse::error(error, owner.forwarded(None, Fate::Unreadable))
    }
}

impl Owner {
    async fn round(&mut self) -> Option<CacheResponse> {
        let (lookup, best) = self.look_up().await;
        let step = self.rounds.step(best.as_ref().map(|best| BestEntry {
            usable: best.usable,
            may_collapse: best.may_collapse(&self.request),
        }));
        match step {
            Step::Serve | Step::ServeAndRevalidate => {
                let best = best?;
                if step == Step::ServeAndRevalidate {
                    self.revalidate_in_background(&best);
                }
                lookup.touch();
                self.hit(&best, lookup.read_from_disk).await
            }
            Step::RefuseAsNotCached => {
                let error = HttpError::new(StatusCode::GATEWAY_TIMEOUT, "it is not in the cache");
                Some(CacheResponse::error(error, Outcome::NotCached))
            }
            Step::FetchAlone => Box::pin(self.lead(None, best)).await,
            Step::AcquireLock => {
                match self.acquire_lock(self.request.method == Method::HEAD, best.as_ref()) {
                    Role::Lead(lock) => Box::pin(self.lead(Some(lock), best)).await,
                    Role::Follow(follower) => Box::pin(self.follow(follower, best)).await,
                }
            }
        }
    }

    async fn look_up(&mut self) -> (Lookup, Option<Candidate>) {
        let cache = self.cache;
        let mut lookup = cache.look_up(self.request.key).await;
        let mut best = cache.best_of(&lookup, &self.request);
        if let Some(doubtful) = best.as_ref().ok().filter(|best| best.is_doubtful()) {
            // A catch-up usually lifts the doubt sooner than the origin would.
            cache.invalidator.catch_up_for(doubtful.cached.record.requested).await;
            lookup = cache.look_up(self.request.key).await;
            best = cache.best_of(&lookup, &self.request);
        }
        if let Some(any) = lookup.all().last() {
            self.vary = any.record.vary.clone();
        }
        self.reason = best.as_ref().map_or_else(|reason| *reason, Candidate::forward_reason);
        (
            lookup,
            best.ok().filter(|best| !self.rounds.has_given_up_on(best.cached.record.version())),
        )
    }

    fn acquire_lock(&self, is_head: bool, stale: Option<&Candidate>) -> Role {
        let request = &self.request;
        let key = LockKey {
            key: request.key,
            variant: request.variant(&self.vary),
            authorized: request.requester().authorized,
            is_head,
            is_among_anonymous: self.rounds.is_among_anonymous,
        };
        let bar = self.cache.invalidator.bar_for(request, &[]);
        let now = self.cache.clock.now();
        let mut outdated = bar.hard.max(bar.soft);
        if stale.is_some_and(|stale| stale.covers(Failure::Unreachable, request, now)) {
            outdated = outdated.max(now - MAX_REFRESH.max(request.rules.stale_after));
        }
        self.cache.locks.acquire(key, outdated, now)
    }

    /// The fill is a task of its own, so it goes on if this request's client hangs up.
    ///
    /// A stop waits for the requests that wait for it, and not for the fill itself, which may hang.
    fn spawn_fill(
        &self,
        request: Arc<CacheRequest>,
        lock: Option<CacheLock>,
        stale: Option<Candidate>,
    ) -> tokio::task::JoinHandle<Filled> {
        let cache = self.cache;
        let may_look = !self.rounds.is_only_origin_left() && !cache.locks.is_unshareable(&request);
        tokio::spawn(Fill::new(cache, request, lock, stale).run(may_look))
    }

    fn revalidate_in_background(&self, stale: &Candidate) {
        let is_head = stale.cached.record.is_head_only;
        let Role::Lead(lock) = self.acquire_lock(is_head, Some(stale)) else { return };
        let mut request = CacheRequest::clone(&self.request);
        request.headers.remove(header::RANGE);
        request.interim = InterimSender::default();
        if request.method == Method::HEAD && !is_head {
            request.method = Method::GET;
        }
        self.spawn_fill(request.into(), Some(lock), Some(stale.clone()));
    }

    async fn lead(
        &mut self,
        lock: Option<CacheLock>,
        stale: Option<Candidate>,
    ) -> Option<CacheResponse> {
        let began = self.cache.clock.now();
        let fill = self.spawn_fill(self.request.clone(), lock, stale.clone());
        let filled = match self.wait_or_stand_in(fill, began, stale.as_ref()).await {
            ControlFlow::Break(response) => return Some(response),
            ControlFlow::Continue(filled) => filled.ok()?,
        };
        if let Some(response) = self.stand_in_after(&filled.outcome, filled.stale.as_ref()).await {
            return Some(response);
        }
        if let Some(own) = filled.own {
            return Some(self.pass_on(own));
        }
        match filled.outcome {
            FillOutcome::Fetched(cached, status) => {
                // An index that is revalidated at every request is never a hit. But it must be
                // there to stand in, even if this node is not.
                if (status == StatusCode::NOT_MODIFIED || self.request.method == Method::HEAD)
                    && !cached.record.meta.freshness.stale_if_error.is_zero()
                {
                    self.cache.offer_if_due(&self.request, &cached);
                }
                let outcome = self.forwarded(Some(status), self.fate_of(&cached));
                let mut response = self.respond(&cached, outcome, Tier::Origin).await?;
                if self.request.rules.storage.cache.set_cookie != SetCookie::Strip {
                    let cookies =
                        filled.cookies.into_iter().map(|cookie| (header::SET_COOKIE, cookie));
                    response.message.headers_mut().extend(cookies);
                }
                Some(response)
            }
            FillOutcome::Copied(ref cached, _) => {
                let fate = self.fate_of(cached);
                self.share(filled.outcome, fate).await
            }
            outcome => self.share(outcome, Fate::Stored).await,
        }
    }

    async fn follow(
        &mut self,
        follower: Follower,
        stale: Option<Candidate>,
    ) -> Option<CacheResponse> {
        let began = follower.since;
        let outcome = match self.wait_or_stand_in(follower.outcome(), began, stale.as_ref()).await {
            ControlFlow::Break(response) => return Some(response),
            ControlFlow::Continue(outcome) => outcome?,
        };
        let stale = match stale {
            // The leader may have brought one from a peer.
            None if outcome.failure().is_some() => self.look_up().await.1,
            stale => stale,
        };
        if let Some(response) = self.stand_in_after(&outcome, stale.as_ref()).await {
            return Some(response);
        }
        if let FillOutcome::Fetched(cached, _) | FillOutcome::Copied(cached, _) = &outcome {
            // The leader may have learnt that the key varies, and have fetched another variant.
            self.vary = cached.record.vary.clone();
            let suits = self.request.selects(&cached.record, cached.variant)
                && self.cache.judge(&self.request, cached.clone())?.can_answer();
            if !suits {
                return None;
            }
            self.cache.offer_if_due(&self.request, cached);
        }
        self.share(outcome, Fate::Collapsed).await
    }

    fn forwarded(&self, status: Option<StatusCode>, fate: Fate) -> Outcome {
        Outcome::Forwarded { reason: self.reason, status, fate }
    }
}
