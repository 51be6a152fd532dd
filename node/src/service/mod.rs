//! What becomes of a client's request, whichever front end it came by: whether the cache or the
//! origin should have it, or Shoal must answer it itself.
//!
//! [`Service::handle`] is the one entry. It may assume that the front end has enforced its limits on
//! the head. This is the edge at which an outcome becomes a member of `Cache-Status`.

mod access_log;
mod admission;
mod audience;
mod client;
mod context;
mod delivery;
mod filters;
mod pac;
mod pass;
mod public_url;
mod purge;

use std::sync::Arc;

pub(crate) use access_log::AccessLog;
pub(crate) use admission::AdmissionControl;
pub(crate) use client::Client;
use context::RequestContext;
pub(crate) use delivery::Delivery;
pub(crate) use filters::{Filters, needs_plain_body};
use futures_util::future::BoxFuture;
use http::{HeaderValue, Response, StatusCode, request::Parts};
use pass::PassThrough;
use public_url::PublicUrl;

use crate::{
    base::{clock::Clock, lifecycle::Lifecycle, metrics::Tier},
    cache::{Cache, Hit, Verbatim},
    cluster::Cluster,
    crowd::Crowds,
    invalidation::Invalidator,
    message::{
        body::Body,
        cache_status::{CacheName, ForwardReason, Outcome},
        error::HttpError,
        interim::{self, InterimReceiver},
    },
    model::CacheResponse,
    origin::OriginError,
    site::{LiveSettings, Settings, SiteRef},
};

pub(crate) struct Service {
    /// This node in `Cache-Status`.
    pub(crate) name: CacheName,
    pub(crate) admission: AdmissionControl,
    pub(crate) access_log: AccessLog,
    pub(crate) cache: &'static Cache,
    pub(crate) crowds: &'static Crowds,
    pub(crate) invalidator: &'static Invalidator,
    pub(crate) cluster: &'static Cluster,
    pub(crate) settings: &'static LiveSettings,
    pub(crate) clock: &'static Clock,
    pub(crate) lifecycle: &'static Lifecycle,
}

/// A request as a front end hands it over.
pub(crate) struct ClientRequest {
    pub(crate) head: Parts,
    pub(crate) body: Body,
    /// `None` unless it names exactly one host.
    pub(crate) host: Option<HeaderValue>,
    pub(crate) form: TargetForm,
}

/// RFC 9112 §3.2.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TargetForm {
    Path,
    /// A whole URL, as a client sends to a proxy.
    Absolute,
}

pub(crate) enum Reply {
    /// A hit that a front end may send straight from its stored form.
    Verbatim(Verbatim),
    Now(ClientResponse),
    Later(Pending),
}

pub(crate) struct Pending {
    pub(crate) response: BoxFuture<'static, ClientResponse>,
    /// What the origin sends before its final response.
    pub(crate) interims: InterimReceiver,
}

/// A response that is ready for the wire.
pub(crate) struct ClientResponse {
    pub(crate) message: Response<Body>,
    pub(crate) tier: Tier,
}

impl Service {
    /// A hit that needs no waiting is answered here and now.
    pub(crate) fn handle(&'static self, client: &Arc<Client>, request: ClientRequest) -> Reply {
        // The flag is set before the peers are told. So if it is clear, every purge that has been
        // answered by now was sent here too.
        if self.lifecycle.is_stopping() {
            let response = Box::pin(self.handle_while_stopping(client.clone(), request));
            return Reply::Later(Pending { response, interims: InterimReceiver::default() });
        }
        self.route(client, request)
    }

    /// Peers send no marks to a node that has left, but its open connections still bring requests.
    async fn handle_while_stopping(
        &'static self,
        client: Arc<Client>,
        request: ClientRequest,
    ) -> ClientResponse {
        self.invalidator.pull_marks().await;
        match self.route(&client, request) {
            Reply::Verbatim(hit) => self.finish(hit.into_response()),
            Reply::Now(response) => response,
            Reply::Later(pending) => pending.response.await,
        }
    }

    fn route(&'static self, client: &Arc<Client>, request: ClientRequest) -> Reply {
        let settings = self.settings.load();
        let ClientRequest { mut head, body, host, form } = request;
        if let Some(script) = self.proxy_script(&settings, client, &head) {
            return Reply::Now(self.finish(CacheResponse::own(script, Outcome::NotProxied)));
        }
        let mut context = match RequestContext::new(self, &settings, client, &mut head, host, form)
        {
            Ok(context) => context,
            Err(error) => return self.reject(error),
        };
        let is_plain_read = context.request.is_get_or_head()
            && body.left() == Some(0)
            && context.reason_to_pass().is_none();
        if is_plain_read && let Some(reply) = self.try_hit(&settings, client, &mut context) {
            return reply;
        }
        if context.is_in_a_loop() {
            let error = HttpError::new(StatusCode::LOOP_DETECTED, "the origin leads back to Shoal");
            return Reply::Now(self.finish(CacheResponse::error(error, Outcome::NotProxied)));
        }

        let slot = match self.admission.admit_waiter(&settings.config.limits) {
            Ok(slot) => slot,
            Err(error) => return self.reject(error),
        };
        let mut interims = InterimReceiver::default();
        // RFC 9110 §15.2: an HTTP/1.0 client must get none.
        if head.version != http::Version::HTTP_10 && context.request.site.pass_informational {
            (context.request.interim, interims) = interim::channel();
        }
        let response: BoxFuture<'static, _> = if is_plain_read {
            Box::pin(slot.during(self.read(&settings, client, &head, context)))
        } else {
            let settings = arc_swap::Guard::into_inner(settings);
            Box::pin(slot.during(self.handle_other(settings, client.clone(), head, body, context)))
        };
        Reply::Later(Pending { response, interims })
    }

    /// The reply to a request that is not valid, or is over a limit.
    pub(crate) fn reject(&self, error: HttpError) -> Reply {
        Reply::Now(self.finish(CacheResponse::error(error, Outcome::Rejected)))
    }

    /// Adds this node's member to `Cache-Status`.
    pub(crate) fn finish(&self, response: CacheResponse) -> ClientResponse {
        let CacheResponse { mut message, outcome, tier, .. } = response;
        self.name.report(outcome, message.headers_mut());
        ClientResponse { message, tier }
    }

    fn try_hit(
        &self,
        settings: &Settings,
        client: &Client,
        context: &mut RequestContext,
    ) -> Option<Reply> {
        if context.needs_cleaning() {
            context.clean(settings, client);
        }
        let RequestContext { request, public_url, filters, .. } = &*context;
        let client_id = || context.client_id(settings, client);
        Some(match self.cache.try_hit(request)? {
            Hit::Verbatim(hit) if !filters.change_the_body() => {
                if hit.status() == StatusCode::OK {
                    self.crowds.count_whole_hit(request, hit.body().len() as u64, client_id);
                }
                Reply::Verbatim(hit)
            }
            hit => {
                let response = hit.into_response();
                self.crowds.count_hit(request, &response, client_id);
                Reply::Now(self.present(response, &request.site, public_url, filters))
            }
        })
    }

    /// Not an `async fn`, whose future would keep room for all the arguments.
    fn read(
        &'static self,
        settings: &Settings,
        client: &Client,
        head: &Parts,
        mut context: RequestContext,
    ) -> impl Future<Output = ClientResponse> + use<> {
        context.set_audience(settings, client, head);
        context.clean(settings, client);
        let RequestContext { request, public_url, filters, .. } = context;
        let request = Arc::new(request);
        async move {
            let response = self.cache.get(request.clone()).await;
            self.present(response, &request.site, &public_url, &filters)
        }
    }

    /// Anything but a plain read: a write, a query, a purge, or a read that must not use the cache.
    async fn handle_other(
        &'static self,
        settings: Arc<Settings>,
        client: Arc<Client>,
        head: Parts,
        mut body: Body,
        mut context: RequestContext,
    ) -> ClientResponse {
        if head.method == "PURGE" {
            let message = self.purge_by_method(&settings, &client, &context.request).await;
            return self.finish(CacheResponse::own(
                message.unwrap_or_else(HttpError::into_response),
                Outcome::NotProxied,
            ));
        }
        let rules = &context.request.rules;
        let may_be_query = rules.cache_queries && matches!(head.method.as_str(), "POST" | "QUERY");
        let is_read = may_be_query || head.method.is_safe() || head.method == "QUERY";
        let reason = match context.reason_to_pass() {
            None if may_be_query => match body.gather(rules.max_query_size).await {
                Ok(Ok(query)) => {
                    context.key_by(query);
                    return self.read(&settings, &client, &head, context).await;
                }
                Ok(Err(too_large)) => {
                    body = too_large;
                    ForwardReason::Bypass
                }
                Err(error) => {
                    return self.finish(CacheResponse::error(
                        OriginError::of_upload(&error),
                        Outcome::NotProxied,
                    ));
                }
            },
            _ if !context.request.is_get_or_head() => ForwardReason::Method,
            Some(reason) if body.left() == Some(0) => reason,
            _ => ForwardReason::Bypass,
        };
        let may_upgrade = head.version == http::Version::HTTP_11;
        let response = self
            .pass(
                &settings,
                &client,
                &mut context,
                PassThrough { body, reason, is_read, may_upgrade },
            )
            .await;
        self.present(response, &context.request.site, &context.public_url, &context.filters)
    }

    /// Fits a response to the URL by which its client reached Shoal.
    fn present(
        &self,
        mut response: CacheResponse,
        site: &SiteRef,
        public_url: &PublicUrl,
        filters: &Filters,
    ) -> ClientResponse {
        // A redirect to a peer names no origin, though the two may share a host.
        if !public_url.by_proxy && response.tier != Tier::Shoal {
            filters.apply(&mut response.message, || public_url.links(site, &self.settings.load()));
        }
        self.finish(response)
    }
}
