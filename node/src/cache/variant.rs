//! One variant of an object on this node, and where its body is: in memory, in a file, or arriving.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use shoal_policy::cache::fields;
use shoal_storage::{BodyFile, Entry, Key, VariantId};

use super::{disks::Disk, download::Download};
use crate::model::{Record, Relays};

#[derive(Clone)]
pub(crate) struct CachedVariant {
    pub(crate) key: Key,
    pub(crate) variant: VariantId,
    pub(crate) record: Arc<Record>,
    pub(crate) content: Content,
}

#[derive(Clone)]
pub(crate) enum Content {
    Bytes(Bytes),
    /// It may have gaps.
    File(Arc<BodyFile>),
    Arriving(Arc<Download>),
}

impl CachedVariant {
    pub(super) fn stored(key: Key, entry: &Entry<Record>) -> Self {
        let content = match &entry.body {
            shoal_storage::Body::Bytes(bytes) => Content::Bytes(bytes.clone()),
            shoal_storage::Body::File(file) => Content::File(file.clone()),
        };
        Self { key, variant: entry.variant, record: entry.meta.clone(), content }
    }

    /// The length of the origin's body, whether or not this entry has it.
    pub(super) fn stated_length(&self) -> Option<u64> {
        match self.record.is_head_only {
            true => fields::content_length(&self.record.headers),
            false => self.content.length(),
        }
    }
}

impl Content {
    pub(crate) fn length(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::File(file) => file.length(),
            Self::Arriving(download) => download.length(),
        }
    }

    /// The parts that are here or on their way, or `None` if that is all of it.
    pub(crate) fn parts(&self) -> Option<Vec<Range<u64>>> {
        let file = match self {
            Self::Bytes(_) => return None,
            Self::File(file) => Some(file.clone()),
            Self::Arriving(download) if download.will_be_whole() => return None,
            Self::Arriving(download) => download.file(),
        };
        let Some(file) = file else { return Some(Vec::new()) };
        let Some(length) = file.length() else { return Some(Vec::new()) };
        let mut parts = Vec::new();
        let mut at = 0;
        while let Some(gap) = file.first_gap(at..length).filter(|_| at < length) {
            parts.extend((at < gap.start).then_some(at..gap.start));
            at = gap.end;
        }
        parts.extend((at < length).then_some(at..length));
        (!file.is_whole()).then_some(parts)
    }

    /// As [`Self::parts`], with all of a body of known length as one part.
    pub(super) fn present(&self) -> Vec<Range<u64>> {
        self.parts().unwrap_or_else(|| self.length().map(|length| 0..length).into_iter().collect())
    }

    pub(crate) fn relays(&self) -> Relays {
        match self {
            Self::Arriving(download) => download.relays(),
            Self::Bytes(_) | Self::File(_) => Relays::default(),
        }
    }

    pub(super) fn size_here(&self) -> u64 {
        self.present().iter().map(|part| part.end - part.start).sum()
    }

    /// The body as the store would keep it. `None` until one that is arriving is whole on disk.
    pub(super) fn as_stored(&self) -> Option<shoal_storage::Body> {
        Some(match self {
            Self::Bytes(bytes) => shoal_storage::Body::Bytes(bytes.clone()),
            Self::File(file) => shoal_storage::Body::File(file.clone()),
            Self::Arriving(download) => {
                shoal_storage::Body::File(download.file().filter(|file| file.is_whole())?)
            }
        })
    }

    /// Whether it cannot be read, for good or for now.
    pub(super) fn is_lost(&self, disk: &Disk) -> bool {
        match self {
            Self::Bytes(_) => false,
            Self::File(file) => file.is_gone() || disk.is_hung(),
            Self::Arriving(download) => {
                download.has_failed_for_good() || (disk.is_hung() && download.file().is_some())
            }
        }
    }
}
