//! What becomes of a client's request, whichever front end it came by: whether the cache or the
//! origin should have it, or Shoal must answer it itself.
//!
//! [`Service::handle`] is the one entry. It may assume that the front end has enforced its limits on
//! the head. This is the edge at which an outcome becomes a member of `Cache-Status`.

mod access;
mod access_log;
mod admission;
mod audience;
mod client;
mod client_limits;
mod context;
mod delivery;
mod filters;
mod other_forms;
mod pac;
mod pass;
mod public_url;
mod purge;
mod reply;
mod shared_first;

use std::sync::Arc;

pub(crate) use access::Passwords;
use access::{PasswordCheck, Verdict, as_registry, deny};
pub(crate) use access_log::AccessLog;
pub(crate) use admission::AdmissionControl;
pub(crate) use client::Client;
pub(crate) use client_limits::{ClientLimits, ClientSlot};
use context::RequestContext;
pub(crate) use delivery::Delivery;
pub(crate) use filters::FilteredBodies;
use futures_util::future::BoxFuture;
use http::{HeaderValue, StatusCode, request::Parts};
use pass::PassThrough;
pub(crate) use reply::{ClientResponse, Pending, Reply};

use crate::{
    base::{clock::Clock, lifecycle::Lifecycle},
    cache::{Cache, Hit},
    cluster::Cluster,
    crowd::Crowds,
    invalidation::Invalidator,
    message::{
        body::Body,
        cache_status::{CacheName, ForwardReason, Outcome},
        content::own_response,
        error::HttpError,
        interim::{self, InterimReceiver},
    },
    model::CacheResponse,
    origin::OriginError,
    site::{LiveSettings, Settings},
};

pub(crate) struct Service {
    /// This node in `Cache-Status`.
    pub(crate) name: CacheName,
    pub(crate) admission: AdmissionControl,
    pub(crate) client_limits: ClientLimits,
    pub(crate) passwords: Passwords,
    pub(crate) filtered: FilteredBodies,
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

impl Service {
    /// A hit that needs no waiting is answered here and now.
    pub(crate) fn handle(&'static self, client: &Arc<Client>, request: ClientRequest) -> Reply {
        // The flag is set before the peers are told. So if it is clear, every purge that has been
        // answered by now was sent here too.
        if self.lifecycle.is_stopping() {
            return Reply::later(self.handle_while_stopping(client.clone(), request));
        }
        self.handle_within_limits(client, request)
    }

    /// Peers send no marks to a node that has left, but its open connections still bring requests.
    async fn handle_while_stopping(
        &'static self,
        client: Arc<Client>,
        request: ClientRequest,
    ) -> ClientResponse {
        self.invalidator.pull_marks().await;
        self.handle_within_limits(&client, request).into_response(self).await
    }

    /// Finds the site, and whether the client may use it.
    fn route(
        &'static self,
        settings: &Arc<Settings>,
        client: &Arc<Client>,
        request: ClientRequest,
    ) -> Reply {
        let ClientRequest { mut head, body, host, form } = request;
        if let Some(script) = self.proxy_script(settings, client, &head) {
            return Reply::Now(self.finish(CacheResponse::own(script, Outcome::NotProxied)));
        }
        let mut context = match RequestContext::new(self, settings, client, &mut head, host, form) {
            Ok(context) => context,
            Err(error) => return self.reject(error),
        };
        match self.check_access(settings, client, &mut context) {
            Verdict::Granted => self.serve(settings, client, head, body, context),
            Verdict::Denied(denial) => Reply::Now(self.finish(deny(denial, &context))),
            Verdict::Unknown(check) => {
                self.serve_once_checked(settings, client, head, body, context, check)
            }
        }
    }

    #[cold]
    fn serve_once_checked(
        &'static self,
        settings: &Arc<Settings>,
        client: &Arc<Client>,
        head: Parts,
        body: Body,
        mut context: RequestContext,
        check: PasswordCheck,
    ) -> Reply {
        let slot = match self.admission.admit_waiter(&settings.config.limits) {
            Ok(slot) => slot,
            Err(error) => return self.reject(error),
        };
        let settings = settings.clone();
        let client = client.clone();
        Reply::later(async move {
            match slot.during(self.await_access(&settings, &client, &mut context, check)).await {
                Some(refusal) => self.finish(refusal),
                None => {
                    self.serve(&settings, &client, head, body, context).into_response(self).await
                }
            }
        })
    }

    // Inlined, or every hit would copy its head and its context once more.
    #[inline(always)]
    fn serve(
        &'static self,
        settings: &Arc<Settings>,
        client: &Arc<Client>,
        head: Parts,
        body: Body,
        mut context: RequestContext,
    ) -> Reply {
        let request = &context.request;
        if request.site.answers_ping && request.target == "/v2/" && request.is_get_or_head() {
            let pong = as_registry(own_response("application/json", "{}"));
            return Reply::Now(self.finish(CacheResponse::own(pong, Outcome::NotProxied)));
        }
        let is_plain_read = request.is_get_or_head()
            && body.left() == Some(0)
            && context.reason_to_pass().is_none();
        if is_plain_read && let Some(reply) = self.try_hit(settings, client, &mut context) {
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
            Box::pin(slot.during(self.read(settings, client, &head, context)))
        } else {
            let settings = settings.clone();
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
        &'static self,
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
            Hit::Verbatim(hit) if !filters.are_on() => {
                if hit.status() == StatusCode::OK {
                    self.crowds.count_whole_hit(request, hit.body().len() as u64, client_id);
                }
                Reply::Verbatim(hit)
            }
            hit => {
                let mut response = hit.into_response();
                self.crowds.count_hit(request, &response, client_id);
                match self.filter(&mut response, request, public_url, filters) {
                    None => Reply::Now(self.finish(response)),
                    Some(job) => {
                        Reply::later(
                            async move { self.finish(self.filter_body(job, response).await) },
                        )
                    }
                }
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
            let mut response = self.cache.get(request.clone()).await;
            if request.rules.accept_forms.is_some() {
                response = Box::pin(self.or_other_form(&request, response)).await;
            }
            self.present(response, &request, &public_url, &filters).await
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
        let is_read = context.is_read();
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
        let shared = match reason {
            ForwardReason::Request => self.try_shared(&settings, &client, &head, &context).await,
            _ => None,
        };
        let may_upgrade = head.version == http::Version::HTTP_11;
        let pass = PassThrough { body, reason, is_read, may_upgrade };
        let response = match shared {
            Some(response) => response,
            None => self.pass(&settings, &client, &mut context, pass).await,
        };
        self.present(response, &context.request, &context.public_url, &context.filters).await
    }
}
