//! Answering peers: read one request from each stream, call the layer that it is for, and reply.
//!
//! The transport has proved that the caller holds the cluster's secret. A read is served here,
//! whatever this node's view of placement, so no request loops.

mod fetch;

use std::{fmt::Display, ops::Range, time::Duration};

use quinn::{Connection, RecvStream, SendStream};
use serde::Serialize;
use shoal_storage::Key;
use tokio::{sync::mpsc, time::timeout};

use crate::{
    base::{clock::Clock, lifecycle::Lifecycle},
    cache::Cache,
    cluster::{Cluster, receive_frame, send_frame},
    crowd::Crowds,
    invalidation::Invalidator,
    message::{body::Body, cache_status::CacheName},
    model::{Pace, PeerReply, PeerRequest, Relays, Version},
    site::LiveSettings,
};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// Carries out the admin commands of peers. Both a command and its answer are JSON.
pub(crate) trait CommandHandler: Sync + 'static {
    fn execute(
        &'static self,
        json: &[u8],
    ) -> impl Future<Output = Result<Vec<u8>, impl Display + Send>> + Send;
}

pub(crate) struct PeerServer {
    /// This node in `Cache-Status`.
    pub(crate) name: &'static CacheName,
    pub(crate) cache: &'static Cache,
    pub(crate) crowds: &'static Crowds,
    pub(crate) invalidator: &'static Invalidator,
    pub(crate) cluster: &'static Cluster,
    pub(crate) settings: &'static LiveSettings,
    pub(crate) clock: &'static Clock,
    pub(crate) lifecycle: &'static Lifecycle,
}

/// One peer's call.
struct Caller {
    server: &'static PeerServer,
    send: SendStream,
    recv: RecvStream,
}

impl PeerServer {
    /// Returns when the transport closes.
    pub(crate) async fn serve(
        &'static self,
        mut connections: mpsc::Receiver<Connection>,
        commands: &'static impl CommandHandler,
    ) {
        while let Some(connection) = connections.recv().await {
            tokio::spawn(async move {
                while let Ok((send, recv)) = connection.accept_bi().await {
                    self.lifecycle.tasks.spawn(Caller { server: self, send, recv }.serve(commands));
                }
            });
        }
    }
}

impl Caller {
    /// The rarer calls are boxed, so that a fetch does not pay for the size of their futures.
    async fn serve(mut self, commands: &'static impl CommandHandler) {
        let PeerServer { name, cache, crowds, invalidator, clock, .. } = *self.server;
        let Ok(request) = timeout(REQUEST_TIMEOUT, receive_frame(&mut self.recv)).await else {
            return;
        };
        let arrived = clock.now();
        match request {
            Ok(PeerRequest::Fetch(fetch)) => self.fetch(fetch, arrived).await,
            Ok(PeerRequest::Look { key, wanted, options }) => {
                let options = options.0.unwrap_or_default();
                self.answer(Box::pin(cache.describe(key, wanted, options, arrived, name)).await)
                    .await;
            }
            Ok(PeerRequest::Read { key, version, part, pace, relays }) => {
                Box::pin(self.read(key, version, part, pace, relays.0)).await
            }
            Ok(PeerRequest::Offer(offer)) => {
                self.answer(Box::pin(cache.take_offer(offer)).await).await
            }
            Ok(PeerRequest::Marks(theirs)) => {
                match Box::pin(invalidator.answer_exchange(theirs)).await {
                    Some(ours) => self.answer(ours).await,
                    None => self.refuse("it cannot save invalidations").await,
                }
            }
            Ok(PeerRequest::Admin(json)) => match Box::pin(commands.execute(&json)).await {
                Ok(json) => self.answer(json).await,
                Err(error) => self.refuse(error).await,
            },
            Ok(PeerRequest::Bulletin(theirs)) => {
                self.answer(Box::pin(crowds.answer_bulletin(theirs)).await).await
            }
            Err(error) => self.refuse(error).await,
        }
        // A stop closes the connections when the calls have ended, and drops what is still unsent.
        if self.server.lifecycle.is_stopping() && self.send.finish().is_ok() {
            let _ = self.send.stopped().await;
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
        let cache = self.server.cache;
        let lookup = cache.look_up(key).await;
        let Some(cached) = lookup.all().filter(|cached| cached.record.version() == version).last()
        else {
            return self.refuse("it no longer has that version").await;
        };
        if relays.is_some_and(|relays| cached.content.relays() > relays) {
            return self.refuse("it is waiting for that body itself").await;
        }
        // The rest of a body whose length nobody knows yet.
        let is_open_ended = part.end == u64::MAX && cached.content.length().is_none();
        let body =
            cache.read_body(&cached, (!is_open_ended).then_some(part.clone()), None, pace).await;
        match body.map(|body| if is_open_ended { body.slice(part.start, None) } else { body }) {
            Ok(body) => {
                self.answer(body.left()).await;
                self.send_body(body, pace).await;
            }
            Err(error) => self.refuse(error).await,
        }
    }

    /// A caller that has gone needs no answer.
    async fn answer(&mut self, value: impl Serialize + Sync) {
        let _ = send_frame(&mut self.send, &PeerReply::Ok(value)).await;
    }

    async fn refuse(&mut self, reason: impl Display) {
        let reply = PeerReply::<()>::Err(reason.to_string());
        let _ = send_frame(&mut self.send, &reply).await;
    }

    async fn send_body(&mut self, body: Body, pace: Pace) {
        self.server.cluster.send_body(body, pace, &mut self.send, &mut self.recv).await;
    }
}
