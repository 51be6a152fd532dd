//! A fill for a `HEAD`, which fetches no body.
//!
//! Its answer confirms or refutes what is stored (RFC 9111 §4.3.5). If there is no body, or only that
//! of another version, the answer is stored itself, as a variant that only a `HEAD` selects.

use std::sync::Arc;

use bytes::Bytes;
use http::HeaderMap;
use shoal_policy::cache::{NotStored, ReplyKind, describes_same, head_can_be_package};
use shoal_storage::Entry;

use super::{Fetched, Fill, decisions::head_confirms, outcome::Filled};
use crate::{
    cache::variant::CachedVariant,
    message::url::path_of,
    model::{DigestCheck, Record, own_fields},
    origin::OriginError,
};

impl Fill {
    pub(super) async fn head(&self, stale: Option<CachedVariant>) -> Result<Filled, OriginError> {
        let mut fetched = self.fetch(self.request.shared_headers(), None).await?;
        if let Some(old) = stale.as_ref().filter(|old| self.is_confirmed(old, &fetched)) {
            return Ok(self.refresh(old, fetched).await);
        }
        // A body that may still be right is worth more than this answer, which would hide it.
        if stale.as_ref().is_some_and(|old| !old.record.is_head_only && !is_refuted(old, &fetched))
        {
            return self.pass_on(stale, fetched, NotStored::Head).await;
        }
        own_fields::mark_head_only(fetched.response.headers_mut());
        let record = self.admit(&mut fetched, stale.as_ref()).await;
        own_fields::take_head_only(fetched.response.headers_mut());
        let may_be_notice = self.request.rules.storage.expects_package()
            && fetched.response.status().is_success()
            && !head_can_be_package(path_of(&self.request.target), fetched.response.headers());
        let is_worth_keeping =
            |record: &Record| record.is_head_only && record.kind.may_replace() && !may_be_notice;
        let Some(record) = record.ok().filter(is_worth_keeping) else {
            return self.pass_on(stale, fetched, NotStored::Head).await;
        };
        if let Some(old) = stale {
            // Or requests that arrive now would take this fill's own mark for a reason to ask again.
            self.lock.iter().for_each(|lock| lock.note_request(record.requested));
            if old.record.is_head_only {
                self.dispose_of(&old, &fetched, NotStored::Head).await;
            } else {
                // No copy may stand in any more. A client that has asked for the head, and then for
                // the body, would save the old bytes under the new version's name.
                self.withdraw(&old, record.requested).await;
            }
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

/// Whether the answer names another version than the stored one.
fn is_refuted(old: &CachedVariant, fetched: &Fetched) -> bool {
    let response = &fetched.response;
    let is_new = old.record.kind != ReplyKind::Success
        || !describes_same(&old.record.headers, response.headers());
    response.status().is_success() && is_new
}
