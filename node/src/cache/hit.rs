//! A fresh entry in memory or in the page cache, or a small range of one.
//!
//! Finding one never waits, and takes no lock that all keys share.

use std::sync::Arc;

use bytes::Bytes;
use http::{HeaderName, Method, Response, StatusCode, header};
use shoal_policy::{
    Stamp,
    cache::{Usable, Validity},
};
use shoal_storage::{BodyReader, Entry, Object};

use super::{Cache, reply::response_from_bytes};
use crate::{
    base::{
        codec::{Field, Fields},
        metrics::Tier,
    },
    message::{
        body::Body,
        cache_status::{CacheName, Outcome},
        file_body::FileReader,
    },
    model::{Basis, CacheRequest, CacheResponse, Record},
};

pub(crate) enum Hit {
    Verbatim(Verbatim),
    /// A 304, a range, or a response whose fields must be changed.
    Tailored(CacheResponse),
}

/// A response that goes out just as it is stored, as most do. Its fields stay packed.
pub(crate) struct Verbatim {
    object: Arc<Object<Record>>,
    /// The index of its entry in the object.
    index: usize,
    age: u64,
    pub(crate) tier: Tier,
}

impl Cache {
    /// `None` is not yet a miss: [`Self::get`] may find the entry where it has to wait for it.
    pub(crate) fn try_hit(&self, request: &CacheRequest) -> Option<Hit> {
        let store = &self.disks.of(&request.key).store;
        let (object, tier) = if let Some(object) = store.in_memory(&request.key) {
            (object, Tier::Memory)
        } else if let Some(object) = store.load_if_ready(&request.key) {
            (object, Tier::Disk)
        } else {
            (self.local.get(request)?, Tier::Local)
        };
        let (index, entry) = self.fresh_entry(request, &object)?;
        let record = &entry.meta;
        let from_file = match &entry.body {
            shoal_storage::Body::Bytes(_) => None,
            shoal_storage::Body::File(_) if wants_whole_response(request) => return None,
            shoal_storage::Body::File(file) => Some(self.response_if_ready(request, record, file)?),
        };
        store.touch(&object);
        if tier != Tier::Local {
            self.offer_after_hit(request, entry.variant, record);
        }

        if record.is_plain && wants_whole_response(request) {
            let age = record.age(request.arrived).as_secs();
            return Some(Hit::Verbatim(Verbatim { object, index, age, tier }));
        }
        let (message, tier) = match from_file {
            Some(message) => (message, Tier::Disk),
            None => {
                (response_from_bytes(request, record, entry.body.bytes()?, request.arrived), tier)
            }
        };
        Some(Hit::Tailored(CacheResponse {
            message,
            outcome: Outcome::Hit,
            tier,
            basis: Basis::of(record),
        }))
    }

    /// The hit's body as a file, if it is large and hot, and can be sent without waiting for the disk.
    pub(crate) fn file_of(&'static self, hit: &Verbatim) -> Option<BodyReader> {
        self.hot_file(hit.object.key, hit.entry(), hit.body())
    }

    /// The hit with that file as its body, if there is one.
    pub(crate) fn response_for_socket(&'static self, hit: Verbatim) -> CacheResponse {
        let threads = self.disks.of(&hit.object.key).threads;
        let whole = 0..hit.body().len() as u64;
        let file = self.file_of(&hit);
        let mut response = hit.into_response();
        if let Some(reader) = file {
            *response.message.body_mut() = FileReader { reader, threads }.into_ready_body(whole);
        }
        response
    }

    fn fresh_entry<'a>(
        &self,
        request: &CacheRequest,
        object: &'a Object<Record>,
    ) -> Option<(usize, &'a Entry<Record>)> {
        let entries = object.entries.iter().enumerate();
        let matching = entries.filter(|(_, entry)| request.selects(&entry.meta, entry.variant));
        let (index, entry) = matching.max_by_key(|(_, entry)| entry.meta.cleared)?;
        let (usable, state) = self.usable_for(request, &entry.meta, request.arrived)?;
        let is_fresh = usable == Usable::Yes
            && state.validity == Validity::Live
            && state.staleness().is_none();
        let needs_audit = request.rules.storage.has_digest
            && !entry.meta.is_verified()
            && !entry.meta.is_head_only;
        // A client may already have been sent the successor, and must not get the older body next.
        let has_successor = self.downloads.has_arriving(&request.key);
        (is_fresh && !needs_audit && !has_successor).then_some((index, entry))
    }
}

impl Hit {
    pub(crate) fn into_response(self) -> CacheResponse {
        match self {
            Self::Verbatim(hit) => hit.into_response(),
            Self::Tailored(response) => response,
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

    pub(crate) fn basis(&self) -> Basis<Stamp> {
        Basis::of(&self.entry().meta)
    }

    /// The stored fields as `render` writes them, which it does only once.
    pub(crate) fn lines(&self, render: impl FnOnce(&Fields) -> Vec<u8>) -> &[u8] {
        let record = &self.entry().meta;
        record.lines.get_or_init(|| render(&record.meta.fields).into())
    }

    /// Shows the fields that a hit on the node `name` adds to the stored ones, but for the length.
    pub(crate) fn with_added<T>(&self, name: &CacheName, show: impl FnOnce([Field; 2]) -> T) -> T {
        let mut digits = itoa::Buffer::new();
        show([
            (b"age", digits.format(self.age).as_bytes()),
            (b"cache-status", name.hit().as_bytes()),
        ])
    }

    /// The stored fields and the added ones.
    pub(crate) fn fields(&self, name: &CacheName) -> Fields {
        self.with_added(name, |added| self.entry().meta.meta.fields.with(&added))
    }

    pub(crate) fn into_response(self) -> CacheResponse {
        let record = &self.entry().meta;
        let mut message = Response::new(Body::Whole(self.body().clone()));
        *message.status_mut() = record.status;
        *message.headers_mut() = record.headers.clone();
        message.headers_mut().insert(header::AGE, self.age.into());
        CacheResponse { message, outcome: Outcome::Hit, tier: self.tier, basis: self.basis() }
    }

    fn entry(&self) -> &Entry<Record> {
        &self.object.entries[self.index]
    }
}

fn wants_whole_response(request: &CacheRequest) -> bool {
    let narrows = |name: &HeaderName| {
        matches!(*name, header::RANGE | header::IF_NONE_MATCH | header::IF_MODIFIED_SINCE)
    };
    request.method == Method::GET && !request.headers.keys().any(narrows)
}
