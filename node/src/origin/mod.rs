//! Asking a site's origins: failover, the cap on fetches, credentials and redirects.

mod credentials;
mod endpoint;
mod framing;
mod pool;
mod redirect;
mod replay;
mod unanswered;

use std::{
    borrow::Cow,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use anyhow::{Context, Result, ensure};
use credentials::Tokens;
use endpoint::Endpoint;
use futures_util::StreamExt;
use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
pub(crate) use pool::{post_json, read_certificates};
pub(crate) use redirect::resolve;
use replay::ReplayableBody;
use shoal_policy::cache::fields;
use tokio::{sync::Semaphore, time::timeout};
use tracing::debug;
pub(crate) use unanswered::OriginError;

use crate::{
    body::{Body, BodyError, root_cause},
    config::SiteConfig,
    metrics::METRICS,
    site::{Hosts, LINKED},
};

const MAX_REDIRECTS: usize = 5;
/// How long a request waits for its turn under the cap on fetches.
const QUEUE_TIMEOUT: Duration = Duration::from_secs(30);
pub(crate) const VIA: HeaderValue = HeaderValue::from_static("1.1 shoal");

pub(crate) struct HttpOrigin {
    endpoints: Vec<Endpoint>,
    reads: pool::Pool,
    writes: pool::Pool,
    turns: Arc<Semaphore>,
    time_limit: Duration,
    credentials: Option<HeaderValue>,
    tokens: Option<Tokens>,
    follows: Hosts,
}

/// A request for the origin. Its fields are sent as they are.
pub(crate) struct OriginRequest<'a> {
    pub(crate) method: Method,
    pub(crate) target: &'a str,
    pub(crate) headers: HeaderMap,
    pub(crate) body: Body,
    /// It changes nothing, so it may be sent twice.
    pub(crate) is_read: bool,
    /// How long an event stream may be silent.
    pub(crate) stream_timeout: Duration,
}

impl HttpOrigin {
    /// Reads the files that the site names. Blocks.
    pub(crate) fn new(site: &SiteConfig) -> Result<Self> {
        ensure!(!site.origins.is_empty(), "it has no origin; set `origins`, or give --origin URL");
        ensure!(
            !site.connect_timeout.0.is_zero() && !site.response_timeout.0.is_zero(),
            "its timeouts must be above 0"
        );
        let follows = site.follow_redirects.as_deref().unwrap_or_default();
        Ok(Self {
            endpoints: site
                .origins
                .iter()
                .map(|url| Endpoint::parse(url))
                .collect::<Result<_>>()?,
            reads: pool::new(site, pool::IDLE_FOR_READS)?,
            writes: pool::new(site, pool::IDLE_FOR_WRITES)?,
            turns: Arc::new(Semaphore::new(site.max_fetches.get() as usize)),
            time_limit: site.response_timeout.0,
            credentials: site.credentials_file.as_deref().map(credentials::read).transpose()?,
            tokens: (site.token_exchange == Some(true)).then(Tokens::new),
            follows: Hosts::new(follows).context("follow_redirects")?,
        })
    }

    pub(crate) fn has_base(&self) -> bool {
        self.endpoints.iter().any(|endpoint| !endpoint.base.is_empty())
    }

    /// The target that stands for a URL of one of the origins.
    pub(crate) fn target_of<'a>(&self, authority: &str, path: &'a str) -> Option<Cow<'a, str>> {
        self.endpoints.iter().filter(|e| e.is_at(authority)).find_map(|e| e.target_of(path))
    }

    pub(crate) fn target_of_path<'a>(&self, path: &'a str) -> Option<Cow<'a, str>> {
        self.endpoints.iter().find_map(|endpoint| endpoint.target_of(path))
    }

    /// The URL of `target` at the first origin.
    pub(crate) fn uri(&self, target: &str) -> Option<Uri> {
        self.endpoints.first()?.uri(target).ok()
    }

    /// The response comes without hop-by-hop fields, unless it switches protocols.
    pub(crate) async fn fetch(
        &self,
        fetch: OriginRequest<'_>,
    ) -> Result<Response<Body>, OriginError> {
        let turn = timeout(QUEUE_TIMEOUT, self.turns.clone().acquire_owned()).await;
        let turn = turn.ok().and_then(Result::ok).ok_or_else(|| {
            let reason = "the site has as many fetches open as its max_fetches allows";
            OriginError::new(StatusCode::SERVICE_UNAVAILABLE, reason, false)
        })?;
        let OriginRequest { method, target, mut headers, body, is_read, stream_timeout } = fetch;
        headers.append(header::VIA, VIA);
        let mut errand =
            ReplayableRequest { method, headers, body: ReplayableBody::new(body), is_read };

        let began = Instant::now();
        let answered = self.first_answer(target, &errand).await;
        let (uri, mut response) = answered.inspect_err(|_| METRICS.origin_failures.add(1))?;
        if (errand.method == Method::GET || errand.method == Method::HEAD)
            && response.status().is_redirection()
        {
            response = Box::pin(self.follow(uri, response, &mut errand)).await?;
        }
        METRICS.origin_latency.observe(began.elapsed());

        let had_range = errand.headers.contains_key(header::RANGE);
        framing::check(&errand.method, had_range, &mut response)?;
        let is_stream = is_event_stream(response.headers());
        if response.status() != StatusCode::SWITCHING_PROTOCOLS {
            tidy(response.headers_mut());
        }
        let (time_limit, turn) =
            if is_stream { (stream_timeout, None) } else { (self.time_limit, Some(turn)) };
        Ok(response.map(|body| counted(Body::incoming(body, time_limit, turn))))
    }

    /// Tries the origins in order, those that failed lately last.
    async fn first_answer(
        &self,
        target: &str,
        errand: &ReplayableRequest,
    ) -> Result<(Uri, Response<Incoming>), OriginError> {
        let bad_url = |_| OriginError::new(StatusCode::BAD_REQUEST, "the URL is not valid", false);
        if let Some((scheme, rest)) = target.strip_prefix(LINKED).and_then(|t| t.split_once('/')) {
            let uri: Uri =
                format!("{scheme}://{rest}").try_into().map_err(|_| ()).map_err(bad_url)?;
            return Ok((uri.clone(), self.send_to(&uri, errand).await?));
        }
        let mut endpoints: Vec<_> = self.endpoints.iter().collect();
        endpoints.sort_by_key(|endpoint| endpoint.is_marked_down());
        let mut last = Err(bad_url(()));
        for endpoint in endpoints {
            let uri = endpoint.uri(target).map_err(|_| ()).map_err(bad_url)?;
            let answer = self.send_to(&uri, errand).await;
            let (failed, may_repeat) = match &answer {
                Ok(response) => (matches!(response.status().as_u16(), 502..=504), errand.is_read),
                Err(error) => (true, errand.is_read || !error.maybe_sent),
            };
            // An origin's own error says more than the next one's silence.
            if answer.is_ok() || last.is_err() {
                last = answer.map(|response| (uri, response));
            }
            if failed {
                endpoint.mark_down();
            }
            if !failed || !may_repeat || !errand.body.can_repeat() {
                break;
            }
        }
        last
    }

    async fn follow(
        &self,
        mut uri: Uri,
        mut response: Response<Incoming>,
        errand: &mut ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let personal = errand.headers.contains_key(header::AUTHORIZATION);
        let mut redirects = Vec::new();
        while let Some(next) = redirect::destination(&uri, &response)
            && next.authority().is_some_and(|host| self.follows.contains(host.as_str()))
        {
            if redirects.len() == MAX_REDIRECTS {
                let reason = format!("the origin redirects more than {MAX_REDIRECTS} times");
                return Err(OriginError::new(StatusCode::BAD_GATEWAY, reason, true));
            }
            let followed = self.send_to(&next, errand).await?;
            redirects.push(std::mem::replace(&mut response, followed).into_parts().0.headers);
            uri = next;
        }
        for redirect in redirects.iter().rev() {
            redirect::inherit(response.headers_mut(), redirect, personal);
        }
        Ok(response)
    }

    /// Credentials go to the site's own origins, and to no other host.
    async fn send_to(
        &self,
        uri: &Uri,
        errand: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let authority = uri.authority().map(|authority| authority.as_str()).unwrap_or_default();
        if !self.endpoints.iter().any(|endpoint| endpoint.is_at(authority)) {
            let mut headers = errand.headers.clone();
            fields::remove_where(&mut headers, |name| {
                matches!(name, "authorization" | "cookie" | "host" | "x-forwarded-for")
            });
            return Box::pin(self.send(uri, &headers, errand)).await;
        }
        // The site's credentials are for reading. A client that writes needs its own.
        let has_proof = self.credentials.is_some() || self.tokens.is_some();
        match has_proof && errand.is_read && !errand.headers.contains_key(header::AUTHORIZATION) {
            true => Box::pin(self.send_with_proof(uri, errand)).await,
            false => self.send(uri, &errand.headers, errand).await,
        }
    }

    async fn send_with_proof(
        &self,
        uri: &Uri,
        errand: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let with = |proof: Option<HeaderValue>| async move {
            let mut headers = errand.headers.clone();
            headers.extend(proof.map(|proof| (header::AUTHORIZATION, proof)));
            self.send(uri, &headers, errand).await
        };
        let token = self.tokens.as_ref().and_then(|tokens| tokens.get(uri.path()));
        let response = with(token.or_else(|| self.credentials.clone())).await?;
        match self.exchange_token(uri, &response).await {
            Some(token) if errand.body.can_repeat() => with(Some(token)).await,
            _ => Ok(response),
        }
    }

    async fn exchange_token(&self, uri: &Uri, refused: &Response<Incoming>) -> Option<HeaderValue> {
        let tokens =
            self.tokens.as_ref().filter(|_| refused.status() == StatusCode::UNAUTHORIZED)?;
        let url = credentials::token_url(uri, refused.headers())?;
        let headers: HeaderMap =
            self.credentials.iter().map(|proof| (header::AUTHORIZATION, proof.clone())).collect();
        let body = ReplayableBody::new(Body::EMPTY);
        let errand = ReplayableRequest {
            method: Method::GET,
            headers: HeaderMap::new(),
            body,
            is_read: true,
        };
        let grant = self.send(&url, &headers, &errand).await.ok()?.into_body();
        let grant = Body::incoming(grant, self.time_limit, ()).gather(1 << 20).await.ok()?.ok()?;
        tokens.accept(uri.path(), &grant)
    }

    async fn send(
        &self,
        uri: &Uri,
        headers: &HeaderMap,
        errand: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        match self.send_once(uri, headers.clone(), errand).await {
            Err(error) if error.hung_up && errand.is_read && errand.body.can_repeat() => {
                Box::pin(self.send_once(uri, headers.clone(), errand)).await
            }
            answer => answer,
        }
    }

    async fn send_once(
        &self,
        uri: &Uri,
        headers: HeaderMap,
        errand: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let mut request = Request::new(errand.body.body());
        (*request.method_mut(), *request.uri_mut()) = (errand.method.clone(), uri.clone());
        *request.headers_mut() = headers;
        METRICS.origin_requests.add(1);

        let mut response = if errand.is_read { &self.reads } else { &self.writes }.request(request);
        loop {
            match timeout(self.time_limit, &mut response).await {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(error)) => {
                    debug!(host = uri.host(), error = root_cause(&error), "an origin failed");
                    return Err(OriginError::from(&error));
                }
                // The origin's time begins when it has the whole request.
                Err(_) if errand.body.moved_within(self.time_limit) => {}
                Err(_) => {
                    let reason = format!("the origin did not answer within {:?}", self.time_limit);
                    return Err(OriginError::new(StatusCode::GATEWAY_TIMEOUT, reason, true));
                }
            }
        }
    }
}

/// A request that may be sent to several URLs.
struct ReplayableRequest {
    method: Method,
    headers: HeaderMap,
    body: ReplayableBody,
    is_read: bool,
}

pub(crate) fn is_event_stream(headers: &HeaderMap) -> bool {
    let kind = headers.get(header::CONTENT_TYPE).map(HeaderValue::as_bytes).unwrap_or_default();
    kind.get(..17).is_some_and(|kind| kind.eq_ignore_ascii_case(b"text/event-stream"))
}

/// RFC 9110 §6.6.1 and §7.6, RFC 9112 §6.3.
fn tidy(headers: &mut HeaderMap) {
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
