//! A client's request: whether the cache or the origin should have it, or Shoal must answer itself.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use http::{StatusCode, request::Parts};

use super::{
    client::Client,
    pac,
    pass::{self, Passage},
    visit::RequestContext,
};
use crate::{
    admin,
    body::Body,
    cache::{self, Basis, CacheResponse, ForwardReason, Hit, Outcome, Verbatim},
    config::Network,
    metrics::Tier,
    node::{Node, Settings},
    origin::OriginError,
    refusal::HttpError,
};

pub(super) enum Reply {
    Verbatim(Verbatim),
    Now(CacheResponse),
    Later(BoxFuture<'static, CacheResponse>),
}

/// A hit that needs no waiting is answered here and now.
pub(super) fn receive(
    node: &'static Node,
    client: &Arc<Client>,
    mut head: Parts,
    body: Body,
) -> Reply {
    let settings = node.settings.load();
    let refused = |refusal: HttpError| {
        let mut answer = CacheResponse::from(refusal);
        node.signature.sign(answer.response.headers_mut(), Outcome::Refused("refused"));
        Reply::Now(answer)
    };
    if head.uri == *pac::PATH && head.uri.authority().is_none() && head.method.is_safe() {
        let asker = client.address(&settings, &head.headers);
        if pac::is_for(asker) {
            let response = pac::script(node, asker);
            return Reply::Now(CacheResponse {
                response,
                tier: Tier::Shoal,
                basis: Basis::Passing,
            });
        }
    }
    let mut visit = match RequestContext::new(node, &settings, client, &mut head) {
        Ok(visit) => visit,
        Err(refusal) => return refused(refusal),
    };
    let is_plain =
        !visit.ask.has_method_with_body() && body.left() == Some(0) && visit.why_pass().is_none();
    if is_plain && let Some(reply) = hit(node, &settings, client, &mut visit) {
        return reply;
    } else if visit.is_going_round() {
        let reason = "the origin leads back to Shoal";
        return Reply::Now(CacheResponse::refusal(StatusCode::LOOP_DETECTED, reason));
    }

    let place = match node.load.admit_waiter(&settings.config.limits) {
        Ok(place) => place,
        Err(refusal) => return refused(refusal),
    };
    if is_plain {
        return Reply::Later(Box::pin(place.during(read(node, &settings, client, &head, visit))));
    }
    let (client, settings) = (client.clone(), arc_swap::Guard::into_inner(settings));
    Reply::Later(Box::pin(place.during(sort_out(node, settings, client, head, body, visit))))
}

fn hit(
    node: &'static Node,
    settings: &Settings,
    client: &Client,
    visit: &mut RequestContext,
) -> Option<Reply> {
    if visit.needs_cleaning() {
        visit.clean(settings, client);
    }
    let hit = cache::try_hit(node, &visit.ask)?;
    node.crowds.note(node, &visit.ask, &hit, || visit.client_id(settings, client));
    Some(match hit {
        Hit::Verbatim(hit) => Reply::Verbatim(hit),
        Hit::Tailored(mut answer) => {
            visit.approach.present(node, &visit.ask, &mut answer);
            Reply::Now(answer)
        }
    })
}

/// Not an `async fn`, whose future would keep room for all the arguments.
fn read(
    node: &'static Node,
    settings: &Settings,
    client: &Client,
    head: &Parts,
    mut visit: RequestContext,
) -> impl Future<Output = CacheResponse> + use<> {
    visit.introduce(settings, client, head);
    visit.clean(settings, client);
    let (ask, approach) = (Arc::new(visit.ask), visit.approach);
    async move {
        let mut answer = cache::answer(node, ask.clone()).await;
        approach.present(node, &ask, &mut answer);
        answer
    }
}

/// Anything but a plain read: a write, a query, a purge, or a read that must not use the cache.
async fn sort_out(
    node: &'static Node,
    settings: Arc<Settings>,
    client: Arc<Client>,
    head: Parts,
    mut body: Body,
    mut visit: RequestContext,
) -> CacheResponse {
    if head.method == "PURGE" {
        return purge(node, &settings, &client, &visit).await;
    }
    let terms = &visit.ask.terms;
    let may_be_query = terms.cache_queries && matches!(head.method.as_str(), "POST" | "QUERY");
    let is_read = may_be_query || head.method.is_safe() || head.method == "QUERY";
    let why = match visit.why_pass() {
        None if may_be_query => match body.gather(terms.max_query_size).await {
            Ok(Ok(query)) => {
                visit.key_by(query);
                return read(node, &settings, &client, &head, visit).await;
            }
            Ok(Err(large)) => {
                body = large;
                ForwardReason::Bypass
            }
            Err(broken) => return OriginError::from(&broken).refusal.into(),
        },
        _ if visit.ask.has_method_with_body() => ForwardReason::Method,
        Some(why) if body.left() == Some(0) => why,
        _ => ForwardReason::Bypass,
    };
    let passage = Passage { visit: &mut visit, head, body, why, is_read };
    let mut answer = pass::pass(node, &settings, &client, passage).await;
    visit.approach.present(node, &visit.ask, &mut answer);
    answer
}

async fn purge(
    node: &'static Node,
    settings: &Settings,
    client: &Client,
    visit: &RequestContext,
) -> CacheResponse {
    let ask = &visit.ask;
    let is_listed = Network::any_contains(&settings.config.invalidation.purge_from, client.ip);
    if !is_listed && !settings.is_admin(&ask.headers) {
        let reason = "PURGE needs the admin token, or an address in invalidation.purge_from";
        return CacheResponse::refusal(StatusCode::FORBIDDEN, reason);
    }
    let soft = ask.headers.contains_key("soft-purge");
    let response = admin::json(&admin::purge_url(node, &ask.site, &ask.target, soft).await);
    CacheResponse { response, tier: Tier::Shoal, basis: Basis::Passing }
}
