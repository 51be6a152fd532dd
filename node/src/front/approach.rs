//! How a client addressed Shoal, and making the URLs in a response fit that.

use http::{HeaderValue, Response, header};
use shoal_policy::cache::fields;

use crate::{
    body::Body,
    cache::{CacheRequest, CacheResponse},
    metrics::Tier,
    node::Node,
    site::{Links, rewrite_links},
};

pub(super) struct PublicUrl {
    /// The scheme that the client used, if need be as a trusted proxy reports it.
    pub(super) scheme: &'static str,
    pub(super) host: HeaderValue,
    /// The client takes Shoal for a proxy, and wants the origin's own URLs.
    pub(super) by_proxy: bool,
}

impl PublicUrl {
    pub(super) fn host(&self) -> &str {
        self.host.to_str().unwrap_or_default()
    }

    /// Puts Shoal's URLs in the place of the origin's.
    pub(super) fn present(&self, node: &Node, ask: &CacheRequest, answer: &mut CacheResponse) {
        let response = &mut answer.response;
        let rewritten = ask.terms.rewrite_links.clone().filter(|_| is_text(response));
        let locates = |name| matches!(name, &header::LOCATION | &header::CONTENT_LOCATION);
        // A redirect to a peer names no origin, though the two may share a host.
        if self.by_proxy
            || answer.tier == Tier::Shoal
            || (rewritten.is_none() && !response.headers().keys().any(locates))
        {
            return;
        }
        let base = format!("{}://{}", self.scheme, self.host());
        let keys = node.settings.load().link_keys.clone();
        let links = Links { site: ask.site.clone(), keys, base };
        links.relocate(response.headers_mut());
        let Some(names) = rewritten else { return };
        fields::remove_where(response.headers_mut(), |name| {
            matches!(name, "content-length" | "accept-ranges" | "content-md5" | "content-digest")
        });
        let body = std::mem::replace(response.body_mut(), Body::EMPTY);
        *response.body_mut() = rewrite_links(body, names, links);
    }
}

fn is_text(response: &Response<Body>) -> bool {
    let field = |name| response.headers().get(name);
    let kind = field(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or("text/");
    response.status() == 200
        && field(header::CONTENT_ENCODING).is_none_or(|coding| coding == "identity")
        && ["text/", "json", "html", "octet-stream"].iter().any(|part| kind.contains(part))
}
