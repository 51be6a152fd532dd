//! Getting a response that this node lacks: from a peer's cache, or else from the origin.
//!
//! A fill ends when it has the response's head. A body that is still to come becomes a download.

mod admission;
mod decisions;
mod failure;
mod head;
mod outcome;
mod ranges;
mod revalidation;
mod unstored;

use std::sync::Arc;

use decisions::{Answer, asks_peers_first, ends_old_copies, is_worth_another_try};
use failure::SharedFailure;
use http::{HeaderMap, HeaderValue, Method, Response, header};
pub(crate) use outcome::{FillOutcome, Filled, OwnResponse};
use ranges::may_be_slice;
use shoal_policy::cache::{Failure, RangeSpec, Usable};
use shoal_storage::{CHUNK, Entry};

use super::{
    Cache,
    candidate::Candidate,
    download::{Download, IncomingBody, Source},
    lock::CacheLock,
    origin_fetch::fetch_from_origin,
    variant::CachedVariant,
};
use crate::{
    invalidation::SweepHold,
    message::body::Body,
    model::{CacheRequest, DigestCheck, MAX_INLINE, Pace, Record, Timing},
    origin::OriginError,
};

pub(super) struct Fill {
    cache: &'static Cache,
    request: Arc<CacheRequest>,
    /// `None` if no other request can wait for this one.
    lock: Option<CacheLock>,
    /// The entry that may stand in if the origin fails, from this node or a peer.
    stale: Option<Candidate>,
}

/// What the origin has answered to a read on behalf of all clients.
struct Fetched {
    response: Response<Body>,
    timing: Timing,
    /// The range that it was asked for.
    range: Option<RangeSpec>,
}

impl Fill {
    pub(super) fn new(
        cache: &'static Cache,
        request: Arc<CacheRequest>,
        lock: Option<CacheLock>,
        stale: Option<Candidate>,
    ) -> Self {
        Self { cache, request, lock, stale }
    }

    /// Peers are asked only if it `may_look`.
    pub(super) async fn run(mut self, may_look: bool) -> Filled {
        // Another fill may have ended between this request's look-up and its taking the lock.
        let filled = if self.lock.is_some() && self.is_already_here().await {
            FillOutcome::AlreadyHere.into()
        } else {
            self.fill(may_look).await
        };
        let locks = &self.cache.locks;
        if matches!(filled.outcome, FillOutcome::Fetched(..)) {
            locks.note_shareable(&self.request);
        } else if filled.own.as_ref().is_some_and(OwnResponse::speaks_for_the_key) {
            locks.note_unshareable(&self.request, self.cache.clock.now());
        }
        if let Some(lock) = self.lock {
            lock.release(filled.outcome.clone());
        }
        filled
    }

    async fn is_already_here(&self) -> bool {
        let lookup = self.cache.look_up(self.request.key).await;
        self.cache.best_of(&lookup, &self.request).is_ok_and(|best| best.usable == Usable::Yes)
    }

    async fn fill(&mut self, may_look: bool) -> Filled {
        let hold = self.cache.invalidator.hold_sweeps();
        let own = self.stale.as_ref().map(|stale| &stale.cached);
        if may_look
            && asks_peers_first(own.is_some(), self.request.audience)
            && !self.cache.cluster.membership.glance().peers.is_empty()
            && let Some(copy) = Box::pin(self.cache.copy_from_peers(&self.request, own)).await
        {
            if copy.candidate.can_answer() {
                return FillOutcome::Copied(copy.candidate.cached, copy.credit).into();
            }
            self.stale.get_or_insert(copy.candidate);
        }
        let mut filled = self.ask_origin(&hold).await;
        if matches!(filled.outcome, FillOutcome::NoAnswer(OriginError::BrokeOff)) {
            // In place of the resume that a download would have tried.
            filled = Box::pin(self.ask_origin(&hold)).await;
        } else if matches!(filled.outcome, FillOutcome::Erred(_))
            && self.lock.as_ref().is_some_and(CacheLock::has_followers)
        {
            filled = Box::pin(self.fail_for_all(filled, &hold)).await;
        }
        Filled { stale: self.stale.take(), ..filled }
    }

    async fn ask_origin(&self, hold: &SweepHold) -> Filled {
        let stale = self.stale.as_ref().map(|stale| stale.cached.clone());
        let filled = if self.request.method == Method::HEAD {
            Box::pin(self.head(stale)).await
        } else {
            self.get(stale, hold).await
        };
        filled.unwrap_or_else(|error| FillOutcome::NoAnswer(error).into())
    }

    /// Tries once more if that may help, and leaves the result for all who wait to share.
    async fn fail_for_all(&self, mut filled: Filled, hold: &SweepHold) -> Filled {
        if self.has_stand_in(Failure::Error) {
            return filled;
        }
        let may_help = |own: &mut OwnResponse| {
            is_worth_another_try(own.message.status(), own.message.headers())
        };
        // The first reply is dropped at once, since it holds one of the site's `max_fetches`.
        if filled.own.take_if(may_help).is_some() {
            filled = self.ask_origin(hold).await;
        }
        if let (FillOutcome::Erred(shared), Some(own)) = (&mut filled.outcome, &mut filled.own)
            && let Some(page) = SharedFailure::of_page(&self.request, &mut own.message).await
        {
            *shared = page;
        }
        filled
    }

    fn has_stand_in(&self, failure: Failure) -> bool {
        let now = self.cache.clock.now();
        self.stale.as_ref().is_some_and(|stale| stale.covers(failure, &self.request, now))
    }

    async fn get(
        &self,
        stale: Option<CachedVariant>,
        hold: &SweepHold,
    ) -> Result<Filled, OriginError> {
        let request = &self.request;
        let mut headers = request.shared_headers();
        let validated = stale
            .as_ref()
            .filter(|old| request.is_get_or_head() && self.make_conditional(&mut headers, old));
        let mut fetched = self.fetch(headers, self.range_to_fetch()).await?;

        let response = &mut fetched.response;
        let stored = validated.map(|old| &old.record.headers);
        let answer = Answer::of(response.status(), response.headers(), stored, fetched.range);
        let must_ask_again = match (answer, validated) {
            (Answer::Confirms, Some(old)) => return Ok(Box::pin(self.refresh(old, fetched)).await),
            (Answer::WholeOrSlice(range), _) => Box::pin(may_be_slice(range, response)).await,
            _ => answer == Answer::Inconclusive,
        };
        if must_ask_again {
            drop(fetched);
            fetched = Box::pin(self.fetch(request.shared_headers(), None)).await?;
        }

        let record = match self.admit(&mut fetched, stale.as_ref()).await {
            Ok(record) => Arc::new(record),
            Err(reason) => return Box::pin(self.pass_on(stale, fetched, reason)).await,
        };
        if self.has_stand_in(Failure::Error) {
            Box::pin(fetched.wait_for_small_body()).await?;
        }
        if let Some(old) = stale {
            let is_fresh = old.record.is_fresh(self.cache.settings, record.requested);
            if ends_old_copies(&old.record.headers, is_fresh, &record.headers, record.kind) {
                // Or requests that arrive now would take this fill's own mark for a reason to fetch again.
                self.lock.iter().for_each(|lock| lock.note_request(record.requested));
                Box::pin(self.withdraw(&old, record.requested)).await;
            } else if self.cache.disks.of(&old.key).is_full() {
                // Its successor may find no room, and each request would then revalidate this one.
                self.cache.remove(old.key, old.record.version()).await;
            }
        }
        let ignores_ranges = matches!(answer, Answer::WholeOrSlice(_));
        Ok(self.store(fetched, record, hold, ignores_ranges))
    }

    /// The whole chunks around the client's first range, unless they are not likely to be stored.
    fn range_to_fetch(&self) -> Option<RangeSpec> {
        let request = &self.request;
        // A digest can only be checked on the whole body.
        let range = request.range().filter(|_| !request.rules.storage.has_digest)?.first();
        let is_exact = request.directives.no_store || self.cache.locks.has_unstored_ranges(request);
        Some(if is_exact { range } else { range.in_chunks(CHUNK) })
    }

    /// Stores a body that is here already, or begins its download.
    fn store(
        &self,
        fetched: Fetched,
        record: Arc<Record>,
        hold: &SweepHold,
        ignores_ranges: bool,
    ) -> Filled {
        let Self { cache, request, .. } = self;
        let part = fetched.part();
        let (head, mut body) = fetched.response.into_parts();
        let variant = record.variant_for(&request.headers);
        let check = DigestCheck::new(&request.rules, &request.target, record.status);
        // A small body usually comes with its head, and then there is no download for anybody to follow.
        if part.is_none()
            && let Some(proof) = check.passed()
            && let Some(bytes) = body.if_arrived(MAX_INLINE.min(cache.largest_body(&request.key)))
        {
            let entry =
                Entry { variant, meta: record.clone(), body: shoal_storage::Body::Bytes(bytes) };
            if cache.try_put(request.key, &entry, proof) {
                return Filled::shared(
                    CachedVariant::stored(request.key, &entry),
                    head.status,
                    &head.headers,
                );
            }
        }

        let part = part.filter(|part| part.part != (0..part.length));
        let length = part.as_ref().map_or(body.left(), |part| Some(part.length));
        let source = match &part {
            Some(part) => Source::part(body, part),
            None => Source::whole(body),
        };
        let incoming = IncomingBody {
            length,
            supplier: None,
            has_looked: true,
            check,
            hold: Some(hold.clone()),
        };
        let download = Download::new(cache, request.key, variant, record, incoming);
        if ignores_ranges {
            download.note_ranges_are_ignored();
        }
        let cached = download.begin(Some(source), Some(request.clone()), Pace::Client);
        Filled::shared(cached, head.status, &head.headers)
    }

    async fn fetch(
        &self,
        mut headers: HeaderMap,
        range: Option<RangeSpec>,
    ) -> Result<Fetched, OriginError> {
        let field = range.and_then(|range| HeaderValue::try_from(range.to_string()).ok());
        headers.extend(field.map(|field| (header::RANGE, field)));
        let requested = self.cache.clock.now();
        let request = &self.request;
        let stale_after =
            self.has_stand_in(Failure::Unreachable).then_some(request.rules.stale_after);
        let response =
            fetch_from_origin(request, request.method.clone(), headers, stale_after).await?;
        Ok(Fetched {
            response,
            timing: Timing { requested, received: self.cache.clock.now() },
            range,
        })
    }
}
