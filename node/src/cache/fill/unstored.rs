//! A response that is not stored, and what becomes of the entry that was stored before it.

use http::{Method, Response, StatusCode, header};
use shoal_policy::cache::{NotStored, ReplyKind, displaces};

use super::{
    Fetched, FillOutcome, Filled, OwnResponse,
    ranges::{own_range, part_in},
};
use crate::{
    body::Body,
    cache::{CacheRequest, CachedVariant, record::Timing, verification::DigestCheck},
    node::Node,
    origin::OriginError,
};

/// Gives a response that is not stored to the one request that it answers.
pub(super) async fn pass_on(
    node: &'static Node,
    ask: &CacheRequest,
    stale: Option<CachedVariant>,
    fetched: Fetched,
    reason: NotStored,
) -> Result<Filled, OriginError> {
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
            DigestCheck::new(&ask.terms, &ask.target, status).guard(body).map_err(|mismatch| {
                OriginError::new(StatusCode::BAD_GATEWAY, mismatch.to_string(), true)
            })?;
    }
    Ok(alone(response, reason))
}

pub(super) fn is_for_anybody(ask: &CacheRequest) -> bool {
    ask.asker() == Default::default() && !ask.directives.no_store
}

/// Ends an entry that has no successor. Its copies must end too, or a look would bring it back.
pub(super) async fn withdraw(
    node: &'static Node,
    ask: &CacheRequest,
    old: &CachedVariant,
    timing: Timing,
) {
    let age = old.record.age(timing.requested);
    let may_come_back = old.record.ruling(&ask.terms).is_some_and(|it| it.may_yet_be_reused(age));
    // A mark is for a URL, and would hit all the queries that are sent to it.
    if may_come_back && old.record.kind == ReplyKind::Success && !ask.has_method_with_body() {
        node.invalidator.withdraw(node, &old.record.facts, timing.requested).await;
    } else {
        node.cache.remove(node, old.key, old.record.facts.version).await;
    }
}

pub(super) fn alone(response: Response<Body>, reason: NotStored) -> Filled {
    let has_failed = ReplyKind::of(response.status(), response.headers()) == ReplyKind::Failure;
    let landing = if has_failed || reason == NotStored::NotAPackage {
        FillOutcome::Erred
    } else {
        FillOutcome::Unshareable
    };
    Filled { own: Some(OwnResponse { response, reason }), ..landing.into() }
}
