//! A read that the cache may answer.

use bytes::Bytes;
use http::{HeaderMap, Method, header};
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    cache::{RangeRequest, RequestDirectives, Requester, Vary, fields, normalise_accept_encoding},
    crowd::ClientId,
    invalidation::{Bar, OwnWrites},
};
use shoal_storage::{Key, VariantId};

use super::{own_fields::HEAD_ONLY, peer::VariantSelector, record::Record};
use crate::{
    base::codec::Fields,
    message::interim::InterimSender,
    site::{PathRules, SiteRef},
};

#[derive(Clone)]
pub(crate) struct CacheRequest {
    pub(crate) site: SiteRef,
    pub(crate) rules: PathRules,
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
    /// Peers that did not answer on the way here.
    pub(crate) silent_peers: Vec<NodeId>,
    pub(crate) audience: Audience,
    /// Only on the entry node, for a client that can follow one.
    pub(crate) redirect: Option<Redirect>,
    /// For the informational responses to a fetch that this request leads.
    pub(crate) interim: InterimSender,
}

/// Who a request is for, as far as crowds are concerned.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Audience {
    /// The cluster itself, or a transfer that is being resumed.
    #[default]
    Nobody,
    Client {
        id: ClientId,
        /// The size above which it may be redirected.
        redirect_above: Option<u64>,
    },
    /// A client that was sent to this node.
    Referred,
}

/// What it takes to redirect one request to another node.
#[derive(Clone)]
pub(crate) struct Redirect {
    /// As the client sent it, with the field that marks it as redirected.
    pub(crate) target: String,
    pub(crate) needs_tls: bool,
}

impl CacheRequest {
    /// A plain `GET`.
    pub(crate) fn new(
        site: SiteRef,
        rules: PathRules,
        key: Key,
        target: String,
        headers: HeaderMap,
        arrived: Stamp,
    ) -> Self {
        Self {
            site,
            rules,
            key,
            target,
            method: Method::GET,
            directives: RequestDirectives::parse(&headers),
            headers,
            query: Bytes::new(),
            arrived,
            own_writes: OwnWrites::default(),
            bar: Bar::default(),
            silent_peers: Vec::new(),
            audience: Audience::Nobody,
            redirect: None,
            interim: InterimSender::default(),
        }
    }

    /// What about the client might make a response personal.
    pub(crate) fn requester(&self) -> Requester {
        Requester {
            authorized: self.headers.contains_key(header::AUTHORIZATION),
            has_cookies: self.has_cookies(),
        }
    }

    pub(crate) fn has_cookies(&self) -> bool {
        self.headers.contains_key(header::COOKIE)
    }

    /// Whether the response to it tells what any other client would get.
    pub(crate) fn is_anonymous(&self) -> bool {
        self.requester() == Requester::default() && !self.directives.no_store
    }

    pub(crate) fn is_get_or_head(&self) -> bool {
        self.method == Method::GET || self.method == Method::HEAD
    }

    pub(crate) fn variant(&self, vary: &Vary) -> VariantId {
        VariantId(vary.variant(&self.headers).0)
    }

    pub(crate) fn range(&self) -> Option<RangeRequest> {
        RangeRequest::parse(&self.headers).filter(|_| self.method == Method::GET)
    }

    /// Whether an entry is for requests like this one (RFC 9111 §3.5, §4.1).
    pub(crate) fn selects(&self, record: &Record, variant: VariantId) -> bool {
        record.suits(variant, &self.headers, self.method == Method::HEAD, &self.rules)
            && (record.meta.freshness.public || !self.headers.contains_key(header::AUTHORIZATION))
    }

    /// Asks a peer for an entry that [`Self::selects`].
    pub(crate) fn selector(&self) -> VariantSelector {
        let mut fields = Fields::pack(&self.headers);
        if self.method == Method::HEAD {
            fields = fields.with(&[(HEAD_ONLY.as_ref(), b"")]);
        }
        VariantSelector::For(fields)
    }

    /// The fields with which to fetch the whole response, on behalf of all clients.
    pub(crate) fn shared_headers(&self) -> HeaderMap {
        let mut headers = self.headers.clone();
        fields::remove_where(&mut headers, |name| {
            matches!(name, "range" | "if-range" | "if-none-match" | "if-modified-since")
        });
        normalise_accept_encoding(&mut headers);
        headers
    }
}
