//! An HTTP client: one request to one URL, over a pooled connection or a new one.
//!
//! ```text
//! resolver ─▶ pool ──none to reuse──▶ connector: TCP ─▶ proxy tunnel ─▶ TLS
//!               └────────────▶ http1 or http2 ◀────────────────────────┘
//! ```

mod connector;
mod head_watch;
mod http1;
mod http2;
mod pool;
mod proxy;
mod resolver;
mod tcp;
mod tls;

use std::{
    pin::pin,
    time::{Duration, Instant},
};

use anyhow::Result;
use connector::{Connector, Route};
use http::{HeaderMap, Method, Request, Response, Uri, header};
use pool::{Connection, Pool, Retry};
use tokio::time::timeout;
use tracing::debug;

use super::replay::ReplayableBody;
use crate::{
    base::{config::SiteConfig, metrics::METRICS},
    message::{body::Body, interim::InterimSender},
    origin::error::OriginError,
};

/// An origin that retires its HTTP/2 connections after a few requests may turn one away repeatedly.
const MAX_UNPROCESSED_ATTEMPTS: u32 = 5;

pub(super) struct Client {
    connector: Connector,
    pool: Pool,
    response_timeout: Duration,
}

/// A request that may be sent more than once, and to several URLs.
pub(super) struct ReplayableRequest {
    pub(super) method: Method,
    pub(super) headers: HeaderMap,
    pub(super) body: ReplayableBody,
    pub(super) is_read: bool,
    pub(super) interim: InterimSender,
}

/// Whom the answer to a request concerns.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum RequestKind {
    SharedRead,
    /// It has a client's login or cookies.
    PersonalRead,
    Write,
}

/// Why one attempt brought no response.
struct Failed {
    error: OriginError,
    fault: Fault,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Fault {
    /// The origin has certainly not acted on the request.
    Unprocessed,
    /// The same, and it has asked for HTTP/1.1.
    NeedsHttp1,
    /// The connection ended. An idle one may at any moment, even if the origin is healthy.
    ConnectionLost,
    /// Another connection would make no difference.
    Other,
}

impl Client {
    /// Reads the files that the site names. Blocks.
    pub(super) fn new(site: &SiteConfig) -> Result<Self> {
        Ok(Self {
            connector: Connector::new(site)?,
            pool: Pool::new(),
            response_timeout: site.response_timeout.0,
        })
    }

    /// Sends `request` with `headers` in place of its own. The response's body has no time limit.
    pub(super) async fn send(
        &self,
        uri: &Uri,
        headers: &HeaderMap,
        request: &ReplayableRequest,
    ) -> Result<Response<Body>, OriginError> {
        // An origin may end an HTTP/2 connection with requests on their way, which must then be
        // sent again. A body that is streamed cannot be.
        let can_repeat = request.is_read && matches!(request.body, ReplayableBody::Whole(_));
        let route = self.connector.route(uri, headers.contains_key(header::UPGRADE), can_repeat)?;
        let host = self.pool.host(&route, request.is_read);
        let mut retry = None;
        let mut attempts = 0;
        loop {
            attempts += 1;
            let (connection, is_new) = host.connection(&self.connector, &route, retry).await?;
            let exchange = self.exchange(connection, is_new, &route, uri, headers, request);
            let Failed { error, fault } = match exchange.await {
                Ok(response) => return Ok(response),
                Err(failed) => failed,
            };
            debug!(host = uri.host(), %error, "an origin failed");
            match fault {
                // Whatever has ended this one, such as a restart, has probably ended them too.
                Fault::ConnectionLost => host.close_idle(),
                Fault::NeedsHttp1 => host.require_http1(),
                Fault::Unprocessed | Fault::Other => {}
            }
            if !fault.allows_retry(request.is_read, is_new, attempts) || !request.body.take_back() {
                return Err(error);
            }
            retry = Some(Retry { failed: Instant::now() });
        }
    }

    async fn exchange(
        &self,
        connection: Connection,
        is_new: bool,
        route: &Route,
        uri: &Uri,
        headers: &HeaderMap,
        request: &ReplayableRequest,
    ) -> Result<Response<Body>, Failed> {
        let mut message = Request::new(request.body.body());
        *message.method_mut() = request.method.clone();
        *message.uri_mut() = uri.clone();
        *message.headers_mut() = headers.clone();
        METRICS.origin_requests.add(1);

        let mut response = pin!(async {
            match connection {
                Connection::Http1(connection, host) => {
                    let (response, connection) =
                        connection.send(message, route, &request.interim).await?;
                    host.put_back_when_ready(connection);
                    Ok(response)
                }
                Connection::Http2(stream) => stream.send(message, is_new).await,
            }
        });
        loop {
            match timeout(self.response_timeout, &mut response).await {
                Ok(answer) => return answer,
                // The origin's time begins when it has the whole request.
                Err(_) if request.body.moved_within(self.response_timeout) => {}
                Err(_) => {
                    let error = OriginError::Timeout(self.response_timeout);
                    return Err(Failed { error, fault: Fault::Other });
                }
            }
        }
    }
}

impl ReplayableRequest {
    pub(super) fn kind(&self) -> RequestKind {
        let has = |name| self.headers.contains_key(name);
        match (self.is_read, has(header::AUTHORIZATION) || has(header::COOKIE)) {
            (false, _) => RequestKind::Write,
            (true, true) => RequestKind::PersonalRead,
            (true, false) => RequestKind::SharedRead,
        }
    }

    /// One that no client is waiting for.
    pub(super) fn own(method: Method, headers: HeaderMap, body: Body) -> Self {
        Self {
            is_read: method.is_safe(),
            method,
            headers,
            body: ReplayableBody::new(body),
            interim: InterimSender::default(),
        }
    }
}

impl Fault {
    /// Whether to try once more, on a new connection.
    fn allows_retry(self, is_read: bool, was_new_connection: bool, attempts: u32) -> bool {
        match self {
            Self::Unprocessed | Self::NeedsHttp1 => attempts < MAX_UNPROCESSED_ATTEMPTS,
            Self::ConnectionLost => is_read && !was_new_connection && attempts == 1,
            Self::Other => false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_repeated_only_if_that_is_safe_and_may_help() {
        for (fault, is_read, was_new, attempts, is_repeated) in [
            (Fault::ConnectionLost, true, false, 1, true),
            (Fault::ConnectionLost, true, false, 2, false),
            (Fault::ConnectionLost, true, true, 1, false),
            (Fault::ConnectionLost, false, false, 1, false),
            (Fault::Unprocessed, false, true, 4, true),
            (Fault::Unprocessed, true, false, 5, false),
            (Fault::Other, true, false, 1, false),
        ] {
            assert_eq!(fault.allows_retry(is_read, was_new, attempts), is_repeated, "{fault:?}");
        }
    }
}
