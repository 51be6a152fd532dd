//! Answering a read that an entry node has passed on.

use std::{pin::pin, sync::Arc};

use bytes::Bytes;
use shoal_policy::{Age, Stamp, invalidation::Bar};

use super::{Caller, PeerServer};
use crate::{
    base::{
        codec::{Appended, Fields},
        metrics::Tier,
    },
    cache::Hit,
    cluster::{FIRST_CREDIT, IssuedTicket},
    message::{
        body::Body,
        interim::{self, Final, Interim, InterimReceiver, Next},
    },
    model::{Basis, CacheRequest, CacheResponse, FetchReply, FetchRequest, Pace, ReplyBody},
};

impl Caller {
    pub(super) async fn fetch(&mut self, fetch: FetchRequest, arrived: Stamp) {
        let PeerServer { name, cache, cluster, clock, .. } = *self.server;
        let FetchRequest { peers, entry, options, .. } = fetch;
        let options = options.0.unwrap_or_default();
        let takes_ticket = options.takes_ticket.0 == Some(true) && cluster.bulk.is_some();
        let mut request = match self.server.request_of(fetch, arrived) {
            Ok(request) => Arc::new(request),
            Err(reason) => return self.refuse(reason).await,
        };
        let to_age = |requested| clock.age_of_request(requested, arrived);
        let response = match cache.try_hit(&request) {
            // Crowds are counted only for larger ones.
            Some(Hit::Verbatim(hit)) if hit.body().len() <= FIRST_CREDIT => {
                let basis = hit.basis();
                let reply = FetchReply {
                    status: hit.status().as_u16(),
                    fields: hit.fields(name),
                    tier: hit.tier,
                    version: Appended(basis.version()),
                    basis: basis.map(to_age),
                    body: ReplyBody::Inline(hit.body().clone()),
                };
                return self.answer(reply).await;
            }
            Some(Hit::Verbatim(hit)) if takes_ticket => cache.response_for_socket(hit),
            Some(hit) => hit.into_response(),
            None => {
                let mut interims = InterimReceiver::default();
                if options.takes_interim {
                    (Arc::make_mut(&mut request).interim, interims) = interim::channel();
                }
                match Box::pin(self.wait_for_cache(request.clone(), peers, interims)).await {
                    Some(response) => response,
                    None => return,
                }
            }
        };

        let referral = cache.refer(&request, &response, entry);
        // What is not stored may be personal, and could not be resumed.
        let may_use_bulk = takes_ticket && referral.is_none() && response.is_from_entry();
        let ticket = may_use_bulk.then(|| cluster.issue_ticket(response.message.body())).flatten();
        let CacheResponse { message, outcome, tier, basis } = response;
        let (mut head, body) = message.into_parts();
        name.report(outcome, &mut head.headers);
        let (announced, to_stream) = match (referral, &ticket, body) {
            (Some(referral), ..) => (ReplyBody::Referral(referral), None),
            (_, Some(issued), body) => (ReplyBody::Ticket(issued.ticket), Some(body)),
            (.., Body::Whole(bytes)) if bytes.len() <= FIRST_CREDIT => {
                (ReplyBody::Inline(bytes), None)
            }
            (.., body) => (ReplyBody::Stream(body.left()), Some(body)),
        };
        let fields = Fields::pack(&head.headers);
        self.answer(FetchReply {
            status: head.status.as_u16(),
            fields,
            tier,
            version: Appended(basis.version()),
            basis: basis.map(to_age),
            body: announced,
        })
        .await;
        if let Some(body) = to_stream {
            Box::pin(self.send_to_client(body, ticket)).await;
        }
    }

    async fn send_to_client(&mut self, body: Body, ticket: Option<IssuedTicket<'static>>) {
        let Self { server, send, recv } = self;
        match ticket {
            Some(ticket) => server.cluster.send_for_ticket(ticket, body, send, recv).await,
            None => self.send_body(body, Pace::Client).await,
        }
    }

    /// `None` if the caller has gone, or has been told to go on to the next owner.
    async fn wait_for_cache(
        &mut self,
        request: Arc<CacheRequest>,
        peers: usize,
        mut interims: InterimReceiver,
    ) -> Option<CacheResponse> {
        let PeerServer { cache, cluster, .. } = *self.server;
        if cache.leaves_to_next_owner(&request).await {
            self.refuse("its disk is full").await;
            return None;
        }
        let work = pin!(cache.disks.of(&request.key).threads.unless_hung(async {
            cluster.wait_for_peers(peers).await;
            cache.get_here(request).await
        }));
        let mut response = Final::new(work);
        loop {
            let next = tokio::select! {
                biased;
                next = interims.next_before(&mut response) => next,
                _ = self.send.stopped() => return None,
            };
            match next {
                Next::Interim(interim) => self.answer(interim_reply(&interim)).await,
                Next::Final(Ok(response)) => return Some(response),
                Next::Final(Err(hung)) => {
                    self.refuse(hung).await;
                    return None;
                }
            }
        }
    }
}

impl PeerServer {
    fn request_of(
        &self,
        fetch: FetchRequest,
        arrived: Stamp,
    ) -> Result<CacheRequest, &'static str> {
        let site =
            self.settings.load().sites.named(&fetch.site).ok_or("it has no such site")?.clone();
        let headers = fetch.fields.unpack().ok_or("the fields are not valid")?;
        let to_time = |age: Age| age.update_time(arrived, self.clock.steady_since);
        let [hard, doubt, soft] = fetch.bar.map(|age| age.map(to_time).unwrap_or_default());
        if !fetch.target.starts_with('/') {
            return Err("the target is not valid");
        }
        let rules = site.rules_for(&fetch.target);
        Ok(CacheRequest {
            method: fetch.method.parse().map_err(|_| "the method is not valid")?,
            query: fetch.query,
            bar: Bar { hard, soft, doubt },
            silent_peers: fetch.silent,
            audience: fetch.audience,
            ..CacheRequest::new(site, rules, fetch.key, fetch.target, headers, arrived)
        })
    }
}

fn interim_reply(interim: &Interim) -> FetchReply {
    FetchReply {
        status: interim.status.as_u16(),
        fields: Fields::pack(&interim.headers),
        tier: Tier::Origin,
        basis: Basis::Passing,
        body: ReplyBody::Inline(Bytes::new()),
        version: Appended(None),
    }
}
