//! What is changed in a response on its way to one client. The cache keeps it as the origin sent it.
//!
//! ```text
//! body ─▶ inflate ─▶ edit: cargo's config, links, blanked keys ─▶ compress ─▶ kept in memory ─▶ client
//! ```
//!
//! The rest of the service asks a request's [`Filters`], and never which filters there are.

mod cargo_config;
mod codings;
mod filtered_bodies;
mod link_rewrite;
mod pipeline;
mod plan;

use std::time::Duration;

pub(crate) use filtered_bodies::FilteredBodies;
use filtered_bodies::{Job, Recipe};
use http::{HeaderMap, Method, StatusCode, header};
use pipeline::Editing;
use shoal_policy::{
    cache::{AcceptedCodings, Coding},
    invalidation::Selector,
};

use super::{ClientResponse, Service, public_url::PublicUrl};
use crate::{
    base::metrics::Tier,
    message::{
        body::Body,
        content::{allows_body, is_event_stream},
        error::HttpError,
    },
    model::{CacheRequest, CacheResponse, own_fields},
    site::{PageUrl, PathRules},
};

#[derive(Clone, Copy, Default)]
pub(super) struct Filters {
    edits: bool,
    compresses: bool,
    accepted: AcceptedCodings,
    /// The client has a copy that it got with a weakened `ETag`.
    has_weak_tag: bool,
}

impl Filters {
    /// `request` are the fields as the client sent them.
    pub(super) fn of(rules: &PathRules, request: &HeaderMap) -> Self {
        let mut filters = Self {
            edits: !rules.edits.is_empty(),
            compresses: rules.compresses(),
            ..Self::default()
        };
        if filters.are_on() {
            let tag = request.get(header::IF_NONE_MATCH);
            filters.has_weak_tag = tag.is_some_and(|tag| tag.as_bytes().starts_with(b"W/"));
            filters.accepted = AcceptedCodings::of(request);
        }
        filters
    }

    /// If so, the stored bytes may not be what is sent: not a range of them, nor by another node.
    pub(super) fn are_on(&self) -> bool {
        self.edits || self.compresses
    }

    /// The `Accept-Encoding` for a request that passes the cache by.
    pub(super) fn codings_to_pass_on(&self) -> &'static str {
        if self.compresses { self.accepted.best } else { Coding::Identity }.as_str()
    }
}

impl Service {
    /// Fits a response to its client, and to the URL by which that reached Shoal.
    pub(super) async fn present(
        &'static self,
        mut response: CacheResponse,
        request: &CacheRequest,
        public_url: &PublicUrl,
        filters: &Filters,
    ) -> ClientResponse {
        if let Some(job) = self.filter(&mut response, request, public_url, filters) {
            response = Box::pin(self.filter_body(job, response)).await;
        }
        self.finish(response)
    }

    pub(super) async fn filter_body(
        &'static self,
        job: Box<Job>,
        mut response: CacheResponse,
    ) -> CacheResponse {
        let source = std::mem::replace(response.message.body_mut(), Body::EMPTY);
        let stored = response.is_from_entry().then(|| job.url.clone());
        // Or the origin would go on confirming the damaged copy.
        let purge = async || {
            if let Some(url) = stored {
                self.purge(vec![url], false, Duration::ZERO).await;
            }
        };
        match self.filtered.make_or_reuse(*job, source, purge).await {
            Ok(body) => *response.message.body_mut() = body,
            Err(error) => {
                let error = HttpError::new(StatusCode::BAD_GATEWAY, error.to_string());
                response = CacheResponse::error(error, response.outcome);
            }
        }
        response
    }

    /// Fits the head, and returns what is left to do to the body.
    pub(super) fn filter(
        &self,
        response: &mut CacheResponse,
        request: &CacheRequest,
        public_url: &PublicUrl,
        filters: &Filters,
    ) -> Option<Box<Job>> {
        // A redirect to a peer names no origin, though the two may share a host.
        if response.tier == Tier::Shoal {
            return None;
        }
        let message = &mut response.message;
        let site = &request.site;
        let moved_to = own_fields::take_moved(message.headers_mut());
        let is_location = |name| matches!(name, &header::LOCATION | &header::CONTENT_LOCATION);
        let relocates = !public_url.by_proxy && message.headers().keys().any(is_location);
        if !relocates && !filters.are_on() {
            return None;
        }
        let settings = self.settings.load();
        let links = public_url.links(site, &settings);
        if relocates {
            links.relocate(message.headers_mut());
        }

        // A proxy's client wants the origin's own URLs.
        let filters = Filters { edits: filters.edits && !public_url.by_proxy, ..*filters };
        let plan = filters.fit_head(message)?;
        if plan.edits {
            links.relocate_pages(message.headers_mut());
        }
        if request.method == Method::HEAD || !allows_body(message.status()) {
            return None;
        }
        let page = match moved_to {
            Some(url) => PageUrl { url, has_moved: true },
            None => {
                PageUrl { url: site.url_of(&request.target).unwrap_or_default(), has_moved: false }
            }
        };
        let recipe = response.basis.version().map(|version| Recipe {
            key: request.key,
            version,
            site: site.generation,
            plan,
            links: plan.edits.then(|| (links.base.clone(), page.clone())),
        });
        Some(Box::new(Job {
            plan,
            url: Selector::Url { site: site.name.clone(), target: request.target.clone() },
            recipe,
            editing: plan.edits.then(|| Editing {
                edits: request.rules.edits.clone(),
                links,
                page,
            }),
            max_inflated: settings.config.limits.inflated_size,
            is_endless: is_event_stream(message.headers()),
        }))
    }
}
