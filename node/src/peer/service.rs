//! Answering peers. A request is served here, whatever this node's view of placement, so none loops.

use std::{ops::Range, sync::Arc, time::Duration};

use quinn::{Connection, RecvStream, SendStream};
use serde::Serialize;
use shoal_membership::NodeId;
use shoal_policy::{Age, Stamp, invalidation::Bar};
use shoal_storage::Key;
use tokio::sync::mpsc;

use super::{
    Pace, Relays, flow,
    wire::{self, Fetch, Follows, Head, Request},
};
use crate::{
    admin,
    body::Body,
    cache::{self, CacheRequest, CacheResponse, Hit, Lookup, Version},
    codec::Fields,
    crowd,
    disk_threads::unless_hung,
    node::Node,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

struct Caller {
    node: &'static Node,
    send: SendStream,
    recv: RecvStream,
}

pub(crate) async fn serve(node: &'static Node, mut connections: mpsc::Receiver<Connection>) {
    while let Some(connection) = connections.recv().await {
        tokio::spawn(async move {
            while let Ok((send, recv)) = connection.accept_bi().await {
                node.tasks.spawn(Caller { node, send, recv }.serve());
            }
        });
    }
}

impl Caller {
    async fn serve(mut self) {
        let node = self.node;
        let request = tokio::time::timeout(REQUEST_TIMEOUT, wire::receive(&mut self.recv)).await;
        let asked = node.clock.now();
        match request {
            Ok(Ok(Request::Fetch(fetch))) => {
                match (fetch.peers, fetch.entry, ask_of(node, fetch, asked)) {
                    (peers, entry, Ok(ask)) => self.fetch(ask.into(), peers, entry).await,
                    (.., Err(reason)) => self.refuse(reason).await,
                }
            }
            Ok(Ok(Request::Look { key, wanted, options })) => {
                let options = options.0.unwrap_or_default();
                self.answer(Box::pin(cache::describe(node, key, wanted, options, asked)).await)
                    .await;
            }
            Ok(Ok(Request::Read { key, version, part, pace, relays })) => {
                Box::pin(self.read(key, version, part, pace, relays.0)).await;
            }
            Ok(Ok(Request::Offer(offer))) => {
                self.answer(Box::pin(cache::take_offer(node, offer)).await).await
            }
            Ok(Ok(Request::Marks(theirs))) => {
                match Box::pin(node.invalidator.trade(node, theirs)).await {
                    Some(ours) => self.answer(ours).await,
                    None => self.refuse("it cannot save invalidations").await,
                }
            }
            Ok(Ok(Request::Admin(json))) => match Box::pin(admin::execute(node, &json)).await {
                Ok(json) => self.answer(json).await,
                Err(reason) => self.refuse(reason).await,
            },
            Ok(Ok(Request::Bulletin(theirs))) => {
                self.answer(Box::pin(crowd::trade(node, theirs)).await).await;
            }
            Ok(Err(error)) => self.refuse(error.to_string()).await,
            Err(_) => {}
        }
    }

    async fn fetch(&mut self, ask: Arc<CacheRequest>, peers: usize, entry: NodeId) {
        let (node, asked) = (self.node, ask.arrived);
        let age = |tor| Age::of_request(tor, asked, node.clock.steady_since);
        let answer = match cache::try_hit(node, &ask) {
            // Crowds are counted only for larger ones.
            Some(Hit::Verbatim(hit)) if hit.body().len() <= flow::FIRST_CREDIT => {
                let head = Head {
                    status: hit.status().as_u16(),
                    fields: hit.fields(&node.signature),
                    tier: hit.tier,
                    basis: hit.basis().map(age),
                    body: Follows::Inline(hit.body().clone()),
                };
                return self.answer(head).await;
            }
            Some(hit) => hit.into_answer(node),
            None => {
                let answer = Box::pin(unless_hung(async {
                    node.has_met(peers).await;
                    cache::answer_here(node, ask.clone()).await
                }));
                let answer = tokio::select! {
                    biased;
                    answer = answer => answer,
                    _ = self.send.stopped() => return,
                };
                match answer {
                    Ok(answer) => answer,
                    // The caller goes on to the next owner.
                    Err(hung) => return self.refuse(hung.to_string()).await,
                }
            }
        };
        let referral = node.crowds.refer(node, &ask, &answer, entry);
        let CacheResponse { response, tier, basis } = answer;
        let (head, body) = response.into_parts();
        let (follows, body) = match (referral, body) {
            (Some(referral), _) => (Follows::Referral(referral), None),
            (_, Body::Whole(bytes)) if bytes.len() <= flow::FIRST_CREDIT => {
                (Follows::Inline(bytes), None)
            }
            (_, body) => (Follows::Stream(body.left()), Some(body)),
        };
        self.answer(Head {
            status: head.status.as_u16(),
            fields: Fields::pack(&head.headers),
            tier,
            basis: basis.map(age),
            body: follows,
        })
        .await;
        if let Some(body) = body {
            Box::pin(flow::send(node, body, Pace::Client, &mut self.send, &mut self.recv)).await;
        }
    }

    async fn read(
        &mut self,
        key: Key,
        version: Version,
        part: Range<u64>,
        pace: Pace,
        relays: Option<Relays>,
    ) {
        let holdings = Lookup::of(self.node, key).await;
        let Some(held) = holdings.all().filter(|held| held.record.facts.version == version).last()
        else {
            return self.refuse("it no longer has that version").await;
        };
        if relays.is_some_and(|relays| held.content.relays() > relays) {
            return self.refuse("it is waiting for that body itself").await;
        }
        // The rest of a body whose length nobody knows yet.
        let open_ended = part.end == u64::MAX && held.content.length().is_none();
        let body =
            cache::read(self.node, &held, (!open_ended).then_some(part.clone()), None, pace).await;
        match body.map(|body| if open_ended { body.slice(part.start, None) } else { body }) {
            Ok(body) => {
                self.answer(body.left()).await;
                flow::send(self.node, body, pace, &mut self.send, &mut self.recv).await;
            }
            Err(broken) => self.refuse(broken.to_string()).await,
        }
    }

    /// A caller that has gone needs no answer.
    async fn answer(&mut self, value: impl Serialize + Sync) {
        let _ = wire::send(&mut self.send, &Ok::<_, String>(value)).await;
    }

    async fn refuse(&mut self, reason: impl Into<String>) {
        let _ = wire::send(&mut self.send, &Err::<(), _>(reason.into())).await;
    }
}

fn ask_of(node: &Node, fetch: Fetch, arrived: Stamp) -> Result<CacheRequest, &'static str> {
    let site = node.settings.load().sites.named(&fetch.site).ok_or("it has no such site")?.clone();
    let headers = fetch.fields.unpack().ok_or("the fields are not valid")?;
    let time = |age: Age| age.update_time(arrived, node.clock.steady_since);
    let [hard, doubt, soft] = fetch.bar.map(|age| age.map(time).unwrap_or_default());
    if !fetch.target.starts_with('/') {
        return Err("the target is not valid");
    }
    let terms = site.terms(&fetch.target);
    Ok(CacheRequest {
        method: fetch.method.parse().map_err(|_| "the method is not valid")?,
        query: fetch.query,
        bar: Bar { hard, soft, doubt },
        silent: fetch.silent,
        audience: fetch.audience,
        ..CacheRequest::new(site, terms, fetch.key, fetch.target, headers, arrived)
    })
}
