//! Gathering what the decision to store a response needs to know, and making its record.

use http::{HeaderMap, HeaderValue, StatusCode, header};
use shoal_policy::cache::{
    ContentRange, NotStored, OriginReply, ReplyKind, StrongValidator, displaces, is_labelled_page,
    is_mislabelled_as_page,
};
use shoal_storage::CHUNK;

use super::Fetched;
use crate::{
    cache::{CacheRequest, CachedVariant, Lookup, Record, Version, held::as_copy},
    node::Node,
    origin::is_event_stream,
    site::path_of,
};

/// Enough of a body to tell a package from a page.
const SNIFFED: usize = 128;

/// The record under which a response is stored. A `part` is stored as the 200 that it is part of.
pub(super) async fn record_of(
    node: &'static Node,
    ask: &CacheRequest,
    fetched: &mut Fetched,
    part: Option<&ContentRange>,
    stale: Option<&CachedVariant>,
) -> Result<Record, NotStored> {
    let response = &mut fetched.response;
    let rules = &ask.terms.storage;
    let is_lone_fragment = |part: &ContentRange| {
        part.part != (0..part.length)
            && (part.length <= CHUNK || StrongValidator::of(response.headers()).is_none())
    };
    if ask.directives.no_store {
        return Err(NotStored::Request);
    } else if is_event_stream(response.headers()) {
        return Err(NotStored::EventStream);
    } else if part.is_some_and(is_lone_fragment) {
        return Err(NotStored::Fragment);
    }

    let status = if part.is_some() { StatusCode::OK } else { response.status() };
    let has_start = status.is_success() && part.is_none_or(|part| part.part.start == 0);
    let start = match rules.expects_package() && has_start {
        true => response.body_mut().peek(SNIFFED).await,
        false => None,
    };
    let headers = response.headers_mut();
    if is_mislabelled_as_page(headers, start.as_deref()) {
        // Its label is all that a later judgement has to go by.
        headers.insert(header::CONTENT_TYPE, HeaderValue::from_static("application/octet-stream"));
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
        has_incumbent: !displaces(status, headers, rules) && has_incumbent(node, ask, stale).await,
        ..reply_to(ask, status, headers)
    };
    let record = Record::of_reply(ask, &reply, Version::new(), fetched.timing);
    headers.extend(range.map(|range| (header::CONTENT_RANGE, range)));
    record
}

pub(super) fn reply_to<'a>(
    ask: &'a CacheRequest,
    status: StatusCode,
    headers: &'a HeaderMap,
) -> OriginReply<'a> {
    OriginReply {
        path: path_of(&ask.target),
        asker: ask.asker(),
        had_range: false,
        status,
        headers,
        body_start: None,
        has_incumbent: false,
    }
}

/// Other variants count too. An error seldom has a `Vary`, and would then be chosen for them all.
async fn has_incumbent(
    node: &'static Node,
    ask: &CacheRequest,
    stale: Option<&CachedVariant>,
) -> bool {
    let is_worth_keeping = |held: &CachedVariant| {
        displaces(held.record.status, &held.record.headers, &ask.terms.storage)
            && as_copy(node, &held.record).is_some()
    };
    stale.is_some_and(is_worth_keeping)
        || Lookup::of(node, ask.key).await.all().any(|held| is_worth_keeping(&held))
}
