//! An origin that speaks HTTP: failover between its servers, the cap on fetches, and redirects.

mod credentials;
mod framing;
mod pool;
mod redirect;
mod replay;
mod sending;
mod server;
mod webhook;

use std::{
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use credentials::Tokens;
use futures_util::{StreamExt, future::BoxFuture};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use pool::Pool;
use replay::ReplayableBody;
use server::{Failover, Server};
use shoal_policy::cache::fields;
use tokio::{sync::Semaphore, time::timeout};
pub(crate) use webhook::post_json;

use super::{Origin, OriginRequest, VIA, error::OriginError, urls::OriginUrls};
use crate::{
    base::{
        config::{Limits, SiteConfig},
        metrics::METRICS,
    },
    message::{
        body::Body, body_error::BodyError, content::is_event_stream, hosts::Hosts, url::LINKED,
    },
};

const MAX_REDIRECTS: usize = 5;
/// How long a request waits for its turn under the cap on fetches.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) struct HttpOrigin {
    servers: Vec<Server>,
    read_pool: Pool,
    write_pool: Pool,
    fetch_slots: Arc<Semaphore>,
    response_timeout: Duration,
    /// How long an event stream may be silent.
    stream_timeout: Duration,
    credentials: Option<HeaderValue>,
    tokens: Option<Tokens>,
    /// The hosts to which redirects are followed.
    followed_hosts: Hosts,
}

/// A request that may be sent to several URLs.
struct ReplayableRequest {
    method: Method,
    headers: HeaderMap,
    body: ReplayableBody,
    is_read: bool,
}

impl Origin for HttpOrigin {
    fn fetch<'a>(
        &'a self,
        request: OriginRequest<'a>,
    ) -> BoxFuture<'a, Result<Response<Body>, OriginError>> {
        Box::pin(self.exchange(request))
    }
}

impl HttpOrigin {
    /// Reads the files that the site names. Blocks.
    pub(super) fn new(urls: &OriginUrls, site: &SiteConfig, limits: &Limits) -> Result<Self> {
        ensure!(
            !site.connect_timeout.0.is_zero() && !site.response_timeout.0.is_zero(),
            "its timeouts must be above 0"
        );
        let followed_hosts = site.follow_redirects.as_deref().unwrap_or_default();
        Ok(Self {
            servers: urls.iter().cloned().map(Server::new).collect(),
            read_pool: pool::new(site, pool::IDLE_FOR_READS)?,
            write_pool: pool::new(site, pool::IDLE_FOR_WRITES)?,
            fetch_slots: Arc::new(Semaphore::new(site.max_fetches.get() as usize)),
            response_timeout: site.response_timeout.0,
            stream_timeout: limits.stream_timeout.0,
            credentials: site.credentials_file.as_deref().map(credentials::read).transpose()?,
            tokens: (site.token_exchange == Some(true)).then(Tokens::new),
            followed_hosts: Hosts::new(followed_hosts).context("follow_redirects")?,
        })
    }

    async fn exchange(&self, request: OriginRequest<'_>) -> Result<Response<Body>, OriginError> {
        let Ok(Ok(slot)) = timeout(QUEUE_TIMEOUT, self.fetch_slots.clone().acquire_owned()).await
        else {
            return Err(OriginError::TooManyFetches);
        };
        let OriginRequest { method, target, mut headers, body, is_read } = request;
        headers.append(header::VIA, VIA);
        let request =
            ReplayableRequest { method, headers, body: ReplayableBody::new(body), is_read };

        let began = Instant::now();
        let answer = self.first_answer(target, &request).await;
        let (uri, mut response) = answer.inspect_err(|_| METRICS.origin_failures.add(1))?;
        let may_follow = request.method == Method::GET || request.method == Method::HEAD;
        if may_follow && response.status().is_redirection() {
            response = Box::pin(self.follow_redirects(uri, response, &request)).await?;
        }
        METRICS.origin_latency.observe(began.elapsed());

        let had_range = request.headers.contains_key(header::RANGE);
        framing::check(&request.method, had_range, &mut response)?;
        let is_stream = is_event_stream(response.headers());
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            prepare_for_forwarding(response.headers_mut());
        }
        // An event stream may stay open for days, so it does not count towards the cap.
        let slot = (!is_stream).then_some(slot);
        let max_pause = if is_stream { self.stream_timeout } else { self.response_timeout };
        Ok(response.map(|body| counted(Body::incoming(body, max_pause, slot))))
    }

    /// Tries the servers in order, those that failed lately last.
    async fn first_answer(
        &self,
        target: &str,
        request: &ReplayableRequest,
    ) -> Result<(Uri, Response<Incoming>), OriginError> {
        if let Some((scheme, rest)) =
            target.strip_prefix(LINKED).and_then(|rest| rest.split_once('/'))
        {
            let uri =
                Uri::try_from(format!("{scheme}://{rest}")).map_err(|_| OriginError::BadUrl)?;
            let response = self.send_to(&uri, request).await?;
            return Ok((uri, response));
        }
        let now = Instant::now();
        let mut servers: Vec<_> = self.servers.iter().collect();
        servers.sort_by_key(|server| server.is_marked_down(now));
        let mut best = Err(OriginError::BadUrl);
        for server in servers {
            let uri = server.url.uri(target).ok_or(OriginError::BadUrl)?;
            let answer = self.send_to(&uri, request).await;
            let failover = Failover::after(answer.as_ref().map(Response::status), request.is_read);
            // A server's own error says more than the next one's silence.
            if answer.is_ok() || best.is_err() {
                best = answer.map(|response| (uri, response));
            }
            if failover != Failover::Answered {
                server.mark_down(Instant::now());
            }
            if failover != Failover::TryNext || !request.body.can_repeat() {
                break;
            }
        }
        best
    }

    async fn follow_redirects(
        &self,
        mut uri: Uri,
        mut response: Response<Incoming>,
        request: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let mut redirects = Vec::new();
        while let Some(next) = redirect::destination(&uri, &response)
            && next.authority().is_some_and(|host| self.followed_hosts.contains(host.as_str()))
        {
            if redirects.len() == MAX_REDIRECTS {
                return Err(OriginError::TooManyRedirects(MAX_REDIRECTS));
            }
            let followed = self.send_to(&next, request).await?;
            let (redirect, _) = std::mem::replace(&mut response, followed).into_parts();
            redirects.push(redirect.headers);
            uri = next;
        }
        let is_personal = request.headers.contains_key(header::AUTHORIZATION);
        for redirect in redirects.iter().rev() {
            redirect::inherit(response.headers_mut(), redirect, is_personal);
        }
        Ok(response)
    }
}

/// What a proxy must do to the fields of a response: RFC 9110 §6.6.1 and §7.6, RFC 9112 §6.3.
fn prepare_for_forwarding(headers: &mut HeaderMap) {
    if headers.contains_key(header::TRANSFER_ENCODING) {
        headers.remove(header::CONTENT_LENGTH);
    }
    fields::remove_hop_by_hop(headers);
    headers.append(header::VIA, VIA);
    if !headers.contains_key(header::DATE)
        && let Ok(now) = httpdate::fmt_http_date(SystemTime::now()).try_into()
    {
        headers.insert(header::DATE, now);
    }
}

fn counted(body: Body) -> Body {
    let length = body.left();
    let count = |piece: &Result<bytes::Bytes, BodyError>| {
        METRICS.origin_bytes.add(piece.as_ref().map_or(0, |piece| piece.len() as u64));
    };
    if length == Some(0) { body } else { Body::stream(body.inspect(count), length) }
}
