//! Following an origin's redirect, and presenting its result as the origin's own answer.

use http::{HeaderMap, HeaderValue, Response, Uri, header};
use shoal_policy::cache::fields;

use crate::message::url::{escape, resolve};

/// Where a response to a request for `from` redirects to.
pub(super) fn destination<B>(from: &Uri, response: &Response<B>) -> Option<Uri> {
    let redirects = matches!(response.status().as_u16(), 301..=303 | 307 | 308);
    let location = response.headers().get(header::LOCATION).filter(|_| redirects)?;
    let to = resolve(from, &escape(location.as_bytes()))?;
    (to.scheme_str() == Some("https") || to.scheme() == from.scheme()).then_some(to)
}

/// Adds to `result` what the redirect said about the resource and about who may have it.
pub(super) fn inherit(result: &mut HeaderMap, redirect: &HeaderMap, personal: bool) {
    for (name, value) in redirect {
        let text = name.as_str();
        let is_metadata = (text.starts_with("x-") && !text.starts_with("x-xet-"))
            || text.starts_with("docker-")
            || matches!(text, "surrogate-key" | "cache-tag" | "cache-groups");
        if is_metadata {
            result.insert(name, value.clone());
        } else if name == header::VARY || name == header::SET_COOKIE {
            result.append(name, value.clone());
        }
    }
    // The second host knows nothing of the client, so its `public` cannot speak for the first.
    let says = |directive| fields::has_token(redirect, &header::CACHE_CONTROL, directive);
    if says("private") || (personal && !says("public")) {
        result.remove("cdn-cache-control");
        result.insert(header::CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}
