//! Asking a peer what it holds. A look never causes a fetch.

use std::ops::Range;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use shoal_storage::VariantId;

use super::read::Relays;
use crate::{
    base::codec::{Appended, Fields},
    model::record::{Admission, WireRecord},
};

/// A body up to this size travels with its description.
pub(crate) const MAX_INLINE: u64 = 64 << 10;

/// Which of an object's entries a peer asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum VariantSelector {
    /// The one for a request with these fields.
    For(Fields),
    Variant(VariantId),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct LookOptions {
    /// The caller can be given an entry that must be revalidated before it is used.
    pub(crate) takes_doubtful: bool,
}

/// One entry, as its holder describes it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct EntryDescription {
    pub(crate) variant: VariantId,
    pub(crate) record: WireRecord,
    pub(crate) body: DescribedBody,
    /// The holder's member of `Cache-Status`.
    pub(crate) credit: String,
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    pub(crate) notes: Appended<DescriptionNotes>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct DescriptionNotes {
    pub(crate) admission: Option<Admission>,
    /// The holder doubts it, or has it softly purged.
    pub(crate) needs_validation: bool,
    pub(crate) relays: Relays,
}

#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum DescribedBody {
    Inline(Bytes),
    /// To be read from the peer. It has all of it, unless `parts` are named.
    Held {
        length: Option<u64>,
        parts: Option<Vec<Range<u64>>>,
    },
}
