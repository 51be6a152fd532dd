//! The one place where the cache calls an origin.

use std::time::Duration;

use http::{HeaderMap, HeaderValue, Method, Response, header};
use shoal_policy::cache::fields;

use crate::{
    message::body::Body,
    model::{CacheRequest, own_fields},
    origin::{OriginError, OriginRequest, RedirectedTo},
};

/// Sends a read with these fields. The response also varies by what the site's rules add.
///
/// `stale_after` is for a request for which a stale entry may stand in.
pub(super) async fn fetch_from_origin(
    request: &CacheRequest,
    method: Method,
    headers: HeaderMap,
    stale_after: Option<Duration>,
) -> Result<Response<Body>, OriginError> {
    let body = Body::Whole(request.query.clone());
    let fetch = OriginRequest {
        method,
        target: &request.target,
        headers,
        body,
        is_read: true,
        may_log_in: true,
        stale_after,
        interim: request.interim.clone(),
    };
    let mut response = request.site.origin.fetch(fetch).await?;
    own_fields::remove_own_fields(response.headers_mut());
    if let Some(RedirectedTo(url)) = response.extensions_mut().remove()
        && request.rules.edits.rewrite_links.is_some()
    {
        own_fields::mark_moved(response.headers_mut(), &url);
    }
    for name in request.rules.vary.as_deref().unwrap_or_default() {
        if !fields::has_token(response.headers(), &header::VARY, name.as_str()) {
            response.headers_mut().append(header::VARY, HeaderValue::from_name(name.clone()));
        }
    }
    Ok(response)
}
