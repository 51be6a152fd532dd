//! Gathering what the decision to store a response needs to know, and making its record.

use http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use shoal_policy::cache::{
    ContentRange, NotStored, OriginReply, ReplyKind, StrongValidator, displaces, is_labelled_page,
    is_mislabelled_as_page,
};
use shoal_storage::CHUNK;

use super::{Fetched, Fill};
use crate::{
    cache::variant::CachedVariant,
    message::{content::is_event_stream, url::path_of},
    model::{CacheRequest, Record, Version},
};

/// Enough of a body to tell a package from a page.
const SNIFFED: usize = 128;

impl Fill {
    /// The record under which a response is stored. A part is stored as the 200 that it is part of.
    pub(super) async fn admit(
        &self,
        fetched: &mut Fetched,
        stale: Option<&CachedVariant>,
    ) -> Result<Record, NotStored> {
        let request = &self.request;
        let part = fetched.part();
        let part = part.as_ref();
        let response = &mut fetched.response;
        let rules = &request.rules.storage;
        let is_lone_fragment = |part: &ContentRange| {
            part.part != (0..part.length)
                && (part.length <= CHUNK || StrongValidator::of(response.headers()).is_none())
        };
        if request.directives.no_store {
            return Err(NotStored::Request);
        } else if is_event_stream(response.headers()) {
            return Err(NotStored::EventStream);
        } else if part.is_some_and(is_lone_fragment) {
            return Err(NotStored::Fragment);
        }

        let status = if part.is_some() { StatusCode::OK } else { response.status() };
        let has_start = status.is_success()
            && request.method != Method::HEAD
            && part.is_none_or(|part| part.part.start == 0);
        let start = if rules.expects_package() && has_start {
            response.body_mut().peek(SNIFFED).await
        } else {
            None
        };
        let headers = response.headers_mut();
        if is_mislabelled_as_page(headers, start.as_deref()) {
            // Its label is all that a later judgement has to go by.
            headers
                .insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
        }
        let is_no_page = |old: &CachedVariant| {
            old.record.kind == ReplyKind::Success && !is_labelled_page(&old.record.headers)
        };
        if rules.is_mirror
            && status.is_success()
            && is_labelled_page(headers)
            && stale.is_some_and(is_no_page)
        {
            return Err(NotStored::Notice);
        }
        let range = part.and_then(|_| headers.remove(header::CONTENT_RANGE));
        if part.is_some() {
            headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
        }
        let reply = OriginReply {
            had_range: fetched.range.is_some(),
            body_start: start.as_deref(),
            has_incumbent: !displaces(status, headers, rules) && self.has_incumbent(stale).await,
            ..reply_to(request, status, headers)
        };
        let record = Record::of_reply(request, &reply, Version::new(), fetched.timing);
        headers.extend(range.map(|range| (header::CONTENT_RANGE, range)));
        record
    }

    /// Whether the key has an entry that an error should not replace.
    ///
    /// Other variants count too. An error seldom has a `Vary`, and would then be chosen for them all.
    async fn has_incumbent(&self, stale: Option<&CachedVariant>) -> bool {
        let is_worth_keeping = |cached: &CachedVariant| {
            !cached.record.is_head_only
                && displaces(
                    cached.record.status,
                    &cached.record.headers,
                    &self.request.rules.storage,
                )
                && self.cache.usable_as_copy(&cached.record).is_some()
        };
        stale.is_some_and(is_worth_keeping)
            || self
                .cache
                .look_up(self.request.key)
                .await
                .all()
                .any(|cached| is_worth_keeping(&cached))
    }
}

pub(super) fn reply_to<'a>(
    request: &'a CacheRequest,
    status: StatusCode,
    headers: &'a HeaderMap,
) -> OriginReply<'a> {
    OriginReply {
        path: path_of(&request.target),
        requester: request.requester(),
        had_range: false,
        status,
        headers,
        body_start: None,
        has_incumbent: false,
    }
}
