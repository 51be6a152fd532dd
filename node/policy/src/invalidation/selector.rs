//! What a mark applies to.

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

/// A longer prefix is cut to this, and so selects more.
pub(super) const MAX_PREFIX: usize = 1023;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Selector {
    /// Every variant, chunk and query result of one request target.
    Url {
        site: String,
        target: String,
    },
    Tag {
        site: String,
        tag: String,
    },
    /// Every request target that starts with these bytes.
    Prefix {
        site: String,
        prefix: String,
    },
    All,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub enum Strength {
    /// Matching entries become stale. They may be revalidated, or used as their terms allow.
    Soft,
    /// Matching entries are never used again.
    Hard,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Mark {
    pub selector: Selector,
    pub strength: Strength,
}

/// A selector's hash. Two selectors that collide invalidate too much, never too little.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Fingerprint(pub u64);

#[derive(Clone, Copy)]
enum Kind {
    Url,
    Tag,
    Prefix,
}

impl Fingerprint {
    pub(super) const ALL: Self = Self(0);

    pub fn of_tag(site: &str, tag: &str) -> Self {
        Self::new(Kind::Tag, site, tag.as_bytes())
    }

    pub(super) fn of_prefix(site: &str, prefix: &[u8]) -> Self {
        Self::new(Kind::Prefix, site, prefix)
    }

    fn new(kind: Kind, site: &str, text: &[u8]) -> Self {
        Self(xxh3_64_with_seed(text, xxh3_64(site.as_bytes()).wrapping_add(kind as u64)))
    }
}

impl Selector {
    pub fn fingerprint(&self) -> Fingerprint {
        match self {
            Self::Url { site, target } => Fingerprint::new(Kind::Url, site, target.as_bytes()),
            Self::Tag { site, tag } => Fingerprint::of_tag(site, tag),
            Self::Prefix { site, prefix } => {
                Fingerprint::of_prefix(site, &prefix.as_bytes()[..prefix.len().min(MAX_PREFIX)])
            }
            Self::All => Fingerprint::ALL,
        }
    }

    pub(super) fn prefix_length(&self) -> Option<usize> {
        match self {
            Self::Prefix { prefix, .. } => Some(prefix.len().min(MAX_PREFIX)),
            _ => None,
        }
    }

    /// Roughly the memory that a mark with this selector takes.
    pub(super) fn weight(&self) -> usize {
        match self {
            Self::Url { site, target: text }
            | Self::Tag { site, tag: text }
            | Self::Prefix { site, prefix: text } => 128 + site.len() + text.len(),
            Self::All => 128,
        }
    }
}

/// An entry as selectors see it.
#[derive(Clone, Copy, Debug)]
pub struct Subject<'a> {
    pub site: &'a str,
    pub target: &'a str,
    pub tags: &'a [Fingerprint],
}

impl Subject<'_> {
    /// The selectors that match it, prefixes apart.
    pub(super) fn fingerprints(&self) -> impl Iterator<Item = Fingerprint> {
        let url = Fingerprint::new(Kind::Url, self.site, self.target.as_bytes());
        [Fingerprint::ALL, url].into_iter().chain(self.tags.iter().copied())
    }
}
