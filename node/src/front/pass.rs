//! Requests that go from the entry node straight to the origin: writes, bypasses and WebSockets.

use http::{
    HeaderMap, HeaderName, HeaderValue, Response, StatusCode, Version, header, request::Parts,
};
use shoal_policy::cache::fields;

use super::{
    client::{Client, X_FORWARDED_FOR},
    visit::RequestContext,
};
use crate::{
    body::Body,
    cache::{Basis, CacheRequest, CacheResponse, Fate, ForwardReason, Outcome},
    invalidation::Write,
    metrics::Tier,
    node::{Node, Settings},
    origin::{OriginError, OriginRequest},
    site::LINKED,
};

pub(super) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");
const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

pub(super) struct Passage<'a> {
    pub(super) visit: &'a mut RequestContext,
    pub(super) head: Parts,
    pub(super) body: Body,
    pub(super) why: ForwardReason,
    pub(super) is_read: bool,
}

pub(super) fn wants_websocket(request: &HeaderMap) -> bool {
    fields::has_token(request, &header::UPGRADE, "websocket")
}

pub(super) async fn pass(
    node: &'static Node,
    settings: &Settings,
    client: &Client,
    passage: Passage<'_>,
) -> CacheResponse {
    let Passage { visit, head, body, why, is_read } = passage;
    if !is_read && visit.ask.target.starts_with(LINKED) {
        return CacheResponse::refusal(
            StatusCode::METHOD_NOT_ALLOWED,
            "linked hosts can only be read",
        );
    }
    let upgrades = head.version == Version::HTTP_11 && wants_websocket(&visit.ask.headers);
    let headers = forwarded_fields(visit, settings, client, upgrades);
    let (ask, host) = (visit.ask.clone(), visit.approach.host.clone());
    let target = visit.raw_target.clone().unwrap_or_else(|| ask.target.clone());
    let stream_timeout = settings.config.limits.stream_timeout.0;
    let exchange = async move {
        let method = ask.method.clone();
        let fetch =
            OriginRequest { method, target: &target, headers, body, is_read, stream_timeout };
        let mut result = ask.site.upstream.fetch(fetch).await;
        if !is_read {
            invalidate(node, ask, &host, &mut result).await;
        }
        result
    };
    // A write may take effect even if its client hangs up, so it must be seen through.
    let result = match is_read {
        true => exchange.await,
        false => node.tasks.spawn(exchange).await.unwrap_or_else(|_| {
            Err(OriginError::new(StatusCode::SERVICE_UNAVAILABLE, "the node is stopping", true))
        }),
    };

    let (mut answer, status, detail) = match result {
        Ok(response) => {
            let status = response.status();
            if status == StatusCode::SWITCHING_PROTOCOLS && !upgrades {
                return CacheResponse::refusal(
                    StatusCode::BAD_GATEWAY,
                    "the origin switched protocols",
                );
            }
            (
                CacheResponse { response, tier: Tier::Origin, basis: Basis::Passing },
                Some(status),
                "passed",
            )
        }
        Err(error) => (error.refusal.into(), None, "no-answer"),
    };
    let handling = Outcome::Forwarded { why, status, fate: Fate::Passed(detail) };
    node.signature.sign(answer.response.headers_mut(), handling);
    answer
}

fn forwarded_fields(
    visit: &mut RequestContext,
    settings: &Settings,
    client: &Client,
    upgrades: bool,
) -> HeaderMap {
    let chain = client.forwarded_for(settings, &visit.ask.headers);
    let mut headers = std::mem::take(&mut visit.ask.headers);
    fields::remove_hop_by_hop(&mut headers);
    let is_trusted = client.is_trusted(settings);
    fields::remove_where(&mut headers, |name| {
        let claims_a_source = name.replace('_', "-").starts_with("x-forwarded-")
            || matches!(name, "forwarded" | "x-real-ip");
        matches!(name, "host" | "expect" | "x-forwarded-for") || (claims_a_source && !is_trusted)
    });
    headers.extend(chain.map(|chain| (X_FORWARDED_FOR, chain)));
    headers.entry(X_FORWARDED_HOST).or_insert(visit.approach.host.clone());
    headers.entry(X_FORWARDED_PROTO).or_insert(HeaderValue::from_static(visit.approach.scheme));
    headers.extend(visit.ask.site.pass_host.then(|| (header::HOST, visit.approach.host.clone())));
    if upgrades {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }
    headers
}

/// A write whose outcome is not known counts as one that succeeded.
async fn invalidate(
    node: &'static Node,
    ask: CacheRequest,
    host: &HeaderValue,
    result: &mut Result<Response<Body>, OriginError>,
) {
    let no_fields = HeaderMap::new();
    let (took_effect, response) = match &*result {
        Ok(response) => (response.status().as_u16() < 400, response.headers()),
        Err(error) => (error.maybe_sent, &no_fields),
    };
    let CacheRequest { site, terms, method, target, own_writes, .. } = ask;
    let (site, terms, method, target) = (&*site, &terms, &method, &target);
    let host = host.to_str().unwrap_or_default();
    let write = Write { site, terms, method, host, target, took_effect, response };
    let cookie = node.invalidator.after_write(node, write, own_writes).await;
    if let (Some(cookie), Ok(response)) = (cookie, result) {
        response.headers_mut().append(header::SET_COOKIE, cookie);
    }
}
