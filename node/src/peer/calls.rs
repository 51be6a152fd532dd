//! Calling a peer. Every wait ends when the peer falls silent.

use std::{ops::Range, time::Duration};

use http::{Response, StatusCode};
use serde::de::DeserializeOwned;
use shoal_membership::{Call, NodeId, Unreachable};
use shoal_policy::{Age, Stamp, invalidation::Bar};
use shoal_storage::Key;

use super::{
    Failure, Pace, Relays, flow,
    wire::{self, Fetch, Follows, Head, Request},
};
use crate::{
    body::Body,
    cache::{
        CacheRequest, CacheResponse, EntryDescription, LookOptions, Offer, OfferReply,
        VariantSelector, Version,
    },
    codec::{Appended, Fields},
    crowd::{Bulletin, Referral},
    invalidation::MarkExchange,
    metrics::{METRICS, Tier},
    node::Node,
};

/// A peer that answers packets, but not these questions in this time, has a stuck disk.
const LOOK_TIMEOUT: Duration = Duration::from_secs(3);
const MARKS_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) async fn fetch(
    node: &Node,
    peer: NodeId,
    ask: &CacheRequest,
    bar: Bar,
) -> Result<(CacheResponse, Option<Referral>), Failure> {
    let asked = node.clock.now();
    let age =
        |tou| (tou != Stamp::NEVER).then(|| Age::of_update(tou, asked, node.clock.steady_since));
    let fetch = Fetch {
        site: ask.site.name.clone(),
        key: ask.key,
        target: ask.target.clone(),
        method: ask.method.to_string(),
        fields: Fields::pack(&ask.headers),
        query: ask.query.clone(),
        bar: [bar.hard, bar.doubt, bar.soft].map(age),
        silent: ask.silent.clone(),
        entry: node.id,
        audience: ask.audience,
        peers: node.membership.glance().live_peers().count(),
    };
    let (head, call): (Head, _) = call(node, peer, &Request::Fetch(fetch)).await?;
    let mut referral = None;
    let mut response = Response::new(match head.body {
        Follows::Inline(bytes) => {
            METRICS.peer_bytes.add(bytes.len() as u64);
            Body::Whole(bytes)
        }
        Follows::Stream(length) => flow::receive(call, length),
        Follows::Referral(to) => {
            referral = Some(to);
            Body::EMPTY
        }
    });
    *response.status_mut() = StatusCode::from_u16(head.status).map_err(Failure::broken)?;
    *response.headers_mut() = head.fields.unpack().ok_or_else(|| Failure::broken("bad fields"))?;
    if head.tier.is_hit() {
        METRICS.peer_latency.observe(node.clock.now().since(asked));
    }
    let tier = if head.tier.is_hit() { Tier::Peer } else { head.tier };
    let basis = head.basis.map(|age| node.clock.request_time(age, asked));
    Ok((CacheResponse { response, tier, basis }, referral))
}

pub(crate) async fn look(
    node: &Node,
    peer: NodeId,
    key: Key,
    wanted: VariantSelector,
) -> Result<Option<EntryDescription>, Failure> {
    let options = Appended(Some(LookOptions { takes_doubtful: true }));
    within(LOOK_TIMEOUT, call(node, peer, &Request::Look { key, wanted, options })).await
}

pub(crate) async fn read(
    node: &Node,
    peer: NodeId,
    key: Key,
    version: Version,
    part: Range<u64>,
    pace: Pace,
    relays: Relays,
) -> Result<Body, Failure> {
    let (length, call) = call(
        node,
        peer,
        &Request::Read { key, version, part, pace, relays: Appended(Some(relays)) },
    )
    .await?;
    Ok(flow::receive(call, length))
}

pub(crate) async fn offer(node: &Node, peer: NodeId, offer: Offer) -> Result<OfferReply, Failure> {
    Ok(call(node, peer, &Request::Offer(offer)).await?.0)
}

pub(crate) async fn trade_marks(
    node: &Node,
    peer: NodeId,
    ours: MarkExchange,
) -> Result<MarkExchange, Failure> {
    within(MARKS_TIMEOUT, call(node, peer, &Request::Marks(ours))).await
}

pub(crate) async fn trade_bulletins(
    node: &Node,
    peer: NodeId,
    ours: Bulletin,
    time_limit: Duration,
) -> Result<Bulletin, Failure> {
    within(time_limit, call(node, peer, &Request::Bulletin(ours))).await
}

pub(crate) async fn admin(
    node: &Node,
    peer: NodeId,
    json: Vec<u8>,
    time_limit: Duration,
) -> Result<Vec<u8>, Failure> {
    within(time_limit, call(node, peer, &Request::Admin(json))).await
}

async fn within<T>(
    time_limit: Duration,
    call: impl Future<Output = Result<(T, Call), Failure>>,
) -> Result<T, Failure> {
    let late = |_| Failure::broken(format!("no answer within {time_limit:?}"));
    Ok(tokio::time::timeout(time_limit, call).await.map_err(late)??.0)
}

async fn call<T: DeserializeOwned>(
    node: &Node,
    peer: NodeId,
    request: &Request,
) -> Result<(T, Call), Failure> {
    let link = node.membership.link(peer).ok_or(Unreachable::Silent)?;
    let mut call = link.call().await?;
    let Call { send, recv, watch } = &mut call;
    let answer = watch.over(async {
        wire::send(send, request).await?;
        wire::receive::<Result<T, String>>(recv).await
    });
    Ok((answer.await??.map_err(Failure::Refused)?, call))
}
