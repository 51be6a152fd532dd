//! Having the origin confirm an entry by a conditional request, and applying its answer.

use http::{HeaderMap, Method, Response, header};
use shoal_policy::cache::{NotStored, ask_if_changed, remove_content_fields, updated_fields};

use super::{
    Fetched, Fill,
    admission::reply_to,
    outcome::{FillOutcome, Filled},
};
use crate::{
    cache::variant::CachedVariant,
    message::body::Body,
    model::{Pace, Record, own_fields},
};

impl Fill {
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
        let mut headers = updated_fields(&old.record.headers, &update.headers);
        if old.record.is_head_only {
            own_fields::mark_head_only(&mut headers);
        }
        let reply = reply_to(request, status, &headers);
        let reason = match Record::of_reply(request, &reply, old.record.version(), fetched.timing) {
            Ok(_) if request.directives.no_store => NotStored::Request,
            // The origin has told caches to leave the mark out.
            Ok(record) if record.is_head_only != old.record.is_head_only => NotStored::Head,
            Ok(record) => {
                let variant = record.variant_for(&request.headers);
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
        own_fields::take_head_only(&mut headers);
        headers.extend(old.stated_length().map(|length| (header::CONTENT_LENGTH, length.into())));
        *own.headers_mut() = headers;
        Filled::unshared(request, own, reason)
    }

    pub(super) fn may_share(&self, old: &CachedVariant) -> bool {
        let ruling = old.record.ruling(&self.request.rules);
        ruling.is_some_and(|ruling| ruling.sharing.includes(self.request.has_cookies()))
    }
}
