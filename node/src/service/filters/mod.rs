//! What is changed in a response on its way to one client. The cache keeps it as the origin sent it.
//!
//! The rest of the service asks a request's [`Filters`], and never which filters there are.

mod link_rewrite;

use std::sync::Arc;

use http::{Response, StatusCode, header};
use link_rewrite::rewrite_links;
use shoal_policy::cache::fields;

use crate::{
    message::body::Body,
    site::{Links, PathRules},
};

pub(crate) struct Filters {
    /// The HTML attributes or JSON keys whose URLs are rewritten.
    link_names: Option<Arc<[String]>>,
}

impl Filters {
    pub(crate) fn of(rules: &PathRules) -> Self {
        Self { link_names: rules.rewrite_links.clone() }
    }

    /// If so, the stored bytes cannot be sent as they are, nor a range of them, nor by another node.
    pub(super) fn change_the_body(&self) -> bool {
        self.link_names.is_some()
    }

    /// `links` is called only if the response has a URL to change.
    pub(super) fn apply(&self, message: &mut Response<Body>, links: impl FnOnce() -> Links) {
        let link_names = self.link_names.as_ref().filter(|_| is_text(message));
        let is_location = |name| matches!(name, &header::LOCATION | &header::CONTENT_LOCATION);
        if link_names.is_none() && !message.headers().keys().any(is_location) {
            return;
        }
        let links = links();
        links.relocate(message.headers_mut());
        if let Some(names) = link_names {
            fields::remove_where(message.headers_mut(), |name| {
                matches!(
                    name,
                    "content-length" | "accept-ranges" | "content-md5" | "content-digest"
                )
            });
            let body = std::mem::replace(message.body_mut(), Body::EMPTY);
            *message.body_mut() = rewrite_links(body, names.clone(), links);
        }
    }
}

/// Whether Shoal reads the body, to filter it or to check its digest, and so wants it uncompressed.
pub(crate) fn needs_plain_body(rules: &PathRules, filters: &Filters) -> bool {
    rules.verify_digest || filters.change_the_body()
}

fn is_text(message: &Response<Body>) -> bool {
    let field = |name| message.headers().get(name);
    let media_type =
        field(header::CONTENT_TYPE).and_then(|value| value.to_str().ok()).unwrap_or("text/");
    message.status() == StatusCode::OK
        && field(header::CONTENT_ENCODING).is_none_or(|coding| coding == "identity")
        && ["text/", "json", "html", "octet-stream"].iter().any(|part| media_type.contains(part))
}
