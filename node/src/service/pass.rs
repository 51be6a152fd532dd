//! Requests that go from the entry node straight to the origin: writes, bypasses and WebSockets.

use http::{HeaderMap, HeaderName, HeaderValue, Response, StatusCode, header};
use shoal_policy::cache::fields;

use super::{
    Service,
    client::{Client, X_FORWARDED_FOR, X_FORWARDED_PROTO},
    context::RequestContext,
};
use crate::{
    base::metrics::Tier,
    invalidation::Write,
    message::{
        body::Body,
        cache_status::{Fate, ForwardReason, Outcome},
        error::HttpError,
        url::LINKED,
    },
    model::{Basis, CacheRequest, CacheResponse},
    origin::{OriginError, OriginRequest},
    site::Settings,
};

const X_FORWARDED_HOST: HeaderName = HeaderName::from_static("x-forwarded-host");

pub(super) struct PassThrough {
    pub(super) body: Body,
    pub(super) reason: ForwardReason,
    pub(super) is_read: bool,
    /// The client's protocol lets it switch to WebSocket.
    pub(super) may_upgrade: bool,
}

pub(crate) fn wants_websocket(request: &HeaderMap) -> bool {
    fields::has_token(request, &header::UPGRADE, "websocket")
}

impl Service {
    pub(super) async fn pass(
        &'static self,
        settings: &Settings,
        client: &Client,
        context: &mut RequestContext,
        pass: PassThrough,
    ) -> CacheResponse {
        let PassThrough { body, reason, is_read, may_upgrade } = pass;
        if !is_read && context.request.target.starts_with(LINKED) {
            let error =
                HttpError::new(StatusCode::METHOD_NOT_ALLOWED, "linked hosts can only be read");
            return CacheResponse::error(error, Outcome::NotProxied);
        }
        let upgrades = may_upgrade && wants_websocket(&context.request.headers);
        let headers = forwarded_fields(context, settings, client, upgrades);
        let request = context.request.clone();
        let host = context.public_url.host.clone();
        let target = context.raw_target.clone().unwrap_or_else(|| request.target.clone());
        // The site's credentials are for reading, unless Shoal itself has let a writer in.
        let may_log_in = is_read || context.has_own_login;
        let exchange = async move {
            let fetch = OriginRequest {
                method: request.method.clone(),
                target: &target,
                headers,
                body,
                is_read,
                may_log_in,
                stale_after: None,
                interim: request.interim.clone(),
            };
            let mut result = request.site.origin.fetch(fetch).await;
            if !is_read {
                self.invalidate(request, &host, &mut result).await;
            }
            result
        };
        // A write may take effect even if its client hangs up, so it must be seen through.
        let result = if is_read {
            exchange.await
        } else {
            self.lifecycle.tasks.spawn(exchange).await.unwrap_or(Err(OriginError::Stopping))
        };

        match result {
            Ok(message) if message.status() == StatusCode::SWITCHING_PROTOCOLS && !upgrades => {
                let error =
                    HttpError::new(StatusCode::BAD_GATEWAY, "the origin switched protocols");
                CacheResponse::error(error, Outcome::NotProxied)
            }
            Ok(message) => {
                let outcome = Outcome::Forwarded {
                    reason,
                    status: Some(message.status()),
                    fate: Fate::PassedThrough,
                };
                CacheResponse { message, outcome, tier: Tier::Origin, basis: Basis::Passing }
            }
            Err(error) => CacheResponse::error(
                error,
                Outcome::Forwarded { reason, status: None, fate: Fate::NoAnswer },
            ),
        }
    }

    /// A write whose outcome is not known counts as one that succeeded.
    async fn invalidate(
        &self,
        request: CacheRequest,
        host: &HeaderValue,
        result: &mut Result<Response<Body>, OriginError>,
    ) {
        let no_fields = HeaderMap::new();
        let (took_effect, response) = match &*result {
            Ok(response) => (response.status().as_u16() < 400, response.headers()),
            Err(error) => (error.may_have_been_sent(), &no_fields),
        };
        let write = Write {
            site: &request.site,
            rules: &request.rules,
            method: &request.method,
            host: host.to_str().unwrap_or_default(),
            target: &request.target,
            took_effect,
            response,
            is_in_flash_crowd: self.crowds.snapshot().alert == shoal_policy::crowd::Alert::Detected,
        };
        let cookie = self.invalidator.after_write(write, request.own_writes).await;
        if let (Some(cookie), Ok(response)) = (cookie, result) {
            response.headers_mut().append(header::SET_COOKIE, cookie);
        }
    }
}

/// The fields as the origin gets them. Only a trusted proxy may say where a request came from.
fn forwarded_fields(
    context: &mut RequestContext,
    settings: &Settings,
    client: &Client,
    upgrades: bool,
) -> HeaderMap {
    let chain = client.forwarded_for(settings, &context.request.headers);
    let mut headers = std::mem::take(&mut context.request.headers);
    fields::remove_hop_by_hop(&mut headers);
    if context.is_read() && (context.has_own_login || context.request.site.has_credentials) {
        // A reader must not be able to write with the site's credentials.
        fields::remove_where(&mut headers, |name| {
            let name = name.replace('_', "-");
            name.starts_with("x-http-method") || name == "x-method-override"
        });
    }
    if context.filters.are_on() {
        // A coding that Shoal cannot undo would leave the links as they are.
        let codings = context.filters.codings_to_pass_on();
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static(codings));
    }
    let is_trusted = client.is_trusted(settings);
    fields::remove_where(&mut headers, |name| {
        let claims_a_source = name.replace('_', "-").starts_with("x-forwarded-")
            || matches!(name, "forwarded" | "x-real-ip");
        matches!(name, "host" | "expect" | "x-forwarded-for") || (claims_a_source && !is_trusted)
    });
    headers.extend(chain.map(|chain| (X_FORWARDED_FOR, chain)));
    headers.entry(X_FORWARDED_HOST).or_insert(context.public_url.host.clone());
    headers
        .entry(X_FORWARDED_PROTO)
        .or_insert(HeaderValue::from_static(context.public_url.scheme()));
    headers.extend(
        context.request.site.pass_host.then(|| (header::HOST, context.public_url.host.clone())),
    );
    if upgrades {
        headers.insert(header::CONNECTION, HeaderValue::from_static("upgrade"));
        headers.insert(header::UPGRADE, HeaderValue::from_static("websocket"));
    }
    headers
}
