//! A read that the cache may answer, and the answer to it.

use std::time::Duration;

use bytes::Bytes;
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    cache::{Asker, RangeRequest, RequestDirectives, Vary, fields, normalise_accept_encoding},
    invalidation::{Bar, Fingerprint, OwnWrites},
};
use shoal_storage::{Key, VariantId};

use crate::{
    body::Body,
    crowd::{Audience, Redirect},
    metrics::Tier,
    node::Node,
    origin::{OriginError, OriginRequest},
    refusal::HttpError,
    site::{PathRules, SiteRef},
};

#[derive(Clone)]
pub(crate) struct CacheRequest {
    pub(crate) site: SiteRef,
    pub(crate) terms: PathRules,
    pub(crate) key: Key,
    pub(crate) target: String,
    pub(crate) method: Method,
    /// End-to-end fields only, and none that could poison the cache.
    pub(crate) headers: HeaderMap,
    /// The body of a `POST` or `QUERY`.
    pub(crate) query: Bytes,
    pub(crate) directives: RequestDirectives,
    /// What is invalidated later than this need not concern it.
    pub(crate) arrived: Stamp,
    /// The writes in the client's cookie.
    pub(crate) own_writes: OwnWrites,
    /// Updates that the entry node knows of, and this node may not.
    pub(crate) bar: Bar,
    /// Peers that were found silent on the way here.
    pub(crate) silent: Vec<NodeId>,
    pub(crate) audience: Audience,
    /// Only on the entry node, for a client that can follow one.
    pub(crate) redirect: Option<Redirect>,
}

pub(crate) struct CacheResponse {
    pub(crate) response: Response<Body>,
    pub(crate) tier: Tier,
    pub(crate) basis: Basis<Stamp>,
}

/// What stands behind an answer. `T` is the form of a time.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Basis<T> {
    /// An entry with this time of request and these tags.
    Entry { requested: T, tags: Vec<Fingerprint> },
    /// A response that could not be shared, as others for this key probably cannot.
    Unshareable,
    /// A response to this very request, or an error.
    Passing,
}

impl CacheRequest {
    /// A plain `GET`.
    pub(crate) fn new(
        site: SiteRef,
        terms: PathRules,
        key: Key,
        target: String,
        headers: HeaderMap,
        arrived: Stamp,
    ) -> Self {
        let (method, directives) = (Method::GET, RequestDirectives::parse(&headers));
        let (query, own_writes, bar, silent, audience, redirect) = Default::default();
        Self {
            site,
            terms,
            key,
            target,
            method,
            headers,
            query,
            directives,
            arrived,
            own_writes,
            bar,
            silent,
            audience,
            redirect,
        }
    }

    pub(super) fn asker(&self) -> Asker {
        Asker {
            authorized: self.headers.contains_key(header::AUTHORIZATION),
            has_cookies: self.has_cookies(),
        }
    }

    pub(super) fn has_cookies(&self) -> bool {
        self.headers.contains_key(header::COOKIE)
    }

    pub(super) fn variant(&self, vary: &Vary) -> VariantId {
        VariantId(vary.variant(&self.headers).0)
    }

    pub(crate) fn has_method_with_body(&self) -> bool {
        self.method != Method::GET && self.method != Method::HEAD
    }

    pub(super) fn range(&self) -> Option<RangeRequest> {
        RangeRequest::parse(&self.headers).filter(|_| self.method == Method::GET)
    }

    /// The fields with which to fetch the whole response, on behalf of all clients.
    pub(super) fn shared_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        fields::remove_where(&mut headers, |name| {
            matches!(name, "range" | "if-range" | "if-none-match" | "if-modified-since")
        });
        normalise_accept_encoding(&mut headers);
        headers
    }

    pub(super) async fn fetch(
        &self,
        node: &Node,
        headers: HeaderMap,
    ) -> Result<Response<Body>, OriginError> {
        let stream_timeout: Duration = node.settings.load().config.limits.stream_timeout.0;
        let (method, body) = (self.method.clone(), Body::Whole(self.query.clone()));
        let fetch = OriginRequest {
            method,
            target: &self.target,
            headers,
            body,
            is_read: true,
            stream_timeout,
        };
        let mut response = self.site.upstream.fetch(fetch).await?;
        for name in self.terms.vary.as_deref().unwrap_or_default() {
            if !fields::has_token(response.headers(), &header::VARY, name.as_str()) {
                response.headers_mut().append(header::VARY, HeaderValue::from_name(name.clone()));
            }
        }
        Ok(response)
    }
}

impl CacheResponse {
    pub(crate) fn refusal(
        status: StatusCode,
        reason: impl Into<std::borrow::Cow<'static, str>>,
    ) -> Self {
        HttpError::new(status, reason).into()
    }
}

impl From<HttpError> for CacheResponse {
    fn from(refusal: HttpError) -> Self {
        Self { response: refusal.into_response(), tier: Tier::Shoal, basis: Basis::Passing }
    }
}

impl Basis<Stamp> {
    pub(super) fn of(record: &super::Record) -> Self {
        Self::Entry { requested: record.requested, tags: record.facts.tags.clone() }
    }
}

impl<T> Basis<T> {
    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Basis<U> {
        match self {
            Self::Entry { requested, tags } => Basis::Entry { requested: convert(requested), tags },
            Self::Unshareable => Basis::Unshareable,
            Self::Passing => Basis::Passing,
        }
    }
}
