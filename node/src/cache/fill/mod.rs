//! Getting a response that this node lacks: from a peer's cache, or else from the origin.

mod admission;
mod ranges;
mod revalidation;
mod unstored;

use std::sync::Arc;

use admission::record_of;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use ranges::{may_be_slice, part_in};
use revalidation::{head, make_conditional, refresh};
use shoal_policy::cache::{NotStored, RangeSpec, ReplyKind, describes_same};
use shoal_storage::{CHUNK, Entry};
use unstored::{pass_on, withdraw};

use super::{
    CacheRequest, CachedVariant, Download,
    copy::{self, Found},
    download::{Incoming, Source},
    flight::CacheLock,
    held::Candidate,
    largest_body,
    record::Timing,
    verification::DigestCheck,
};
use crate::{
    body::Body, crowd::Audience, invalidation::SweepHold, node::Node, origin::OriginError,
    peer::Pace,
};

/// How a fill ended, as all who waited for it hear.
#[derive(Clone)]
pub(super) enum FillOutcome {
    /// The origin gave or confirmed it, with this status.
    Fetched(CachedVariant, StatusCode),
    /// A peer had it. This is that peer's member of `Cache-Status`.
    Copied(CachedVariant, Arc<str>),
    /// It was here after all.
    Found,
    Unshareable,
    /// The origin answered with an error, or with a notice in place of a package.
    Erred,
    Unanswered(OriginError),
}

/// The end of a fill for the request that led it.
pub(super) struct Filled {
    pub(super) landing: FillOutcome,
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

impl From<FillOutcome> for Filled {
    fn from(landing: FillOutcome) -> Self {
        Self { landing, own: None, fallback: None, cookies: Vec::new() }
    }
}

pub(super) async fn fill(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    lead: Option<&CacheLock>,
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
            return FillOutcome::Copied(candidate.held, credit).into();
        }
        fallback = Some(candidate);
    }
    let stale = stale.or(fallback.clone()).map(|candidate| candidate.held);
    let filled = match ask.method == Method::HEAD {
        true => Box::pin(head(node, ask, stale)).await,
        false => get(node, ask, lead, stale, &hold).await,
    };
    Filled { fallback, ..filled.unwrap_or_else(|error| FillOutcome::Unanswered(error).into()) }
}

async fn get(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    lead: Option<&CacheLock>,
    stale: Option<CachedVariant>,
    hold: &SweepHold,
) -> Result<Filled, OriginError> {
    let mut headers = ask.shared_headers();
    let base = stale
        .as_ref()
        .filter(|old| !ask.has_method_with_body() && make_conditional(&mut headers, ask, old));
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
    let is_outdated = |old: &CachedVariant| {
        let is_fresh = old.record.age(record.requested) < node.lifetime_of(&old.record);
        is_fresh && !describes_same(&old.record.headers, &record.headers)
    };
    let ends_copies =
        |old: &CachedVariant| record.kind == ReplyKind::AboutResource || is_outdated(old);
    if let Some(old) = stale.filter(ends_copies) {
        // Or requests that arrive now would take this fill's own mark for a reason to fetch again.
        lead.iter().for_each(|lead| lead.note_request(fetched.timing.requested));
        Box::pin(withdraw(node, ask, &old, fetched.timing)).await;
    }

    let (head, mut body) = fetched.response.into_parts();
    let variant = ask.variant(&record.vary);
    let check = DigestCheck::new(&ask.terms, &ask.target, record.status);
    // A small body usually comes with its head, and then there is no download for anybody to follow.
    if part.is_none()
        && let Some(proof) = check.passed()
        && let Some(bytes) = body.if_arrived(copy::INLINE.min(largest_body(node)))
    {
        let entry =
            Entry { variant, meta: record.clone(), body: shoal_storage::Body::Bytes(bytes) };
        if node.cache.put_at_once(node, ask.key, &entry, proof) {
            return Ok(shared(CachedVariant::stored(ask.key, &entry), status, &head.headers));
        }
    }
    let (length, source) = match part.filter(|part| part.part != (0..part.length)) {
        Some(part) => (Some(part.length), Source::part(body, &part)),
        None => (body.left(), Source::whole(body)),
    };
    let incoming =
        Incoming { length, supplier: None, has_looked: true, check, hold: Some(hold.clone()) };
    let download = Download::new(node, ask.key, variant, record, incoming);
    if ignores_ranges {
        download.note_ranges_are_ignored();
    }
    let held = download.begin(Some(source), Some(ask.clone()), Pace::Client);
    Ok(shared(held, status, &head.headers))
}

async fn fetch(
    node: &Node,
    ask: &CacheRequest,
    mut headers: HeaderMap,
    range: Option<RangeSpec>,
) -> Result<Fetched, OriginError> {
    let field = range.and_then(|range| HeaderValue::try_from(range.to_string()).ok());
    headers.extend(field.map(|field| (header::RANGE, field)));
    let requested = node.clock.now();
    let response = ask.fetch(node, headers).await?;
    Ok(Fetched { response, timing: Timing { requested, received: node.clock.now() }, range })
}

fn shared(held: CachedVariant, status: StatusCode, headers: &HeaderMap) -> Filled {
    let unstored = !held.record.headers.contains_key(header::SET_COOKIE);
    let cookies =
        headers.get_all(header::SET_COOKIE).iter().filter(|_| unstored).cloned().collect();
    Filled { cookies, ..FillOutcome::Fetched(held, status).into() }
}
