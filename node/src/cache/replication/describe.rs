//! Describing an entry to a peer that looks for it.

use std::time::Duration;

use http::HeaderMap;
use shoal_policy::{Stamp, cache::Usable};
use shoal_storage::Key;
use tokio::time::timeout;

use crate::{
    base::codec::Appended,
    cache::{
        Cache,
        variant::{CachedVariant, Content},
    },
    message::cache_status::CacheName,
    model::{
        DescribedBody, DescriptionNotes, EntryDescription, LookOptions, MAX_INLINE,
        VariantSelector, own_fields,
    },
};

/// How long a look waits for a range that is arriving.
const PART_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_PARTS: usize = 4096;

impl Cache {
    /// The answer to a peer's look, which arrived at `asked`. Never causes a fetch.
    pub(crate) async fn describe(
        &'static self,
        key: Key,
        wanted: VariantSelector,
        options: LookOptions,
        asked: Stamp,
        name: &CacheName,
    ) -> Option<EntryDescription> {
        let headers = match &wanted {
            VariantSelector::For(fields) => fields.unpack()?,
            VariantSelector::Variant(_) => HeaderMap::new(),
        };
        let is_wanted = |cached: &CachedVariant| match wanted {
            VariantSelector::For(_) => cached.record.rules(self.settings).is_some_and(|rules| {
                let is_head = headers.contains_key(own_fields::HEAD_ONLY);
                cached.record.suits(cached.variant, &headers, is_head, &rules)
            }),
            VariantSelector::Variant(variant) => cached.variant == variant,
        };
        self.invalidator.catch_up().await;
        let cached = self.look_up(key).await.newest(is_wanted)?;
        // Readers get a range just before its last chunk is stored, and only stored chunks are named.
        if let Content::Arriving(download) = &cached.content
            && !download.will_be_whole()
        {
            let _ = timeout(PART_TIMEOUT, download.settled()).await;
        }
        let needs_validation = self.usable_as_copy(&cached.record)? != Usable::Yes;
        if needs_validation && !options.takes_doubtful {
            return None;
        }

        let body = match &cached.content {
            Content::Bytes(bytes) if bytes.len() as u64 <= MAX_INLINE => {
                DescribedBody::Inline(bytes.clone())
            }
            content => {
                let parts =
                    content.parts().map(|parts| parts.into_iter().take(MAX_PARTS).collect());
                DescribedBody::Held { length: content.length(), parts }
            }
        };
        let notes = DescriptionNotes {
            admission: cached.record.admission,
            needs_validation,
            relays: cached.content.relays(),
        };
        Some(EntryDescription {
            variant: cached.variant,
            record: cached.record.export(asked, self.clock),
            body,
            credit: name.hit().to_str().unwrap_or_default().to_owned(),
            notes: Appended(Some(notes)),
        })
    }
}
