//! Getting a response that this node lacks: from a peer's cache, or else from the origin.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use shoal_policy::cache::{
    ContentRange, Failure, RangeSpec, StrongValidator, Unstorable, ask_if_changed, describes_same,
    fields, updated_fields,
};
use shoal_storage::{CHUNK, Entry};

use super::{
    Ask, Content, Download, Held, Origins, Record, Version,
    copy::{self, Found},
    download::{Digest, Source},
    held::Candidate,
    largest_body,
    record::Timing,
};
use crate::{
    body::Body,
    crowd::Audience,
    disk_threads::blocking,
    node::Node,
    origin::{Unanswered, is_event_stream},
    peer::Pace,
};

/// How a fill ended, as all who waited for it hear.
#[derive(Clone)]
pub(super) enum Landing {
    /// The origin gave or confirmed it, with this status.
    Fetched(Held, StatusCode),
    /// A peer had it. This is that peer's member of `Cache-Status`.
    Copied(Held, Arc<str>),
    /// It was here after all.
    Found,
    Unshareable,
    /// The origin answered with an error.
    Erred,
    Unanswered(Unanswered),
}

/// The end of a fill for the request that led it.
pub(super) struct Filled {
    pub(super) landing: Landing,
    /// A response that is for this request alone, and the reason why.
    pub(super) own: Option<(Response<Body>, &'static str)>,
    /// A stale entry that was got from a peer.
    pub(super) fallback: Option<Candidate>,
    /// The cookies that were set for this request, and are not stored.
    pub(super) cookies: Vec<HeaderValue>,
}

impl From<Landing> for Filled {
    fn from(landing: Landing) -> Self {
        Self { landing, own: None, fallback: None, cookies: Vec::new() }
    }
}

pub(super) async fn fill(
    node: &'static Node,
    ask: &Arc<Ask>,
    stale: Option<Candidate>,
    look: bool,
) -> Filled {
    // Whoever referred the request has just had a usable entry.
    let found = match look && (stale.is_none() || ask.audience == Audience::Referred) {
        true if node.membership.glance().peers.is_empty() => None,
        true => Box::pin(copy::look(node, ask, stale.as_ref().map(|stale| &stale.held))).await,
        false => None,
    };
    let mut fallback = None;
    if let Some(Found { candidate, credit }) = found {
        if candidate.can_answer() {
            return Landing::Copied(candidate.held, credit).into();
        }
        fallback = Some(candidate);
    }
    let stale = stale.or(fallback.clone()).map(|candidate| candidate.held);
    let filled = match ask.method == Method::HEAD {
        true => Box::pin(head(node, ask, stale)).await,
        false => get(node, ask, stale).await,
    };
    Filled { fallback, ..filled.unwrap_or_else(|error| Landing::Unanswered(error).into()) }
}

async fn get(
    node: &'static Node,
    ask: &Arc<Ask>,
    stale: Option<Held>,
) -> Result<Filled, Unanswered> {
    let mut headers = ask.shared_headers();
    let base = stale
        .as_ref()
        .filter(|old| !ask.is_query() && ask_if_changed(&mut headers, &old.record.headers));
    // A digest can only be checked on the whole body.
    let range = ask.range().filter(|_| Digest::named_by(ask).is_none()).map(|range| range.first());
    if let Some(chunks) = range.map(|range| range.in_chunks(CHUNK))
        && let Ok(chunks) = HeaderValue::try_from(chunks.to_string())
    {
        headers.insert(header::RANGE, chunks);
    }
    let (mut response, mut timing) = timed(node, ask, headers).await?;

    let mut unusable = response.status() == StatusCode::RANGE_NOT_SATISFIABLE && range.is_some();
    if let Some(old) = base.filter(|_| response.status() == StatusCode::NOT_MODIFIED) {
        if describes_same(&old.record.headers, response.headers()) {
            return Ok(Box::pin(refresh(node, ask, old, &response, timing)).await);
        }
        (response, timing) = Box::pin(timed(node, ask, ask.shared_headers())).await?;
    }
    let part = ContentRange::parse(response.headers()).filter(|_| response.status() == 206);
    let mut status = response.status();
    if status == StatusCode::PARTIAL_CONTENT && range.is_some() {
        unusable = part.is_none();
        status = StatusCode::OK;
    }

    let judged = match unusable || ask.directives.no_store {
        true => Err("request"),
        false => record_of(ask, status, &mut response, part.as_ref(), timing),
    };
    let record = match judged {
        Ok(record) => Arc::new(record),
        Err(reason) => {
            forget_if_replaced(node, ask, stale, status).await;
            let response = match response.status() == status && !unusable {
                true => response,
                false => Box::pin(own_range(node, ask, response, part)).await?,
            };
            return Ok(alone(response, reason));
        }
    };
    let (head, mut body) = response.into_parts();
    let variant = ask.variant(&record.vary);
    // A small body usually comes with its head, and then there is no download for anybody to follow.
    if part.is_none()
        && Digest::named_by(ask).is_none()
        && let Some(bytes) = body.if_arrived(copy::INLINE.min(largest_body(node)))
    {
        let entry =
            Entry { variant, meta: record.clone(), body: shoal_storage::Body::Bytes(bytes) };
        if node.store.put_new(ask.key, &entry) {
            return Ok(shared(Held::stored(ask.key, &entry), head.status, &head.headers));
        }
    }
    let (length, source) = match part.filter(|part| part.part != (0..part.length)) {
        Some(part) => (Some(part.length), Source::part(body, &part)),
        None => (body.left(), Source::whole(body)),
    };
    let origins = Origins { length, peer: None, pace: Pace::Client };
    let download = Download::new(node, ask.key, variant, record, origins);
    let held = download.begin(Some(source), Some(ask.clone()));
    Ok(shared(held, head.status, &head.headers))
}

/// A `HEAD` brings no body, so it can only confirm or refute what is stored (RFC 9111 §4.3.5).
async fn head(
    node: &'static Node,
    ask: &Arc<Ask>,
    stale: Option<Held>,
) -> Result<Filled, Unanswered> {
    let (response, timing) = timed(node, ask, ask.shared_headers()).await?;
    let (status, headers) = (response.status(), response.headers());
    let confirmed = stale.as_ref().filter(|old| {
        let lengths = fields::content_length(headers).zip(old.content.length());
        let validated =
            |name| headers.contains_key(&name) == old.record.headers.contains_key(&name);
        status == old.record.status
            && describes_same(&old.record.headers, headers)
            && [header::ETAG, header::LAST_MODIFIED].into_iter().all(validated)
            && lengths.is_none_or(|(new, old)| new == old)
    });
    // With no validator, an equal length is too little proof to bring back what was invalidated.
    let has_proof = |old: &Held| {
        ask_if_changed(&mut HeaderMap::new(), &old.record.headers)
            || node.invalidator.is_live(node, &old.record)
    };
    if let Some(old) = confirmed.filter(|old| has_proof(old)) {
        return Ok(refresh(node, ask, old, &response, timing).await);
    }
    forget_if_replaced(node, ask, stale, status).await;
    Ok(alone(response, "head"))
}

async fn timed(
    node: &Node,
    ask: &Ask,
    headers: HeaderMap,
) -> Result<(Response<Body>, Timing), Unanswered> {
    let requested = node.clock.now();
    let response = ask.fetch(node, headers).await?;
    Ok((response, Timing { requested, received: node.clock.now() }))
}

fn record_of(
    ask: &Ask,
    status: StatusCode,
    response: &mut Response<Body>,
    part: Option<&ContentRange>,
    timing: Timing,
) -> Result<Record, &'static str> {
    let is_fragment = part.is_some_and(|part| part.part != (0..part.length));
    let is_small = part.is_some_and(|part| part.length <= CHUNK);
    if status == StatusCode::PARTIAL_CONTENT
        || (is_fragment && (is_small || StrongValidator::of(response.headers()).is_none()))
    {
        return Err("fragment");
    } else if is_event_stream(response.headers()) {
        return Err("event-stream");
    }
    let headers = response.headers_mut();
    let range = part.and_then(|_| headers.remove(header::CONTENT_RANGE));
    if part.is_some() {
        headers.insert(header::ACCEPT_RANGES, HeaderValue::from_static("bytes"));
    }
    let record = Record::of_response(ask, status, headers, Version::new(), timing);
    headers.extend(range.map(|range| (header::CONTENT_RANGE, range)));
    record.map_err(Unstorable::as_str)
}

/// Applies a 304, or the answer to a `HEAD`, to the entry that it is about.
async fn refresh(
    node: &'static Node,
    ask: &Arc<Ask>,
    old: &Held,
    response: &Response<Body>,
    timing: Timing,
) -> Filled {
    let (status, version) = (old.record.status, old.record.facts.version);
    let headers = updated_fields(&old.record.headers, response.headers());
    match Record::of_response(ask, status, &headers, version, timing) {
        Ok(record) if !ask.directives.no_store => {
            let held =
                Held { variant: ask.variant(&record.vary), record: record.into(), ..old.clone() };
            shared(copy::keep(node, held).await, response.status(), response.headers())
        }
        judged => {
            let reason = judged.err().map_or("request", Unstorable::as_str);
            let body = match ask.method == Method::HEAD {
                true => Ok(Body::EMPTY),
                false => super::reply::read(node, old, None, Some(ask.clone())).await,
            };
            forget_if_replaced(node, ask, Some(old.clone()), status).await;
            let Ok(body) = body else { return Landing::Found.into() };
            let mut own = Response::new(body);
            (*own.status_mut(), *own.headers_mut()) = (status, headers);
            own.headers_mut()
                .extend(old.content.length().map(|n| (header::CONTENT_LENGTH, n.into())));
            alone(own, reason)
        }
    }
}

/// Drops an entry in whose place the origin has answered something else, to anybody.
async fn forget_if_replaced(
    node: &'static Node,
    ask: &Ask,
    stale: Option<Held>,
    status: StatusCode,
) {
    let for_anybody = ask.asker() == Default::default() && !ask.directives.no_store;
    let replaced = status.as_u16() < 400 || matches!(status.as_u16(), 404 | 410);
    if let Some(Held { key, record, content, .. }) = stale.filter(|_| for_anybody && replaced)
        && !matches!(content, Content::Arriving(_))
    {
        let version = record.facts.version;
        let _ = blocking(move || node.store.remove(&key, |old| old.facts.version == version)).await;
    }
}

/// Cuts the client's range out of the chunks that were asked for in its place, or asks again.
async fn own_range(
    node: &Node,
    ask: &Ask,
    mut response: Response<Body>,
    got: Option<ContentRange>,
) -> Result<Response<Body>, Unanswered> {
    let single = ask.range().filter(|range| range.is_single()).map(|range| range.first());
    let wanted = |got: &ContentRange| single.and_then(|range: RangeSpec| range.within(got.length));
    if let Some((got, part)) = got.and_then(|got| wanted(&got).map(|part| (got, part)))
        && got.part.start <= part.start
        && part.end <= got.part.end
        && shoal_policy::cache::range_applies(&ask.headers, response.headers())
        && let Ok(range) = (ContentRange { part: part.clone(), ..got }).to_string().try_into()
    {
        response.headers_mut().insert(header::CONTENT_RANGE, range);
        response.headers_mut().remove(header::CONTENT_LENGTH);
        let (skip, length) = (part.start - got.part.start, part.end - part.start);
        return Ok(response.map(|body| body.slice(skip, Some(length))));
    }
    drop(response);
    ask.fetch(node, ask.headers.clone()).await
}

fn shared(held: Held, status: StatusCode, headers: &HeaderMap) -> Filled {
    let unstored = !held.record.headers.contains_key(header::SET_COOKIE);
    let cookies =
        headers.get_all(header::SET_COOKIE).iter().filter(|_| unstored).cloned().collect();
    Filled { cookies, ..Landing::Fetched(held, status).into() }
}

fn alone(response: Response<Body>, reason: &'static str) -> Filled {
    let erred = failure_of(response.status()).is_some();
    let landing = if erred { Landing::Erred } else { Landing::Unshareable };
    Filled { own: Some((response, reason)), ..landing.into() }
}

/// Those of RFC 5861 §4, and an origin that limits the rate.
pub(super) fn failure_of(status: StatusCode) -> Option<Failure> {
    matches!(status.as_u16(), 429 | 500 | 502..=504).then_some(Failure::Error)
}
