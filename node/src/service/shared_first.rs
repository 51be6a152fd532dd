//! Reads that would have to go to the origin for one of their fields, and are first tried without it.
//!
//! If the shared answer meets an `If-Match`, the origin would have sent the same. But only the origin
//! may say that a condition has failed (RFC 9111 §4.3.2). Likewise, what an anonymous client gets will
//! do for one that is logged in, but a refusal will not.

use std::sync::Arc;

use http::{HeaderMap, Response, header, request::Parts};
use shoal_policy::cache::preconditions_hold;

use super::{Service, client::Client, context::RequestContext, pass::wants_websocket};
use crate::{message::body::Body, model::CacheResponse, site::Settings};

impl Service {
    /// `None` if the request must go to the origin as it is.
    pub(super) async fn try_shared(
        &'static self,
        settings: &Settings,
        client: &Client,
        head: &Parts,
        context: &RequestContext,
    ) -> Option<CacheResponse> {
        let headers = &context.request.headers;
        if wants_websocket(headers) {
            return None;
        }
        let mut shared = context.clone();
        // Before its login goes, since a client with one is never redirected.
        shared.set_audience(settings, client, head);
        let mut set_aside = HeaderMap::new();
        for (name, value) in headers.iter().filter(|(name, _)| context.is_for_origin(name)) {
            shared.request.headers.remove(name);
            set_aside.append(name, value.clone());
        }
        shared.clean(settings, client);
        let response = self.cache.get(Arc::new(shared.request)).await;
        will_do(&response.message, &set_aside).then_some(response)
    }
}

fn will_do(response: &Response<Body>, set_aside: &HeaderMap) -> bool {
    match response.status().as_u16() {
        200..300 | 304 | 416 => preconditions_hold(set_aside, response.headers()),
        401 | 403 | 404 | 429 => !set_aside.contains_key(header::AUTHORIZATION),
        _ => true,
    }
}
