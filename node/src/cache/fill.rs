//! Getting a response that this node lacks: from a peer's cache, or else from the origin.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use shoal_policy::cache::{
    ContentRange, NotStored, OriginReply, RangeSpec, ReplyKind, StrongValidator, ask_if_changed,
    describes_same, displaces, fields, is_labelled_page, is_mislabelled_as_page,
    may_be_unlabelled_slice, remove_content_fields, updated_fields,
};
use shoal_storage::{CHUNK, Entry};

use super::{
    Ask, Download, Held, Holdings, Record, Version,
    copy::{self, Found},
    download::{Incoming, Source},
    held::{Candidate, as_copy},
    largest_body,
    record::Timing,
    verification::Check,
};
use crate::{
    body::Body,
    crowd::Audience,
    invalidation::SweepHold,
    node::Node,
    origin::{Unanswered, is_event_stream},
    peer::Pace,
    site::path_of,
};

/// Enough of a body to tell a package from a page.
const SNIFFED: usize = 128;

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
    /// The origin answered with an error, or with a notice in place of a package.
    Erred,
    Unanswered(Unanswered),
}

/// The end of a fill for the request that led it.
pub(super) struct Filled {
    pub(super) landing: Landing,
    pub(super) own: Option<OwnResponse>,
    /// A stale entry that was got from a peer.
    pub(super) fallback: Option<Candidate>,
    /// The cookies that were set for this request, and are not stored.
    pub(super) cookies: Vec<HeaderValue>,
}

/// A response that is for one request alone.
pub(super) struct OwnResponse {
    pub(super) response: Response<Body>,
    pub(super) reason: NotStored,
}

impl OwnResponse {
    /// Whether other requests for the key are likely to fail to share for the same reason.
    pub(super) fn speaks_for_the_key(&self) -> bool {
        let status = self.response.status();
        let is_about_resource = status == StatusCode::PARTIAL_CONTENT
            || ReplyKind::of(status, self.response.headers()).may_replace();
        self.reason.is_likely_to_recur() && is_about_resource
    }
}

/// What the origin has answered to a read on behalf of all clients.
struct Fetched {
    response: Response<Body>,
    timing: Timing,
    /// The range that it was asked for.
    range: Option<RangeSpec>,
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
    let hold = node.invalidator.hold_sweeps();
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
        false => get(node, ask, stale, &hold).await,
    };
    Filled { fallback, ..filled.unwrap_or_else(|error| Landing::Unanswered(error).into()) }
}

async fn get(
    node: &'static Node,
    ask: &Arc<Ask>,
    stale: Option<Held>,
    hold: &SweepHold,
) -> Result<Filled, Unanswered> {
    let mut headers = ask.shared_headers();
    let base =
        stale.as_ref().filter(|old| !ask.is_query() && make_conditional(&mut headers, ask, old));
    // A digest can only be checked on the whole body.
    let range = ask.range().filter(|_| !ask.terms.storage.has_digest);
    let mut fetched =
        fetch(node, ask, headers, range.map(|it| it.first().in_chunks(CHUNK))).await?;

    let response = &mut fetched.response;
    let ignores_ranges = fetched.range.is_some() && response.status() == StatusCode::OK;
    let is_inconclusive = match (response.status(), base, fetched.range) {
        (StatusCode::NOT_MODIFIED, Some(old), _)
            if describes_same(&old.record.headers, response.headers()) =>
        {
            return Ok(Box::pin(refresh(node, ask, old, fetched)).await);
        }
        (StatusCode::NOT_MODIFIED, Some(_), _) => true,
        (StatusCode::OK, _, Some(range)) => Box::pin(may_be_slice(range, response)).await,
        _ => false,
    };
    if is_inconclusive {
        drop(fetched);
        fetched = Box::pin(fetch(node, ask, ask.shared_headers(), None)).await?;
    }

    let part = part_in(&fetched);
    let status = fetched.response.status();
    let record = match record_of(node, ask, &mut fetched, part.as_ref(), stale.as_ref()).await {
        Ok(record) => Arc::new(record),
        Err(reason) => return Box::pin(pass_on(node, ask, stale, fetched, reason)).await,
    };
    // An offer would bring the successor only to the other owner, and only if that is running.
    let is_outdated = |old: &Held| {
        let is_fresh = old.record.age(record.requested) < node.lifetime_of(&old.record);
        is_fresh && !describes_same(&old.record.headers, &record.headers)
    };
    let ends_copies = |old: &Held| record.kind == ReplyKind::AboutResource || is_outdated(old);
    if let Some(old) = stale.filter(ends_copies) {
        Box::pin(withdraw(node, ask, &old, fetched.timing)).await;
    }

    let (head, mut body) = fetched.response.into_parts();
    let variant = ask.variant(&record.vary);
    let check = Check::new(&ask.terms, &ask.target, record.status);
    // A small body usually comes with its head, and then there is no download for anybody to follow.
    if part.is_none()
        && let Some(proof) = check.passed()
        && let Some(bytes) = body.if_arrived(copy::INLINE.min(largest_body(node)))
    {
        let entry =
            Entry { variant, meta: record.clone(), body: shoal_storage::Body::Bytes(bytes) };
        if node.cache.put_at_once(node, ask.key, &entry, proof) {
            return Ok(shared(Held::stored(ask.key, &entry), status, &head.headers));
        }
    }
    let (length, source) = match part.filter(|part| part.part != (0..part.length)) {
        Some(part) => (Some(part.length), Source::part(body, &part)),
        None => (body.left(), Source::whole(body)),
    };
    let incoming = Incoming { length, supplier: None, check, hold: Some(hold.clone()) };
    let download = Download::new(node, ask.key, variant, record, incoming);
    if ignores_ranges {
        download.note_ranges_are_ignored();
    }
    let held = download.begin(Some(source), Some(ask.clone()), Pace::Client);
    Ok(shared(held, status, &head.headers))
}

/// A `HEAD` brings no body, so it can only confirm or refute what is stored (RFC 9111 §4.3.5).
async fn head(
    node: &'static Node,
    ask: &Arc<Ask>,
    stale: Option<Held>,
) -> Result<Filled, Unanswered> {
    let fetched = fetch(node, ask, ask.shared_headers(), None).await?;
    let status = fetched.response.status();
    let headers = fetched.response.headers();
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
        make_conditional(&mut HeaderMap::new(), ask, old)
            || (is_shared_with(ask, old) && node.invalidator.is_live(node, &old.record))
    };
    if let Some(old) = confirmed.filter(|old| has_proof(old)) {
        return Ok(refresh(node, ask, old, fetched).await);
    }
    pass_on(node, ask, stale, fetched, NotStored::Head).await
}

/// Makes `request` conditional on `old`. False if that has no validator that will do.
fn make_conditional(request: &mut HeaderMap, ask: &Ask, old: &Held) -> bool {
    let has_validator = ask_if_changed(request, &old.record.headers);
    if is_shared_with(ask, old) {
        return has_validator;
    }
    // It may be another client's page, and only its tag can tell it from this client's.
    request.remove(header::IF_MODIFIED_SINCE);
    request.contains_key(header::IF_NONE_MATCH)
}

fn is_shared_with(ask: &Ask, old: &Held) -> bool {
    old.record.ruling(&ask.terms).is_some_and(|ruling| ruling.sharing.includes(ask.asker()))
}

async fn fetch(
    node: &Node,
    ask: &Ask,
    mut headers: HeaderMap,
    range: Option<RangeSpec>,
) -> Result<Fetched, Unanswered> {
    let field = range.and_then(|range| HeaderValue::try_from(range.to_string()).ok());
    headers.extend(field.map(|field| (header::RANGE, field)));
    let requested = node.clock.now();
    let response = ask.fetch(node, headers).await?;
    Ok(Fetched { response, timing: Timing { requested, received: node.clock.now() }, range })
}

/// Whether a 200 that answers `range` may be only that range. A short range is waited for.
async fn may_be_slice(range: RangeSpec, response: &mut Response<Body>) -> bool {
    let size = match range {
        RangeSpec::From { start, end } => end.map(|end| end - start),
        RangeSpec::Suffix(count) => Some(count),
    };
    let mut length = response.body().left();
    if is_event_stream(response.headers()) {
        return false;
    } else if let Some(size) = size.filter(|&size| length.is_none() && size <= 3 * CHUNK) {
        // If there is a byte more, it makes no difference how many.
        length = response.body_mut().peek(size as usize + 1).await.map(|start| start.len() as u64);
    }
    may_be_unlabelled_slice(range, length, response.headers())
}

/// The part of the whole that a 206 has, if it was asked for and agrees with itself.
fn part_in(fetched: &Fetched) -> Option<ContentRange> {
    let response = &fetched.response;
    let is_partial = response.status() == StatusCode::PARTIAL_CONTENT && fetched.range.is_some();
    let range = is_partial.then(|| ContentRange::parse(response.headers()))??;
    response
        .body()
        .left()
        .is_none_or(|length| length == range.part.end - range.part.start)
        .then_some(range)
}

/// The record under which a response is stored. A `part` is stored as the 200 that it is part of.
async fn record_of(
    node: &'static Node,
    ask: &Ask,
    fetched: &mut Fetched,
    part: Option<&ContentRange>,
    stale: Option<&Held>,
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
    let is_no_page = |old: &Held| {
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

fn reply_to<'a>(ask: &'a Ask, status: StatusCode, headers: &'a HeaderMap) -> OriginReply<'a> {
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
async fn has_incumbent(node: &'static Node, ask: &Ask, stale: Option<&Held>) -> bool {
    let is_worth_keeping = |held: &Held| {
        displaces(held.record.status, &held.record.headers, &ask.terms.storage)
            && as_copy(node, &held.record).is_some()
    };
    stale.is_some_and(is_worth_keeping)
        || Holdings::of(node, ask.key).await.all().any(|held| is_worth_keeping(&held))
}

/// Applies a 304, or the answer to a `HEAD`, to the entry that it is about.
async fn refresh(node: &'static Node, ask: &Arc<Ask>, old: &Held, fetched: Fetched) -> Filled {
    let (mut update, _) = fetched.response.into_parts();
    if ask.terms.storage.is_mirror {
        remove_content_fields(&mut update.headers);
    }
    let status = old.record.status;
    let headers = updated_fields(&old.record.headers, &update.headers);
    let reply = reply_to(ask, status, &headers);
    let reason = match Record::of_reply(ask, &reply, old.record.facts.version, fetched.timing) {
        Ok(_) if ask.directives.no_store => NotStored::Request,
        Ok(record) => {
            let variant = ask.variant(&record.vary);
            let held = copy::renew(node, old, record.into(), variant).await;
            return shared(held, update.status, &update.headers);
        }
        Err(reason) => reason,
    };
    let body = match ask.method == Method::HEAD {
        true => Ok(Body::EMPTY),
        false => super::reply::read(node, old, None, Some(ask.clone()), Pace::Client).await,
    };
    if is_for_anybody(ask) {
        withdraw(node, ask, old, fetched.timing).await;
    }
    let Ok(body) = body else { return Landing::Found.into() };
    let mut own = Response::new(body);
    *own.status_mut() = status;
    *own.headers_mut() = headers;
    own.headers_mut().extend(old.content.length().map(|n| (header::CONTENT_LENGTH, n.into())));
    alone(own, reason)
}

/// Gives a response that is not stored to the one request that it answers.
async fn pass_on(
    node: &'static Node,
    ask: &Ask,
    stale: Option<Held>,
    fetched: Fetched,
    reason: NotStored,
) -> Result<Filled, Unanswered> {
    let part = part_in(&fetched);
    let Fetched { mut response, timing, range } = fetched;
    let status = response.status();
    let is_notice = matches!(reason, NotStored::NotAPackage | NotStored::Notice);
    let is_successor = part.is_some() || displaces(status, response.headers(), &ask.terms.storage);
    if let Some(old) = stale.filter(|_| is_successor && !is_notice && is_for_anybody(ask)) {
        // This successor can be stored by the next `GET`. Until then, a stale copy may stand in.
        let is_foretaste =
            matches!(reason, NotStored::Head | NotStored::Fragment) && status.is_success();
        if is_foretaste && old.record.age(timing.requested) >= node.lifetime_of(&old.record) {
            node.cache.remove(node, old.key, old.record.facts.version).await;
        } else {
            withdraw(node, ask, &old, timing).await;
        }
    }
    if range.is_some()
        && matches!(status, StatusCode::PARTIAL_CONTENT | StatusCode::RANGE_NOT_SATISFIABLE)
    {
        response = own_range(node, ask, response, part).await?;
    }
    let is_plain_body =
        ask.method != Method::HEAD && !response.headers().contains_key(header::CONTENT_ENCODING);
    if is_plain_body && response.status() == StatusCode::OK {
        let body = std::mem::replace(response.body_mut(), Body::EMPTY);
        *response.body_mut() =
            Check::new(&ask.terms, &ask.target, status).guard(body).map_err(|mismatch| {
                Unanswered::new(StatusCode::BAD_GATEWAY, mismatch.to_string(), true)
            })?;
    }
    Ok(alone(response, reason))
}

fn is_for_anybody(ask: &Ask) -> bool {
    ask.asker() == Default::default() && !ask.directives.no_store
}

/// Ends an entry that has no successor. Its copies must end too, or a look would bring it back.
async fn withdraw(node: &'static Node, ask: &Ask, old: &Held, timing: Timing) {
    let age = old.record.age(timing.requested);
    let may_come_back = old.record.ruling(&ask.terms).is_some_and(|it| it.may_yet_be_reused(age));
    // A mark is for a URL, and would hit all the queries that are sent to it.
    if may_come_back && old.record.kind == ReplyKind::Success && !ask.is_query() {
        node.invalidator.withdraw(node, &old.record.facts, timing.requested).await;
    } else {
        node.cache.remove(node, old.key, old.record.facts.version).await;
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

fn alone(response: Response<Body>, reason: NotStored) -> Filled {
    let has_failed = ReplyKind::of(response.status(), response.headers()) == ReplyKind::Failure;
    let landing = if has_failed || reason == NotStored::NotAPackage {
        Landing::Erred
    } else {
        Landing::Unshareable
    };
    Filled { own: Some(OwnResponse { response, reason }), ..landing.into() }
}
