//! The responses that an owner makes, each with the outcome that explains it.

use http::{Method, Response, StatusCode, header};
use shoal_policy::cache::{is_not_modified, not_modified_fields};
use shoal_storage::CHUNK;

use super::Owner;
use crate::{
    base::metrics::Tier,
    cache::{
        candidate::Candidate,
        fill::{FillOutcome, OwnResponse},
        variant::{CachedVariant, Content},
    },
    message::{
        body::Body,
        cache_status::{Fate, ForwardReason, Outcome, credit_peer},
    },
    model::{Basis, CacheResponse},
};

impl Owner {
    pub(super) async fn hit(
        &mut self,
        best: &Candidate,
        read_from_disk: bool,
    ) -> Option<CacheResponse> {
        let cached = &best.cached;
        let needs_gap = self.needs_gap_of(&cached.content);
        let tier = match cached.content {
            _ if needs_gap => Tier::Origin,
            Content::File(_) => Tier::Disk,
            _ if read_from_disk => Tier::Disk,
            _ => Tier::Memory,
        };
        let outcome = match best.staleness(self.cache.clock.now()) {
            _ if needs_gap => Outcome::Forwarded {
                reason: ForwardReason::Partial,
                status: None,
                fate: Fate::Stored,
            },
            Some(seconds) => Outcome::StaleHit(seconds),
            None => Outcome::Hit,
        };
        let response = self.respond(cached, outcome, tier).await?;
        self.cache.offer_after_hit(&self.request, cached.variant, &cached.record);
        Some(response)
    }

    /// The response that any request may have of a fill.
    pub(super) async fn share(
        &mut self,
        outcome: FillOutcome,
        fate: Fate,
    ) -> Option<CacheResponse> {
        match outcome {
            FillOutcome::Fetched(cached, status) => {
                self.respond(&cached, self.forwarded(Some(status), fate), Tier::Memory).await
            }
            FillOutcome::Copied(cached, credit) => {
                let mut response =
                    self.respond(&cached, self.forwarded(None, fate), Tier::Peer).await?;
                credit_peer(&credit, response.message.headers_mut());
                Some(response)
            }
            FillOutcome::NoAnswer(error) => {
                Some(CacheResponse::error(error, self.forwarded(None, Fate::NoAnswer)))
            }
            FillOutcome::AlreadyHere => None,
            FillOutcome::Erred(failure) => {
                let Some(message) = failure.response_to(&self.request) else {
                    self.rounds.note_personal_failure(self.request.is_anonymous());
                    return None;
                };
                let outcome = self.forwarded(Some(message.status()), fate);
                Some(CacheResponse { message, outcome, tier: Tier::Origin, basis: Basis::Passing })
            }
            FillOutcome::Unshareable => {
                self.rounds.go_alone();
                None
            }
        }
    }

    /// The origin's response, for the one request that fetched it.
    pub(super) fn pass_on(&self, own: OwnResponse) -> CacheResponse {
        let basis = if own.speaks_for_the_key() { Basis::Unshareable } else { Basis::Passing };
        let outcome = self.forwarded(Some(own.message.status()), Fate::NotStored(own.reason));
        CacheResponse {
            message: self.apply_conditions(own.message),
            outcome,
            tier: Tier::Origin,
            basis,
        }
    }

    /// `None` if the entry's body cannot be read.
    pub(super) async fn respond(
        &mut self,
        cached: &CachedVariant,
        outcome: Outcome,
        tier: Tier,
    ) -> Option<CacheResponse> {
        match self.cache.response_from(&self.request, cached).await {
            Ok(message) => {
                Some(CacheResponse { message, outcome, tier, basis: Basis::of(&cached.record) })
            }
            Err(error) => {
                self.body_error = Some(Box::new(error));
                self.rounds.note_unreadable(cached.record.version());
                None
            }
        }
    }

    /// What is becoming of a response that may be stored.
    pub(super) fn fate_of(&self, cached: &CachedVariant) -> Fate {
        let Content::Arriving(download) = &cached.content else { return Fate::Stored };
        match cached.content.length() {
            _ if download.is_being_stored() => Fate::Stored,
            Some(length) if length > self.cache.largest_body(&cached.key) => Fate::TooLarge,
            // It is kept in memory.
            Some(..=CHUNK) => Fate::Stored,
            _ => Fate::NoRoom,
        }
    }

    /// Whether answering the request means fetching a part of the body.
    pub(super) fn needs_gap_of(&self, content: &Content) -> bool {
        let length = content.length().unwrap_or_default();
        let lacks = |part| match content {
            Content::Bytes(_) => false,
            Content::File(file) => !file.is_whole() && file.first_gap(part).is_some(),
            Content::Arriving(download) => !download.will_be_whole() && download.lacks(part),
        };
        match self.request.range() {
            _ if self.request.method == Method::HEAD => false,
            Some(range) => range.within(length).into_iter().any(lacks),
            None => lacks(0..length),
        }
    }

    /// The client's conditions were kept from the origin, in the hope of a response for everybody.
    fn apply_conditions(&self, mut message: Response<Body>) -> Response<Body> {
        let headers = message.headers();
        let has_validator =
            headers.contains_key(header::ETAG) || headers.contains_key(header::LAST_MODIFIED);
        if has_validator
            && self.request.is_get_or_head()
            && is_not_modified(&self.request.headers, message.status(), headers)
        {
            *message.headers_mut() = not_modified_fields(headers);
            message.headers_mut().remove(header::CONTENT_LENGTH);
            *message.status_mut() = StatusCode::NOT_MODIFIED;
            *message.body_mut() = Body::EMPTY;
        }
        message
    }
}
