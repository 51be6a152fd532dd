//! A fresh entry in memory or in the page cache. Finding one never waits, and takes no lock that
//! all keys share.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, Method, Response, StatusCode, header};
use shoal_policy::{
    Stamp,
    cache::{Usable, Validity},
};
use shoal_storage::{BodyReader, Entry, Object};

use super::{
    Basis, CacheName, CacheRequest, CacheResponse, Outcome, Record,
    held::{self, matches},
    mirror, reply,
};
use crate::{
    body::Body,
    codec::{Field, Fields},
    metrics::Tier,
    node::Node,
};

pub(crate) enum Hit {
    Verbatim(Verbatim),
    Tailored(CacheResponse),
}

/// A response that goes out just as it is stored, as most do. Its fields stay packed.
pub(crate) struct Verbatim {
    object: Arc<Object<Record>>,
    /// The place of its entry in the object.
    place: usize,
    age: u64,
    pub(crate) tier: Tier,
}

pub(crate) fn try_hit(node: &'static Node, ask: &CacheRequest) -> Option<Hit> {
    let (object, tier) = (node.store.in_memory(&ask.key).map(|it| (it, Tier::Memory)))
        .or_else(|| node.store.load_if_ready(&ask.key).map(|it| (it, Tier::Disk)))
        .or_else(|| node.cache.local.get(ask).map(|it| (it, Tier::Local)))?;
    Hit::on(node, ask, object, tier)
}

impl Hit {
    fn on(
        node: &'static Node,
        ask: &CacheRequest,
        object: Arc<Object<Record>>,
        tier: Tier,
    ) -> Option<Self> {
        let (place, entry) = fresh(node, ask, &object)?;
        let (record, bytes) = (&entry.meta, entry.body.bytes()?);
        node.store.touch(&object);
        if tier != Tier::Local {
            node.duplicator.after_hit(ask, entry.variant, record);
        }
        if record.is_plain && takes_it_as_it_is(ask) {
            let age = record.age(ask.arrived).as_secs();
            return Some(Self::Verbatim(Verbatim { object, place, age, tier }));
        }
        let mut response = reply::from_bytes(ask, record, bytes, ask.arrived);
        node.signature.sign(response.headers_mut(), Outcome::Hit);
        Some(Self::Tailored(CacheResponse { response, tier, basis: Basis::of(record) }))
    }

    pub(crate) fn into_answer(self, node: &Node) -> CacheResponse {
        match self {
            Self::Verbatim(hit) => hit.into_answer(node),
            Self::Tailored(answer) => answer,
        }
    }
}

impl Verbatim {
    pub(crate) fn status(&self) -> StatusCode {
        self.entry().meta.status
    }

    pub(crate) fn body(&self) -> &Bytes {
        static EMPTY: Bytes = Bytes::new();
        self.entry().body.bytes().unwrap_or(&EMPTY)
    }

    /// The body as a file, if it is large and hot, and can be sent without waiting for the disk.
    pub(crate) fn file(&self, node: &'static Node) -> Option<BodyReader> {
        mirror::file_of(node, self.object.key, self.entry(), self.body())
    }

    pub(crate) fn basis(&self) -> Basis<Stamp> {
        Basis::of(&self.entry().meta)
    }

    /// The stored fields as `render` writes them, which it does only once.
    pub(crate) fn lines(&self, render: impl FnOnce(&Fields) -> Vec<u8>) -> &[u8] {
        let record = &self.entry().meta;
        record.lines.get_or_init(|| render(&record.facts.fields).into())
    }

    /// Shows the fields that this hit adds to the stored ones, but for the length.
    pub(crate) fn with_added<T>(&self, by: &CacheName, show: impl FnOnce([Field; 2]) -> T) -> T {
        let mut digits = itoa::Buffer::new();
        show([(b"age", digits.format(self.age).as_bytes()), (b"cache-status", by.hit())])
    }

    pub(crate) fn fields(&self, by: &CacheName) -> Fields {
        self.with_added(by, |added| self.entry().meta.facts.fields.with(&added))
    }

    pub(crate) fn into_answer(self, node: &Node) -> CacheResponse {
        let record = &self.entry().meta;
        let mut response = Response::new(Body::Whole(self.body().clone()));
        (*response.status_mut(), *response.headers_mut()) = (record.status, record.headers.clone());
        response.headers_mut().insert(header::AGE, self.age.into());
        node.signature.sign(response.headers_mut(), Outcome::Hit);
        CacheResponse { response, tier: self.tier, basis: self.basis() }
    }

    fn entry(&self) -> &Entry<Record> {
        &self.object.entries[self.place]
    }
}

fn fresh<'a>(
    node: &Node,
    ask: &CacheRequest,
    object: &'a Object<Record>,
) -> Option<(usize, &'a Entry<Record>)> {
    let entries = object.entries.iter().enumerate();
    let matching = entries.filter(|(_, entry)| matches(ask, &entry.meta, entry.variant));
    let found = matching.max_by_key(|(_, entry)| entry.meta.cleared)?;
    let record = &found.1.meta;
    let (usable, state) = held::as_answer(node, ask, record, ask.arrived)?;
    let is_fresh =
        usable == Usable::Yes && state.validity == Validity::Live && state.staleness().is_none();
    let needs_audit = ask.terms.storage.has_digest && !record.is_verified();
    // What is arriving may replace it, and may have been served already.
    let has_rival = node.cache.downloads.has_arriving(&ask.key);
    (is_fresh && !needs_audit && !has_rival).then_some(found)
}

fn takes_it_as_it_is(ask: &CacheRequest) -> bool {
    let narrows = |name: &HeaderName| {
        matches!(*name, header::RANGE | header::IF_NONE_MATCH | header::IF_MODIFIED_SINCE)
    };
    ask.method == Method::GET
        && ask.terms.rewrite_links.is_none()
        && !ask.headers.keys().any(narrows)
}
