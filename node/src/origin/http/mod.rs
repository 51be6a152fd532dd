//! An origin that speaks HTTP: failover between its servers, the cap on fetches, and redirects.

mod client;
mod credentials;
mod framing;
mod redirect;
mod replay;
mod sending;
mod server;
mod signing;
mod trouble;
mod webhook;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use client::{Client, ReplayableRequest};
pub(super) use credentials::Credentials;
use credentials::Tokens;
use futures_util::{StreamExt, future::BoxFuture};
use http::{HeaderMap, Method, Response, StatusCode, Uri, header};
use replay::ReplayableBody;
use sending::breaker_target;
use server::{Failover, Servers};
use shoal_policy::{
    breaker::Target,
    cache::{Failure, fields},
};
pub(super) use signing::Signer;
use tokio::{
    sync::{OwnedSemaphorePermit, Semaphore},
    time::timeout,
};
pub(crate) use webhook::post_json;

use super::{
    Origin, OriginHealth, OriginRequest, RedirectedTo, VIA, error::OriginError, urls::OriginUrls,
};
use crate::{
    base::{
        config::{Limits, Preset, SiteConfig},
        metrics::METRICS,
    },
    message::{
        body::Body,
        body_error::BodyError,
        content::{add_missing_date, is_event_stream},
        hosts::Hosts,
        url::LINKED,
    },
};

const MAX_REDIRECTS: usize = 5;
/// How long a request waits for its turn under the cap on fetches.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct HttpOrigin {
    servers: Servers,
    client: Client,
    fetch_slots: Arc<Semaphore>,
    response_timeout: Duration,
    /// How long an event stream may be silent.
    stream_timeout: Duration,
    credentials: Credentials,
    /// cargo sends its token to the download host that the index names, if that demands it.
    logs_in_at_links: bool,
    tokens: Option<Tokens>,
    /// The hosts to which redirects are followed.
    followed_hosts: Hosts,
}

/// One [`OriginRequest`], on its way through failover and redirects.
struct Fetch {
    request: ReplayableRequest,
    may_log_in: bool,
    /// The URL that the target stands for, if that is a rewritten link.
    link: Option<Uri>,
    stale_after: Option<Duration>,
}

impl Origin for HttpOrigin {
    fn fetch<'a>(
        &'a self,
        request: OriginRequest<'a>,
    ) -> BoxFuture<'a, Result<Response<Body>, OriginError>> {
        Box::pin(self.exchange(request))
    }

    /// Only if no server is left to try. One that answers with errors says more than a silent one.
    fn expected_failure(&self, target: &str) -> Option<Failure> {
        let mut expected = None;
        for (health, target) in self.candidates(target) {
            let failure = health.expected_failure(target)?;
            expected = expected.filter(|&earlier| earlier == Failure::Error).or(Some(failure));
        }
        expected
    }

    fn health(&self) -> Vec<Arc<OriginHealth>> {
        self.servers.health()
    }
}

impl HttpOrigin {
    /// Reads the files that the site names. Blocks.
    pub(super) fn new(
        name: &str,
        urls: &OriginUrls,
        credentials: Credentials,
        site: &SiteConfig,
        limits: &Limits,
        known: Vec<Arc<OriginHealth>>,
    ) -> Result<Self> {
        ensure!(
            !site.connect_timeout.0.is_zero() && !site.response_timeout.0.is_zero(),
            "its timeouts must be above 0"
        );
        let followed_hosts = site.follow_redirects.as_deref().unwrap_or_default();
        Ok(Self {
            servers: Servers::new(name, urls, known),
            client: Client::new(site)?,
            fetch_slots: Arc::new(Semaphore::new(site.max_fetches.get() as usize)),
            response_timeout: site.response_timeout.0,
            stream_timeout: limits.stream_timeout.0,
            credentials,
            logs_in_at_links: site.preset == Some(Preset::Cargo),
            tokens: (site.token_exchange == Some(true)).then(Tokens::new),
            followed_hosts: Hosts::new(followed_hosts).context("follow_redirects")?,
        })
    }

    async fn exchange(&self, request: OriginRequest<'_>) -> Result<Response<Body>, OriginError> {
        let slot = self.take_slot(&request).await?;
        let OriginRequest {
            method,
            target,
            mut headers,
            body,
            is_read,
            may_log_in,
            stale_after,
            interim,
        } = request;
        headers.append(header::VIA, VIA);
        let may_follow = method == Method::GET || method == Method::HEAD;
        let body = ReplayableBody::new(body);
        let request = ReplayableRequest { method, headers, body, is_read, interim };
        let link = linked_url(target).transpose()?;
        let fetch = Fetch { request, may_log_in, link, stale_after };

        let began = Instant::now();
        let (uri, mut response) = self.first_answer(target, &fetch).await.inspect_err(|error| {
            METRICS.origin_failures.add((error.failure() == Failure::Unreachable).into());
        })?;
        if may_follow && response.status().is_redirection() {
            response = Box::pin(self.follow_redirects(uri, response, &fetch)).await?;
        }
        METRICS.origin_latency.observe(began.elapsed());

        let is_stream = is_event_stream(response.headers());
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            prepare_for_forwarding(response.headers_mut());
        }
        // An event stream may stay open for days, so it does not count towards the cap.
        let slot = (!is_stream).then_some(slot);
        let max_pause = if is_stream { self.stream_timeout } else { self.response_timeout };
        Ok(response.map(|body| counted(body.with_timeout(max_pause, slot))))
    }

    /// A hung origin keeps the slots, and a read that would be held back need not wait to hear that.
    async fn take_slot(
        &self,
        request: &OriginRequest<'_>,
    ) -> Result<OwnedSemaphorePermit, OriginError> {
        if let Ok(slot) = self.fetch_slots.clone().try_acquire_owned() {
            return Ok(slot);
        }
        let holds = self
            .candidates(request.target)
            .into_iter()
            .map(|(health, target)| health.holds_for(target).map(|retry_in| (health, retry_in)));
        let all_hold = holds.collect::<Option<Vec<_>>>().filter(|_| request.is_read);
        if let Some((health, retry_in)) = all_hold.iter().flatten().min_by_key(|(_, wait)| *wait) {
            return Err(health.hold_back(*retry_in));
        }
        let waited = timeout(QUEUE_TIMEOUT, self.fetch_slots.clone().acquire_owned()).await;
        waited.ok().and_then(Result::ok).ok_or(OriginError::TooManyFetches)
    }

    /// The servers that `target` may be asked of, each with what its breaker calls it.
    fn candidates(&self, target: &str) -> Vec<(Arc<OriginHealth>, Target)> {
        if let Some(uri) = linked_url(target) {
            return uri
                .iter()
                .map(|uri| (self.servers.health_of(uri), breaker_target(uri)))
                .collect();
        }
        let own = self.servers.own.iter();
        own.filter_map(|server| {
            Some((server.health.clone(), breaker_target(&server.url.uri(target)?)))
        })
        .collect()
    }

    /// Tries the servers in order, those that failed lately last.
    async fn first_answer(
        &self,
        target: &str,
        fetch: &Fetch,
    ) -> Result<(Uri, Response<Body>), OriginError> {
        if let Some(uri) = fetch.link.clone() {
            let health = self.servers.health_of(&uri);
            let response = Box::pin(self.send_watched(&health, &uri, fetch)).await?;
            return Ok((uri, response));
        }
        let mut best = Err(OriginError::BadUrl);
        for server in self.servers.in_order(Instant::now()) {
            let uri = server.url.uri(target).ok_or(OriginError::BadUrl)?;
            let answer = self.send_watched(&server.health, &uri, fetch).await;
            let failover =
                Failover::after(answer.as_ref().map(Response::status), fetch.request.kind());
            let was_asked = !matches!(answer, Err(OriginError::HeldBack(_)));
            if failover != Failover::Answered && was_asked {
                server.mark_down(Instant::now());
            }
            // A server's own error says more than the next one's silence.
            let has_erred = |error: &OriginError| error.failure() == Failure::Error;
            if answer.is_ok() || best.as_ref().is_err_and(|error| !has_erred(error)) {
                best = answer.map(|response| (uri, response));
            }
            if failover != Failover::TryNext || !fetch.request.body.take_back() {
                break;
            }
        }
        best
    }

    async fn follow_redirects(
        &self,
        mut uri: Uri,
        mut response: Response<Body>,
        fetch: &Fetch,
    ) -> Result<Response<Body>, OriginError> {
        let mut redirects = Vec::new();
        while let Some(next) = redirect::destination(&uri, &response)
            && next.authority().is_some_and(|host| self.followed_hosts.contains(host.as_str()))
        {
            if redirects.len() == MAX_REDIRECTS {
                return Err(OriginError::TooManyRedirects(MAX_REDIRECTS));
            }
            let followed = self.send_watched(&self.servers.health_of(&next), &next, fetch).await?;
            let (redirect, _) = std::mem::replace(&mut response, followed).into_parts();
            redirects.push(redirect.headers);
            uri = next;
        }
        let is_personal = fetch.request.headers.contains_key(header::AUTHORIZATION);
        for redirect in redirects.iter().rev() {
            redirect::inherit(response.headers_mut(), redirect, is_personal);
        }
        if !redirects.is_empty() {
            response.extensions_mut().insert(RedirectedTo(uri));
        }
        Ok(response)
    }
}

/// The URL on another host that `target` stands for, if it is a rewritten link.
pub(crate) fn linked_url(target: &str) -> Option<Result<Uri, OriginError>> {
    let (scheme, rest) = target.strip_prefix(LINKED)?.split_once('/')?;
    Some(Uri::try_from(format!("{scheme}://{rest}")).map_err(|_| OriginError::BadUrl))
}

/// What a proxy must do to the fields of a response: RFC 9110 §6.6.1 and §7.6, RFC 9112 §6.3.
fn prepare_for_forwarding(headers: &mut HeaderMap) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    fields::remove_hop_by_hop(headers);
    headers.append(header::VIA, VIA);
    add_missing_date(headers);
}

fn counted(body: Body) -> Body {
    let length = body.left();
    let count = |piece: &Result<bytes::Bytes, BodyError>| {
        METRICS.origin_bytes.add(piece.as_ref().map_or(0, |piece| piece.len() as u64));
    };
    if length == Some(0) { body } else { Body::stream(body.inspect(count), length) }
}
