//! Sending one request to one URL: with which credentials, and how long to wait for its answer.

use std::{error::Error, io};

use http::{HeaderMap, HeaderValue, Method, Request, Response, StatusCode, Uri, header};
use hyper::body::Incoming;
use shoal_policy::cache::fields;
use tokio::time::timeout;
use tracing::debug;

use super::{HttpOrigin, ReplayableRequest, credentials, replay::ReplayableBody};
use crate::{
    base::metrics::METRICS,
    message::{
        body::Body,
        body_error::{BodyError, root_cause},
    },
    origin::error::{NetworkCause, OriginError},
};

impl HttpOrigin {
    /// Credentials go to the site's own servers, and to no other host.
    pub(super) async fn send_to(
        &self,
        uri: &Uri,
        request: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let authority = uri.authority().map(|authority| authority.as_str()).unwrap_or_default();
        if !self.servers.iter().any(|server| server.url.is_at(authority)) {
            let mut headers = request.headers.clone();
            fields::remove_where(&mut headers, |name| {
                matches!(name, "authorization" | "cookie" | "host" | "x-forwarded-for")
            });
            return Box::pin(self.send(uri, &headers, request)).await;
        }
        // The site's credentials are for reading. A client that writes needs its own.
        let can_log_in = self.credentials.is_some() || self.tokens.is_some();
        if can_log_in && request.is_read && !request.headers.contains_key(header::AUTHORIZATION) {
            return Box::pin(self.send_logged_in(uri, request)).await;
        }
        self.send(uri, &request.headers, request).await
    }

    async fn send_logged_in(
        &self,
        uri: &Uri,
        request: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let send_with = |authorization: Option<HeaderValue>| async move {
            let mut headers = request.headers.clone();
            headers.extend(authorization.map(|value| (header::AUTHORIZATION, value)));
            self.send(uri, &headers, request).await
        };
        let token = self.tokens.as_ref().and_then(|tokens| tokens.get(uri.path()));
        let response = send_with(token.or_else(|| self.credentials.clone())).await?;
        match self.exchange_token(uri, &response).await {
            Some(token) if request.body.can_repeat() => send_with(Some(token)).await,
            _ => Ok(response),
        }
    }

    /// The token that `challenge` asks for, if it is a 401 and the site exchanges tokens.
    async fn exchange_token(
        &self,
        uri: &Uri,
        challenge: &Response<Incoming>,
    ) -> Option<HeaderValue> {
        let tokens =
            self.tokens.as_ref().filter(|_| challenge.status() == StatusCode::UNAUTHORIZED)?;
        let url = credentials::token_url(uri, challenge.headers())?;
        let request = ReplayableRequest {
            method: Method::GET,
            headers: self
                .credentials
                .iter()
                .map(|value| (header::AUTHORIZATION, value.clone()))
                .collect(),
            body: ReplayableBody::new(Body::EMPTY),
            is_read: true,
        };
        let response = self.send(&url, &request.headers, &request).await.ok()?;
        let body = Body::incoming(response.into_body(), self.response_timeout, ());
        let grant = body.gather(1 << 20).await.ok()?.ok()?;
        tokens.accept(uri.path(), &grant)
    }

    /// A server may close a pooled connection just as it is taken, so a read gets a second try.
    async fn send(
        &self,
        uri: &Uri,
        headers: &HeaderMap,
        request: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        match self.send_once(uri, headers.clone(), request).await {
            Err(OriginError::Closed(_)) if request.is_read && request.body.can_repeat() => {
                Box::pin(self.send_once(uri, headers.clone(), request)).await
            }
            answer => answer,
        }
    }

    async fn send_once(
        &self,
        uri: &Uri,
        headers: HeaderMap,
        request: &ReplayableRequest,
    ) -> Result<Response<Incoming>, OriginError> {
        let mut message = Request::new(request.body.body());
        *message.method_mut() = request.method.clone();
        *message.uri_mut() = uri.clone();
        *message.headers_mut() = headers;
        METRICS.origin_requests.add(1);

        let pool = if request.is_read { &self.read_pool } else { &self.write_pool };
        let mut response = pool.request(message);
        loop {
            match timeout(self.response_timeout, &mut response).await {
                Ok(Ok(response)) => return Ok(response),
                Ok(Err(error)) => {
                    debug!(host = uri.host(), error = root_cause(&error), "an origin failed");
                    return Err(classify(&error));
                }
                // The origin's time begins when it has the whole request.
                Err(_) if request.body.moved_within(self.response_timeout) => {}
                Err(_) => return Err(OriginError::Timeout(self.response_timeout)),
            }
        }
    }
}

fn classify(error: &hyper_util::client::legacy::Error) -> OriginError {
    let causes = || std::iter::successors(error.source(), |&cause| cause.source());
    if let Some(upload) = causes().find_map(|cause| cause.downcast_ref::<BodyError>()) {
        return OriginError::of_upload(upload);
    }
    let io_error = causes().find_map(|cause| cause.downcast_ref::<io::Error>());
    let cause = NetworkCause {
        text: root_cause(error),
        is_timeout: io_error.is_some_and(|error| error.kind() == io::ErrorKind::TimedOut),
    };
    if error.is_connect() {
        OriginError::Connect(cause)
    } else if causes().any(|cause| cause.downcast_ref().is_some_and(hyper::Error::is_parse)) {
        OriginError::Malformed(cause)
    } else {
        OriginError::Closed(cause)
    }
}
