//! What the store holds.

use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering},
};

use bytes::Bytes;

use crate::{BodyFile, Key, VariantId};

/// Entries per object. One more pushes out the oldest.
pub const MAX_VARIANTS: usize = 16;

/// The caller's description of an entry: headers, tags, times.
pub trait Meta: Send + Sync + Sized + 'static {
    fn encode(&self) -> Bytes;

    fn decode(bytes: Bytes) -> Option<Self>;

    /// Roughly the memory that the value takes.
    fn weight(&self) -> usize;

    /// When the request that vouches for the entry began. An entry never replaces a later one.
    fn requested_at(&self) -> impl Ord;
}

#[derive(Clone, Debug)]
pub enum Body {
    /// A whole body of at most one chunk.
    Bytes(Bytes),
    /// A larger body. It may have gaps.
    File(Arc<BodyFile>),
}

impl Body {
    /// `None` only while a file of unknown length is being written.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Bytes(bytes) => Some(bytes.len() as u64),
            Self::File(file) => file.length(),
        }
    }

    pub fn bytes(&self) -> Option<&Bytes> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            Self::File(_) => None,
        }
    }

    pub fn is_whole(&self) -> bool {
        match self {
            Self::Bytes(_) => true,
            Self::File(file) => file.is_whole(),
        }
    }

    /// Whether the body was evicted or found damaged since it was looked up.
    pub fn is_gone(&self) -> bool {
        matches!(self, Self::File(file) if file.is_gone())
    }
}

#[derive(Debug)]
pub struct Entry<M> {
    pub variant: VariantId,
    pub meta: Arc<M>,
    pub body: Body,
}

impl<M> Clone for Entry<M> {
    fn clone(&self) -> Self {
        Self { variant: self.variant, meta: self.meta.clone(), body: self.body.clone() }
    }
}

/// The variants stored under one key, newest first. Never changed: a write makes a new one.
#[derive(Debug)]
pub struct Object<M> {
    pub key: Key,
    pub entries: Vec<Entry<M>>,
    /// Uses that the evictor has not been told of yet.
    uses: AtomicU32,
    /// Fixed, although a body file may grow: the memory tier must get back what it was charged.
    pub(crate) weight: u64,
}

impl<M: Meta> Object<M> {
    pub fn new(key: Key, entries: Vec<Entry<M>>) -> Self {
        Self { key, weight: Self::weigh(&entries), entries, uses: AtomicU32::new(0) }
    }

    /// `entry`, followed by the other variants of `earlier`.
    pub fn updated(key: Key, earlier: Option<&Self>, entry: Entry<M>) -> Self {
        let variant = entry.variant;
        let others = earlier.iter().flat_map(|o| &o.entries).filter(|e| e.variant != variant);
        Self::new(key, std::iter::once(entry).chain(others.cloned()).take(MAX_VARIANTS).collect())
    }

    pub fn variant(&self, variant: VariantId) -> Option<&Entry<M>> {
        self.entries.iter().find(|entry| entry.variant == variant)
    }

    fn weigh(entries: &[Entry<M>]) -> u64 {
        let entries = entries.iter().map(|entry| {
            let body = match &entry.body {
                Body::Bytes(bytes) => bytes.len(),
                Body::File(file) => file.weight(),
            };
            size_of::<Entry<M>>() + entry.meta.weight() + body
        });
        // The constant stands for the cache's slot and the allocator's rounding.
        (size_of::<Self>() + 192 + entries.sum::<usize>()) as u64
    }

    /// Counts a use, and says whether it is the first since [`Self::take_uses`].
    pub(crate) fn count_use(&self) -> bool {
        self.uses.fetch_add(1, Ordering::Relaxed) == 0
    }

    pub(crate) fn take_uses(&self) -> u32 {
        self.uses.swap(0, Ordering::Relaxed)
    }
}
