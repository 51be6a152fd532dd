//! Having the origin confirm an entry, by a conditional request or a `HEAD`.

use http::{HeaderMap, Method, Response, header};
use shoal_policy::cache::{NotStored, ask_if_changed, remove_content_fields, updated_fields};

use super::{
    Fetched, Fill,
    admission::reply_to,
    decisions::head_confirms,
    outcome::{FillOutcome, Filled},
};
use crate::{
    cache::variant::CachedVariant,
    message::body::Body,
    model::{Pace, Record},
    origin::OriginError,
};

impl Fill {
    /// A `HEAD` brings no body, so it can only confirm or refute what is stored (RFC 9111 §4.3.5).
    pub(super) async fn head(&self, stale: Option<CachedVariant>) -> Result<Filled, OriginError> {
        let fetched = self.fetch(self.request.shared_headers(), None).await?;
        let status = fetched.response.status();
        let headers = fetched.response.headers();
        let is_described = |old: &CachedVariant| {
            status == old.record.status
                && head_confirms(&old.record.headers, old.content.length(), headers)
        };
        // With no validator, an equal length is too little proof to bring back what was invalidated.
        let has_proof = |old: &CachedVariant| {
            self.make_conditional(&mut HeaderMap::new(), old)
                || (self.may_share(old) && self.cache.invalidator.is_live(&old.record))
        };
        match stale {
            Some(old) if is_described(&old) && has_proof(&old) => {
                Ok(self.refresh(&old, fetched).await)
            }
            stale => self.pass_on(stale, fetched, NotStored::Head).await,
        }
    }

    /// Makes `headers` conditional on `old`. False if that has no validator that will do.
    pub(super) fn make_conditional(&self, headers: &mut HeaderMap, old: &CachedVariant) -> bool {
        let has_validator = ask_if_changed(headers, &old.record.headers);
        if self.may_share(old) {
            return has_validator;
        }
        // It may be another client's page, and only its tag can tell it from this client's.
        headers.remove(header::IF_MODIFIED_SINCE);
        headers.contains_key(header::IF_NONE_MATCH)
    }

    /// Applies a 304, or the answer to a `HEAD`, to the entry that it is about.
    pub(super) async fn refresh(&self, old: &CachedVariant, fetched: Fetched) -> Filled {
        let request = &self.request;
        let (mut update, _) = fetched.response.into_parts();
        if request.rules.storage.is_mirror {
            remove_content_fields(&mut update.headers);
        }
        let status = old.record.status;
        let headers = updated_fields(&old.record.headers, &update.headers);
        let reply = reply_to(request, status, &headers);
        let reason = match Record::of_reply(request, &reply, old.record.version(), fetched.timing) {
            Ok(_) if request.directives.no_store => NotStored::Request,
            Ok(record) => {
                let variant = request.variant(&record.vary);
                // Or an entry that is never fresh would be offered after every request.
                if record.meta.freshness.lifetime.is_zero() {
                    record.offer.follow(&old.record.offer);
                }
                let cached = self.cache.renew(old, record.into(), variant).await;
                return Filled::shared(cached, update.status, &update.headers);
            }
            Err(reason) => reason,
        };

        // The body is confirmed, but may not be kept. It is opened first, while it is still there.
        let body = if request.method == Method::HEAD {
            Ok(Body::EMPTY)
        } else {
            self.cache.read_body(old, None, Some(request.clone()), Pace::Client).await
        };
        if request.is_anonymous() {
            self.withdraw(old, fetched.timing.requested).await;
        }
        let Ok(body) = body else { return FillOutcome::AlreadyHere.into() };
        let mut own = Response::new(body);
        *own.status_mut() = status;
        *own.headers_mut() = headers;
        own.headers_mut()
            .extend(old.content.length().map(|length| (header::CONTENT_LENGTH, length.into())));
        Filled::unshared(request, own, reason)
    }

    fn may_share(&self, old: &CachedVariant) -> bool {
        let ruling = old.record.ruling(&self.request.rules);
        ruling.is_some_and(|ruling| ruling.sharing.includes(self.request.has_cookies()))
    }
}
