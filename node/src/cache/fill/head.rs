//! A fill for a `HEAD`, which fetches no body.
//!
//! Its answer confirms or refutes what is stored (RFC 9111 §4.3.5). If nothing is left to describe
//! the object, the answer is stored itself, as a variant that only a `HEAD` selects.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use shoal_policy::cache::NotStored;
use shoal_storage::Entry;

use super::{Fetched, Fill, decisions::head_confirms, outcome::Filled};
use crate::{
    cache::variant::CachedVariant,
    model::{DigestCheck, Record, own_fields},
    origin::OriginError,
};

impl Fill {
    pub(super) async fn head(&self, stale: Option<CachedVariant>) -> Result<Filled, OriginError> {
        let mut fetched = self.fetch(self.request.shared_headers(), None).await?;
        if let Some(old) = stale.as_ref().filter(|old| self.is_confirmed(old, &fetched)) {
            return Ok(self.refresh(old, fetched).await);
        }
        own_fields::mark_head_only(fetched.response.headers_mut());
        let record = self.admit(&mut fetched, stale.as_ref()).await;
        own_fields::take_head_only(fetched.response.headers_mut());
        let is_worth_keeping = |record: &Record| record.is_head_only && record.kind.may_replace();
        let Some(record) = record.ok().filter(is_worth_keeping) else {
            return self.pass_on(stale, fetched, NotStored::Head).await;
        };
        if let Some(old) = stale {
            // Or requests that arrive now would take this fill's own mark for a reason to ask again.
            self.lock.iter().for_each(|lock| lock.note_request(record.requested));
            self.dispose_of(&old, &fetched, NotStored::Head).await;
        }

        let request = &self.request;
        let entry = Entry {
            variant: record.variant_for(&request.headers),
            meta: Arc::new(record),
            body: shoal_storage::Body::Bytes(Bytes::new()),
        };
        let cached = CachedVariant::stored(request.key, &entry);
        if let Some(proof) = DigestCheck::of(self.cache.settings, &entry.meta).passed() {
            self.cache.put(request.key, entry, proof).await;
        }
        Ok(Filled::shared(cached, fetched.response.status(), fetched.response.headers()))
    }

    fn is_confirmed(&self, old: &CachedVariant, fetched: &Fetched) -> bool {
        let response = &fetched.response;
        let is_described = response.status() == old.record.status
            && head_confirms(&old.record.headers, old.stated_length(), response.headers());
        // With no validator, an equal length is too little proof to bring back what was invalidated.
        is_described
            && (self.make_conditional(&mut HeaderMap::new(), old)
                || (self.may_share(old) && self.cache.invalidator.is_live(&old.record)))
    }
}
