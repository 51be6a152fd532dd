//! Sending one request to one URL: past the host's breaker, and with the right credentials.

use std::{
    pin::pin,
    time::{Duration, Instant, SystemTime},
};

use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, Uri, header};
use shoal_policy::{
    breaker::{Fallback, Target},
    cache::{ReplyKind, fields, retry_after},
};
use tokio::time::timeout;
use xxhash_rust::xxh3::xxh3_64;

use super::{
    Credentials, Fetch, HttpOrigin, client::ReplayableRequest, credentials, framing, signing,
    trouble,
};
use crate::{
    base::metrics::OriginCause,
    message::{body::Body, url::split_url},
    origin::{error::OriginError, health::OriginHealth},
};

/// However short `stale_after` is, an answer that comes within this time is no sign of trouble.
const MIN_OVERDUE: Duration = Duration::from_secs(1);
const MAX_GRANT: u64 = 1 << 20;

/// Without the query, so that one broken script does not count as many URLs.
pub(super) fn breaker_target(uri: &Uri) -> Target {
    Target(xxh3_64(uri.path().as_bytes()))
}

impl HttpOrigin {
    /// A write is never held back: no stale copy can stand in for it, and no other client shares it.
    pub(super) async fn send_watched(
        &self,
        health: &OriginHealth,
        uri: &Uri,
        fetch: &Fetch,
    ) -> Result<Response<Body>, OriginError> {
        let request = &fetch.request;
        let target = breaker_target(uri);
        let has_own_quota = request.headers.contains_key(header::AUTHORIZATION)
            && health.last_cause() == Some(OriginCause::RateLimited);
        let mut attempt = match fetch.stale_after {
            _ if !request.is_read || has_own_quota => health.observe(target),
            Some(_) => health.admit(target, Fallback::StaleCopy).await?,
            None => health.admit(target, Fallback::Error).await?,
        };

        let mut sending = pin!(self.send_to(uri, fetch));
        let answer = match fetch.stale_after.map(|wait| wait.max(MIN_OVERDUE)) {
            None => sending.await,
            Some(wait) => match timeout(wait, &mut sending).await {
                Ok(answer) => answer,
                Err(_) => {
                    attempt.note_overdue(wait);
                    sending.await
                }
            },
        };

        let result = answer.as_ref().map(|response| (response.status(), response.headers()));
        match trouble::of(result, request.kind(), SystemTime::now()) {
            Some(trouble) => attempt.fail(trouble),
            None if answer.is_ok() => attempt.succeed(),
            None => attempt.abandon(),
        }
        answer
    }

    /// Credentials go to the site's own servers, and never to where a redirect leads.
    async fn send_to(&self, uri: &Uri, fetch: &Fetch) -> Result<Response<Body>, OriginError> {
        let request = &fetch.request;
        let can_log_in = !matches!(self.credentials, Credentials::None) || self.tokens.is_some();
        let logs_in =
            can_log_in && fetch.may_log_in && !request.headers.contains_key(header::AUTHORIZATION);
        let mut response = if self.servers.at(uri).is_none() {
            let may_log_in = logs_in && self.logs_in_at_links && fetch.link.as_ref() == Some(uri);
            Box::pin(self.send_elsewhere(uri, request, may_log_in)).await?
        } else if logs_in {
            Box::pin(self.send_logged_in(uri, request)).await?
        } else {
            self.client.send(uri, &request.headers, request).await?
        };
        let had_range = request.headers.contains_key(header::RANGE);
        framing::check(&request.method, had_range, &mut response)?;
        Ok(response)
    }

    async fn send_elsewhere(
        &self,
        uri: &Uri,
        request: &ReplayableRequest,
        may_log_in: bool,
    ) -> Result<Response<Body>, OriginError> {
        let mut headers = request.headers.clone();
        fields::remove_where(&mut headers, |name| {
            matches!(name, "authorization" | "cookie" | "host" | "x-forwarded-for")
        });
        let response = self.client.send(uri, &headers, request).await?;
        let demands_login = matches!(response.status().as_u16(), 401 | 403);
        let is_downgrade = uri.scheme_str() == Some("http") && self.servers.has_tls();
        match self.credentials.field() {
            Some(login)
                if may_log_in
                    && demands_login
                    && !is_downgrade
                    && self.is_download_host(uri, &login).await =>
            {
                headers.insert(header::AUTHORIZATION, login);
                self.client.send(uri, &headers, request).await
            }
            _ => Ok(response),
        }
    }

    /// Whether the cargo index names that host today. A link may be from long ago.
    async fn is_download_host(&self, uri: &Uri, login: &HeaderValue) -> bool {
        let download_url = async {
            let config = self.servers.in_order(Instant::now()).first()?.url.uri("/config.json")?;
            let headers = HeaderMap::from_iter([(header::AUTHORIZATION, login.clone())]);
            let request = ReplayableRequest::own(Method::GET, headers, Body::EMPTY);
            let body =
                self.client.send(&config, &request.headers, &request).await.ok()?.into_body();
            let json = body.with_timeout(self.response_timeout, ()).gather(MAX_GRANT).await;
            let config: serde_json::Value = serde_json::from_slice(&json.ok()?.ok()?).ok()?;
            config["dl"].as_str().map(str::to_owned)
        };
        let host = uri.authority().map(|authority| authority.as_str());
        download_url.await.is_some_and(|url| split_url(&url).map(|(_, host, _)| host) == host)
    }

    async fn send_logged_in(
        &self,
        uri: &Uri,
        request: &ReplayableRequest,
    ) -> Result<Response<Body>, OriginError> {
        if let Credentials::Signature(signer) = &self.credentials {
            let mut headers = request.headers.clone();
            headers.extend(signer.sign(&request.method, uri).await?);
            let mut response = self.client.send(uri, &headers, request).await?;
            return signing::check_reply(&mut response).await.map(|()| response);
        }
        let send_with = |authorization: Option<HeaderValue>| async move {
            let mut headers = request.headers.clone();
            headers.extend(authorization.map(|value| (header::AUTHORIZATION, value)));
            self.client.send(uri, &headers, request).await
        };
        let token = self.tokens.as_ref().and_then(|tokens| tokens.get(uri.path()));
        let response = send_with(token.or_else(|| self.credentials.field())).await?;
        match self.exchange_token(uri, response.status(), response.headers()).await? {
            Some(token) if request.body.take_back() => send_with(Some(token)).await,
            _ => Ok(response),
        }
    }

    /// The token that a response demands, if the site exchanges tokens and is granted one.
    ///
    /// A service that refuses leaves the origin's 401 standing. One that fails is a failure of the
    /// origin, since that 401 would then say nothing about the client or the resource.
    async fn exchange_token(
        &self,
        uri: &Uri,
        status: StatusCode,
        challenge: &HeaderMap,
    ) -> Result<Option<HeaderValue>, OriginError> {
        let tokens = self.tokens.as_ref().filter(|_| status == StatusCode::UNAUTHORIZED);
        let Some((tokens, url)) =
            tokens.and_then(|tokens| Some((tokens, credentials::token_url(uri, challenge)?)))
        else {
            return Ok(None);
        };
        let failed = |reason: String| OriginError::Token { reason, retry_after: None };
        let login =
            self.credentials.field().map(|value| (header::AUTHORIZATION, value)).into_iter();
        let request = ReplayableRequest::own(Method::GET, login.collect(), Body::EMPTY);
        let response = self.client.send(&url, &request.headers, &request).await;
        let (head, body) = response.map_err(|error| failed(error.to_string()))?.into_parts();

        if ReplyKind::of(head.status, &head.headers) == ReplyKind::Failure {
            return Err(OriginError::Token {
                reason: format!("it answered {}", head.status.as_u16()),
                retry_after: retry_after(&head.headers, SystemTime::now()),
            });
        } else if !head.status.is_success() {
            return Ok(None);
        }
        let grant = body.with_timeout(self.response_timeout, ()).gather(MAX_GRANT).await;
        let grant = grant.map_err(|error| failed(error.to_string()))?;
        let token = grant.ok().and_then(|grant| tokens.accept(uri.path(), &grant));
        token.map(Some).ok_or_else(|| failed("its answer has no token".to_owned()))
    }
}
