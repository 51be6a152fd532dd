//! Answering a request on this node, whatever its view of placement.
//!
//! ```text
//! look up ──usable──▶ reply
//!    └─▶ board a flight ──follow──▶ its landing, if that suits ──▶ reply, or else look up again
//!              └─lead─▶ fill: a peer's cache, then the origin ──▶ reply
//! ```

use std::sync::Arc;

use http::{Method, Response, StatusCode, header};
use shoal_policy::{
    Stamp,
    cache::{Failure, SetCookie, Usable, Vary, is_not_modified, not_modified_fields},
};
use shoal_storage::{CHUNK, VariantId};

use super::{
    Basis, CacheName, CacheRequest, CacheResponse, CachedVariant, Content, Fate, ForwardReason,
    Lookup, Outcome, Version,
    fill::{self, FillOutcome, Filled},
    flight::{self, CacheLock, LockKey, Role},
    held::{Candidate, matches},
    largest_body, reply,
};
use crate::{body::Body, metrics::Tier, node::Node};

/// After so many flights that did not suit, a request fetches for itself.
const FLIGHTS: usize = 3;
/// Beyond that, further rounds are for bodies that turn out to be damaged or outdated.
const ROUNDS: usize = FLIGHTS + 2;

struct Owner {
    node: &'static Node,
    ask: Arc<CacheRequest>,
    /// What the key's responses vary by, as far as that is known.
    vary: Vary,
    alone: bool,
    why: ForwardReason,
    /// The last reason for which a body could not be read.
    trouble: String,
    /// The version whose body that was.
    unreadable: Option<Version>,
    /// Only the origin is left. A peer would offer the unreadable version again and again.
    is_last_resort: bool,
}

pub(crate) async fn answer(node: &'static Node, ask: Arc<CacheRequest>) -> CacheResponse {
    let alone = node.cache.flights.is_unshareable(&ask)
        || ask.method == Method::HEAD
        || ask.directives.no_store;
    let (vary, trouble, unreadable, is_last_resort) = Default::default();
    let mut owner = Owner {
        node,
        ask,
        vary,
        alone,
        why: ForwardReason::UriMiss,
        trouble,
        unreadable,
        is_last_resort,
    };
    for round in 0..ROUNDS {
        owner.alone |= round >= FLIGHTS;
        owner.is_last_resort = round >= FLIGHTS && owner.unreadable.is_some();
        if let Some(answer) = owner.round().await {
            return answer;
        }
    }
    let refusal = CacheResponse::refusal(
        StatusCode::BAD_GATEWAY,
        format!("cannot get the body: {}", owner.trouble),
    );
    owner.signed(refusal, owner.forwarded(None, Fate::Passed("broken")))
}

impl Owner {
    async fn round(&mut self) -> Option<CacheResponse> {
        let node = self.node;
        let (holdings, mut found) = self.look_up().await;
        found.take_if(|it| {
            self.is_last_resort && Some(it.held.record.facts.version) == self.unreadable
        });
        if let Some(candidate) = found.take_if(|candidate| candidate.can_answer()) {
            if candidate.usable == Usable::WhileRevalidating {
                self.revalidate_behind(&candidate);
            }
            holdings.stored.iter().for_each(|object| node.store.touch(object));
            return self.hit(&candidate, holdings.read_from_disk).await;
        }
        if self.ask.directives.only_if_cached {
            let refusal =
                CacheResponse::refusal(StatusCode::GATEWAY_TIMEOUT, "it is not in the cache");
            return Some(self.signed(refusal, Outcome::Refused("only-if-cached")));
        }

        if self.alone || found.as_ref().is_some_and(|stale| !stale.may_collapse(&self.ask)) {
            return Box::pin(self.lead(None, found)).await;
        }
        match self.board() {
            Role::Lead(lead) => Box::pin(self.lead(Some(lead), found)).await,
            Role::Follow(board) => {
                Box::pin(self.follow(flight::landing(board).await?, found)).await
            }
        }
    }

    async fn look_up(&mut self) -> (Lookup, Option<Candidate>) {
        let (node, ask) = (self.node, &self.ask);
        let mut holdings = Lookup::of(node, ask.key).await;
        let mut best = holdings.best(node, ask);
        if let Some(doubtful) = best.as_ref().ok().filter(|candidate| candidate.is_doubtful()) {
            node.invalidator.settled(node, &doubtful.held.record).await;
            holdings = Lookup::of(node, ask.key).await;
            best = holdings.best(node, ask);
        }
        if let Some(any) = holdings.all().last() {
            self.vary = any.record.vary.clone();
        }
        self.why = match &best {
            Ok(candidate) if candidate.usable == Usable::NotForThisRequest => {
                ForwardReason::Request
            }
            Ok(_) => ForwardReason::Stale,
            Err(why) => *why,
        };
        (holdings, best.ok())
    }

    fn board(&self) -> Role {
        let (node, ask) = (self.node, &self.ask);
        let variant: VariantId = ask.variant(&self.vary);
        let id = LockKey { key: ask.key, variant, authorized: ask.asker().authorized };
        let bar = node.invalidator.bar_for(ask, &[]);
        let outdated: Stamp = bar.hard.max(bar.soft);
        node.cache.flights.board(id, outdated, node.clock.now())
    }

    /// The fill is a task of its own, so it goes on if this request's client hangs up.
    fn spawn_fill(
        &self,
        ask: Arc<CacheRequest>,
        lead: Option<CacheLock>,
        stale: Option<Candidate>,
    ) -> impl Future<Output = Option<Filled>> + use<> {
        let node = self.node;
        let look = !self.is_last_resort && !node.cache.flights.is_unshareable(&ask);
        let task = node.tasks.spawn(async move {
            // Another flight may have landed between our look-up and our boarding.
            let has_landed = lead.is_some()
                && (Lookup::of(node, ask.key).await.best(node, &ask))
                    .is_ok_and(|candidate| candidate.usable == Usable::Yes);
            let filled = match has_landed {
                true => FillOutcome::Found.into(),
                false => fill::fill(node, &ask, lead.as_ref(), stale, look).await,
            };
            match (&filled.landing, &filled.own) {
                (FillOutcome::Fetched(..), _) => node.cache.flights.note_shareable(&ask),
                (_, Some(own)) if own.speaks_for_the_key() => {
                    node.cache.flights.note_unshareable(&ask, node.clock.now());
                }
                _ => {}
            }
            if let Some(lead) = lead {
                lead.land(filled.landing.clone());
            }
            filled
        });
        async { task.await.ok() }
    }

    fn revalidate_behind(&self, stale: &Candidate) {
        if let Role::Lead(lead) = self.board() {
            let mut ask = CacheRequest::clone(&self.ask);
            ask.headers.remove(header::RANGE);
            if ask.method == Method::HEAD {
                ask.method = Method::GET;
            }
            drop(self.spawn_fill(ask.into(), Some(lead), Some(stale.clone())));
        }
    }

    async fn lead(
        &mut self,
        lead: Option<CacheLock>,
        stale: Option<Candidate>,
    ) -> Option<CacheResponse> {
        let filled = self.spawn_fill(self.ask.clone(), lead, stale.clone()).await?;
        let stale = stale.or(filled.fallback);
        if let Some(answer) = self.stand_in(&filled.landing, stale.as_ref()).await {
            return Some(answer);
        }
        match (filled.landing, filled.own) {
            (_, Some(own)) => {
                let basis =
                    if own.speaks_for_the_key() { Basis::Unshareable } else { Basis::Passing };
                let fate = Fate::Passed(own.reason.as_str());
                let handling = self.forwarded(Some(own.response.status()), fate);
                let response = self.apply_conditions(own.response);
                Some(self.signed(CacheResponse { response, tier: Tier::Origin, basis }, handling))
            }
            (FillOutcome::Fetched(held, status), _) => {
                let fate = self.fate_of(&held);
                let mut answer = self.reply(&held, Tier::Origin).await?;
                if self.ask.terms.storage.cache.set_cookie != SetCookie::Strip {
                    let cookies =
                        filled.cookies.into_iter().map(|cookie| (header::SET_COOKIE, cookie));
                    answer.response.headers_mut().extend(cookies);
                }
                Some(self.signed(answer, self.forwarded(Some(status), fate)))
            }
            (FillOutcome::Copied(held, credit), _) => {
                let fate = self.fate_of(&held);
                self.shared(FillOutcome::Copied(held, credit), fate).await
            }
            (landing, _) => self.shared(landing, Fate::Stored).await,
        }
    }

    /// What is becoming of a response that may be stored.
    fn fate_of(&self, held: &CachedVariant) -> Fate {
        let Content::Arriving(download) = &held.content else { return Fate::Stored };
        match held.content.length() {
            _ if download.is_being_stored() => Fate::Stored,
            Some(length) if length > largest_body(self.node) => Fate::Passed("too-large"),
            // It is kept in memory.
            Some(..=CHUNK) => Fate::Stored,
            _ => Fate::Passed("no-room"),
        }
    }

    async fn follow(
        &mut self,
        landing: FillOutcome,
        stale: Option<Candidate>,
    ) -> Option<CacheResponse> {
        if let Some(answer) = self.stand_in(&landing, stale.as_ref()).await {
            return Some(answer);
        }
        if let FillOutcome::Fetched(held, _) | FillOutcome::Copied(held, _) = &landing {
            self.vary = held.record.vary.clone();
            let suits = matches(&self.ask, &held.record, held.variant)
                && Candidate::judge(self.node, &self.ask, held.clone())?.can_answer();
            if !suits {
                return None;
            }
            self.node.duplicator.after_hit(&self.ask, held.variant, &held.record);
        }
        self.shared(landing, Fate::Collapsed).await
    }

    async fn shared(&mut self, landing: FillOutcome, fate: Fate) -> Option<CacheResponse> {
        let (answer, status, fate) = match landing {
            FillOutcome::Fetched(held, status) => {
                (self.reply(&held, Tier::Memory).await?, Some(status), fate)
            }
            FillOutcome::Copied(held, credit) => {
                let mut answer = self.reply(&held, Tier::Peer).await?;
                CacheName::credit(answer.response.headers_mut(), &credit);
                (answer, None, fate)
            }
            FillOutcome::Unanswered(error) => {
                (error.refusal.into(), None, Fate::Passed("no-answer"))
            }
            FillOutcome::Found => return None,
            FillOutcome::Unshareable | FillOutcome::Erred => {
                self.alone = true;
                return None;
            }
        };
        Some(self.signed(answer, self.forwarded(status, fate)))
    }

    /// The stale entry, if the origin has failed and the entry's terms allow that.
    async fn stand_in(
        &mut self,
        landing: &FillOutcome,
        stale: Option<&Candidate>,
    ) -> Option<CacheResponse> {
        let (failure, detail) = match landing {
            FillOutcome::Erred => (Failure::Error, "stale-if-error"),
            FillOutcome::Unanswered(_) => (Failure::Unreachable, "stale-if-unreachable"),
            _ => return None,
        };
        let stale =
            stale.filter(|stale| stale.covers(failure, &self.ask, self.node.clock.now()))?;
        let answer = self.reply(&stale.held, Tier::Memory).await?;
        Some(self.signed(answer, self.forwarded(None, Fate::Passed(detail))))
    }

    async fn hit(&mut self, candidate: &Candidate, read_from_disk: bool) -> Option<CacheResponse> {
        let held = &candidate.held;
        let (tier, has_gaps) = match &held.content {
            Content::File(file) => (Tier::Disk, self.needs_gap_of(file)),
            _ if read_from_disk => (Tier::Disk, false),
            _ => (Tier::Memory, false),
        };
        let answer = self.reply(held, if has_gaps { Tier::Origin } else { tier }).await?;
        self.node.duplicator.after_hit(&self.ask, held.variant, &held.record);
        let handling = match candidate.staleness(self.node.clock.now()) {
            _ if has_gaps => {
                Outcome::Forwarded { why: ForwardReason::Partial, status: None, fate: Fate::Stored }
            }
            Some(seconds) => Outcome::StaleHit(seconds),
            None => Outcome::Hit,
        };
        Some(self.signed(answer, handling))
    }

    fn needs_gap_of(&self, file: &shoal_storage::BodyFile) -> bool {
        let length = file.length().unwrap_or_default();
        let lacks = |part| file.first_gap(part).is_some();
        !file.is_whole()
            && self.ask.method != Method::HEAD
            && self.ask.range().is_none_or(|range| range.within(length).into_iter().any(lacks))
    }

    async fn reply(&mut self, held: &CachedVariant, tier: Tier) -> Option<CacheResponse> {
        let basis = Basis::of(&held.record);
        let response = reply::from_held(self.node, &self.ask, held).await;
        if let Err(broken) = &response {
            (self.trouble, self.unreadable) = (broken.to_string(), Some(held.record.facts.version));
        }
        Some(CacheResponse { response: response.ok()?, tier, basis })
    }

    /// The client's conditions were kept from the origin, in the hope of a response for everybody.
    fn apply_conditions(&self, mut response: Response<Body>) -> Response<Body> {
        let validated = [header::ETAG, header::LAST_MODIFIED]
            .iter()
            .any(|v| response.headers().contains_key(v));
        if validated
            && !self.ask.has_method_with_body()
            && is_not_modified(&self.ask.headers, response.status(), response.headers())
        {
            *response.headers_mut() = not_modified_fields(response.headers());
            response.headers_mut().remove(header::CONTENT_LENGTH);
            (*response.status_mut(), *response.body_mut()) =
                (StatusCode::NOT_MODIFIED, Body::EMPTY);
        }
        response
    }

    fn forwarded(&self, status: Option<StatusCode>, fate: Fate) -> Outcome {
        Outcome::Forwarded { why: self.why, status, fate }
    }

    fn signed(&self, mut answer: CacheResponse, handling: Outcome) -> CacheResponse {
        self.node.signature.sign(answer.response.headers_mut(), handling);
        answer
    }
}
