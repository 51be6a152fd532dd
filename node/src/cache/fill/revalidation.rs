//! Having the origin confirm an entry, by a conditional request or a `HEAD`.

use std::sync::Arc;

use http::{HeaderMap, Method, Response, header};
use shoal_policy::cache::{
    NotStored, ask_if_changed, describes_same, fields, remove_content_fields, updated_fields,
};

use super::{
    Fetched, FillOutcome, Filled,
    admission::reply_to,
    fetch, shared,
    unstored::{alone, is_for_anybody, pass_on, withdraw},
};
use crate::{
    body::Body,
    cache::{CacheRequest, CachedVariant, Record, copy, reply},
    node::Node,
    origin::OriginError,
    peer::Pace,
};

/// A `HEAD` brings no body, so it can only confirm or refute what is stored (RFC 9111 §4.3.5).
pub(super) async fn head(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    stale: Option<CachedVariant>,
) -> Result<Filled, OriginError> {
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
    let has_proof = |old: &CachedVariant| {
        make_conditional(&mut HeaderMap::new(), ask, old)
            || (is_shared_with(ask, old) && node.invalidator.is_live(node, &old.record))
    };
    if let Some(old) = confirmed.filter(|old| has_proof(old)) {
        return Ok(refresh(node, ask, old, fetched).await);
    }
    pass_on(node, ask, stale, fetched, NotStored::Head).await
}

/// Makes `request` conditional on `old`. False if that has no validator that will do.
pub(super) fn make_conditional(
    request: &mut HeaderMap,
    ask: &CacheRequest,
    old: &CachedVariant,
) -> bool {
    let has_validator = ask_if_changed(request, &old.record.headers);
    if is_shared_with(ask, old) {
        return has_validator;
    }
    // It may be another client's page, and only its tag can tell it from this client's.
    request.remove(header::IF_MODIFIED_SINCE);
    request.contains_key(header::IF_NONE_MATCH)
}

fn is_shared_with(ask: &CacheRequest, old: &CachedVariant) -> bool {
    old.record.ruling(&ask.terms).is_some_and(|ruling| ruling.sharing.includes(ask.has_cookies()))
}

/// Applies a 304, or the answer to a `HEAD`, to the entry that it is about.
pub(super) async fn refresh(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    old: &CachedVariant,
    fetched: Fetched,
) -> Filled {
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
        false => reply::read(node, old, None, Some(ask.clone()), Pace::Client).await,
    };
    if is_for_anybody(ask) {
        withdraw(node, ask, old, fetched.timing).await;
    }
    let Ok(body) = body else { return FillOutcome::Found.into() };
    let mut own = Response::new(body);
    *own.status_mut() = status;
    *own.headers_mut() = headers;
    own.headers_mut().extend(old.content.length().map(|n| (header::CONTENT_LENGTH, n.into())));
    alone(own, reason)
}
