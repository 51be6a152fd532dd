//! A response that is not stored, and what becomes of the entry that was stored before it.

use http::{Method, StatusCode, header};
use shoal_policy::{
    Stamp,
    cache::{NotStored, ReplyKind, displaces},
};

use super::{
    Fetched, Fill,
    decisions::{OldEntry, Unstored},
    outcome::Filled,
    ranges::own_range,
};
use crate::{
    cache::variant::CachedVariant, message::body::Body, model::DigestCheck, origin::OriginError,
};

impl Fill {
    /// Gives a response that is not stored to the one request that it answers.
    pub(super) async fn pass_on(
        &self,
        stale: Option<CachedVariant>,
        fetched: Fetched,
        reason: NotStored,
    ) -> Result<Filled, OriginError> {
        let request = &self.request;
        let part = fetched.part();
        if let Some(old) = stale {
            self.dispose_of(&old, &fetched, reason).await;
        }
        let Fetched { mut response, timing, range } = fetched;
        let status = response.status();
        if part.is_some() && reason != NotStored::Request {
            self.cache.locks.note_unstored_range(request, timing.received);
        }
        if range.is_some()
            && matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE)
        {
            response = own_range(request, response, part).await?;
        }
        let is_plain_body = request.method != Method::HEAD
            && !response.headers().contains_key(header::CONTENT_ENCODING);
        if is_plain_body && response.status() == StatusCode::OK {
            let check = DigestCheck::new(&request.rules, &request.target, status);
            let body = std::mem::replace(response.body_mut(), Body::EMPTY);
            *response.body_mut() = check.guard(body).map_err(|_| OriginError::WrongDigest)?;
        }
        Ok(Filled::unshared(request, response, reason))
    }

    /// Deals with the entry before a response that brings no body to take its place.
    pub(super) async fn dispose_of(
        &self,
        old: &CachedVariant,
        fetched: &Fetched,
        reason: NotStored,
    ) {
        let request = &self.request;
        let status = fetched.response.status();
        let requested = fetched.timing.requested;
        let is_successor = fetched.part().is_some()
            || displaces(status, fetched.response.headers(), &request.rules.storage);
        let new = Unstored { reason, status, is_successor, is_for_anybody: request.is_anonymous() };
        match OldEntry::after(new, old.record.is_fresh(self.cache.settings, requested)) {
            OldEntry::Keep => {}
            OldEntry::Remove => self.cache.remove(old.key, old.record.version()).await,
            OldEntry::Withdraw => self.withdraw(old, requested).await,
        }
    }

    /// Ends an entry that the origin, asked at `requested`, no longer stands by.
    /// Its copies must end too, or a look would bring it back.
    pub(super) async fn withdraw(&self, old: &CachedVariant, requested: Stamp) {
        let age = old.record.age(requested);
        let may_come_back = old
            .record
            .ruling(&self.request.rules)
            .is_some_and(|ruling| ruling.may_yet_be_reused(age));
        // A mark is for a URL, and would hit all the queries that are sent to it.
        if may_come_back && old.record.kind == ReplyKind::Success && self.request.is_get_or_head() {
            self.cache.invalidator.withdraw(&old.record.meta, requested).await;
        } else {
            self.cache.remove(old.key, old.record.version()).await;
        }
    }
}
