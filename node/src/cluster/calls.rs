//! The calls that a node makes to a peer. Every wait ends when the peer falls silent.

use std::{ops::Range, time::Duration};

use http::{Response, StatusCode};
use serde::de::DeserializeOwned;
use shoal_membership::{Call, NodeId, Unreachable};
use shoal_policy::{Age, Stamp, invalidation::Bar};
use shoal_storage::Key;

use super::{
    Cluster,
    flow::receive_body,
    frames::{PeerError, receive_frame, send_frame},
};
use crate::{
    base::{
        codec::{Appended, Fields},
        metrics::{METRICS, Tier},
    },
    message::body::Body,
    model::{
        Basis, Bulletin, CacheRequest, EntryDescription, FetchOptions, FetchReply, FetchRequest,
        LookOptions, MarkExchange, Offer, OfferReply, Pace, PeerReply, PeerRequest, Referral,
        Relays, ReplyBody, VariantSelector, Version,
    },
};

/// A peer that answers packets, but not these questions in this time, has a stuck disk.
const LOOK_TIMEOUT: Duration = Duration::from_secs(3);
const MARKS_TIMEOUT: Duration = Duration::from_secs(5);

/// A peer's answer to a fetch.
pub(crate) struct Relayed {
    /// With the peer's member of `Cache-Status`.
    pub(crate) message: Response<Body>,
    pub(crate) tier: Tier,
    pub(crate) basis: Basis<Stamp>,
    /// The message has no body, and this node should be asked for it.
    pub(crate) referral: Option<Referral>,
}

impl Cluster {
    /// Has `peer` answer a read, with nothing that fails to clear `bar`.
    pub(crate) async fn fetch(
        &self,
        peer: NodeId,
        request: &CacheRequest,
        bar: Bar,
    ) -> Result<Relayed, PeerError> {
        let clock = self.clock;
        let asked = clock.now();
        let age = |updated| {
            (updated != Stamp::NEVER).then(|| Age::of_update(updated, asked, clock.steady_since))
        };
        let bulk = self.bulk.and_then(|bulk| {
            let addr = self.membership.link(peer)?.addr();
            bulk.pool.is_worth_asking(addr).then_some((bulk, addr))
        });
        let options = FetchOptions {
            takes_interim: request.interim.is_wanted(),
            takes_ticket: Appended(bulk.is_some().then_some(true)),
        };
        let fetch = FetchRequest {
            site: request.site.name.clone(),
            key: request.key,
            target: request.target.clone(),
            method: request.method.to_string(),
            fields: Fields::pack(&request.headers),
            query: request.query.clone(),
            bar: [bar.hard, bar.doubt, bar.soft].map(age),
            silent: request.silent_peers.clone(),
            entry: self.id,
            audience: request.audience,
            peers: self.membership.glance().live_peers().count(),
            options: Appended(Some(options)),
        };
        let (mut reply, mut call): (FetchReply, _) =
            self.call(peer, &PeerRequest::Fetch(fetch)).await?;
        while let Ok(status) = StatusCode::from_u16(reply.status)
            && status.is_informational()
        {
            request.interim.send(status, &reply.fields.unpack().ok_or(PeerError::Undecodable)?);
            let next = call.watch.over(receive_frame::<PeerReply<FetchReply>>(&mut call.recv));
            reply = next.await??.map_err(PeerError::Refused)?;
        }
        let mut referral = None;
        let mut message = Response::new(match reply.body {
            ReplyBody::Inline(bytes) => {
                METRICS.peer_bytes.add(bytes.len() as u64);
                Body::Whole(bytes)
            }
            ReplyBody::Stream(length) => receive_body(call, length),
            ReplyBody::Ticket(ticket) => {
                let (bulk, addr) = bulk.ok_or(PeerError::Undecodable)?;
                Box::pin(bulk.redeem(addr, ticket, call)).await?
            }
            ReplyBody::Referral(to) => {
                referral = Some(to);
                Body::EMPTY
            }
        });
        *message.status_mut() =
            StatusCode::from_u16(reply.status).map_err(|_| PeerError::Undecodable)?;
        *message.headers_mut() = reply.fields.unpack().ok_or(PeerError::Undecodable)?;
        if reply.tier.is_hit() {
            METRICS.peer_latency.observe(clock.now().since(asked));
        }
        let tier = if reply.tier.is_hit() { Tier::Peer } else { reply.tier };
        let mut basis = reply.basis.map(|age| clock.request_time(age, asked));
        if let Basis::Entry { version, .. } = &mut basis {
            *version = reply.version.0;
        }
        Ok(Relayed { message, tier, basis, referral })
    }

    /// Asks what `peer` holds.
    pub(crate) async fn look(
        &self,
        peer: NodeId,
        key: Key,
        wanted: VariantSelector,
    ) -> Result<Option<EntryDescription>, PeerError> {
        let options = Appended(Some(LookOptions { takes_doubtful: true }));
        self.call_within(LOOK_TIMEOUT, peer, &PeerRequest::Look { key, wanted, options }).await
    }

    /// Reads a part of a body that `peer` has described.
    pub(crate) async fn read(
        &self,
        peer: NodeId,
        key: Key,
        version: Version,
        part: Range<u64>,
        pace: Pace,
        relays: Relays,
    ) -> Result<Body, PeerError> {
        let request =
            PeerRequest::Read { key, version, part, pace, relays: Appended(Some(relays)) };
        let (length, call) = self.call(peer, &request).await?;
        Ok(receive_body(call, length))
    }

    /// Returns when `peer` has stored the entry, or has failed to.
    pub(crate) async fn offer(&self, peer: NodeId, offer: Offer) -> Result<OfferReply, PeerError> {
        let (reply, _) = self.call(peer, &PeerRequest::Offer(offer)).await?;
        Ok(reply)
    }

    pub(crate) async fn exchange_marks(
        &self,
        peer: NodeId,
        ours: MarkExchange,
    ) -> Result<MarkExchange, PeerError> {
        self.call_within(MARKS_TIMEOUT, peer, &PeerRequest::Marks(ours)).await
    }

    pub(crate) async fn exchange_bulletins(
        &self,
        peer: NodeId,
        ours: Bulletin,
        timeout: Duration,
    ) -> Result<Bulletin, PeerError> {
        self.call_within(timeout, peer, &PeerRequest::Bulletin(ours)).await
    }

    /// Sends an admin command, and returns its answer. Both are JSON.
    pub(crate) async fn send_command(
        &self,
        peer: NodeId,
        json: Vec<u8>,
        timeout: Duration,
    ) -> Result<Vec<u8>, PeerError> {
        self.call_within(timeout, peer, &PeerRequest::Admin(json)).await
    }

    async fn call_within<T: DeserializeOwned>(
        &self,
        timeout: Duration,
        peer: NodeId,
        request: &PeerRequest,
    ) -> Result<T, PeerError> {
        let answer = tokio::time::timeout(timeout, self.call(peer, request)).await;
        let (reply, _) = answer.map_err(|_| PeerError::Timeout(timeout))??;
        Ok(reply)
    }

    /// Also returns the call's stream, on which a body may follow.
    async fn call<T: DeserializeOwned>(
        &self,
        peer: NodeId,
        request: &PeerRequest,
    ) -> Result<(T, Call), PeerError> {
        let link = self.membership.link(peer).ok_or(Unreachable::Silent)?;
        let mut call = link.call().await?;
        let Call { send, recv, watch } = &mut call;
        let exchange = watch.over(async {
            send_frame(send, request).await?;
            receive_frame::<PeerReply<T>>(recv).await
        });
        let reply = exchange.await??.map_err(PeerError::Refused)?;
        Ok((reply, call))
    }
}
