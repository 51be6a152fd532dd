//! Spreading by hand. Every node has all pins, and of two changes to one the later stands.

use std::num::NonZeroU16;

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

/// Lifted pins are remembered in as many places again, so that an absent node cannot bring one back.
const MOST: usize = 512;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pattern {
    pub site: String,
    pub target: String,
    pub is_prefix: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Spread {
    /// So many ranks of the placement order.
    Copies(NonZeroU16),
    /// The nodes with these names, which go to the front of that order.
    Nodes(Vec<String>),
}

/// Part of the data format, as JSON.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pins(Vec<Change>);

/// Sorted, those of one pattern lie together, with the one that stands last.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
struct Change {
    pattern: Pattern,
    version: u64,
    spread: Option<Spread>,
}

impl Pins {
    /// Sets a pin, or lifts it. `wall` is the time in seconds, which orders changes made apart.
    pub fn set(
        &mut self,
        pattern: Pattern,
        spread: Option<Spread>,
        wall: u64,
    ) -> Result<(), String> {
        if spread.is_some() && self.all().filter(|(other, _)| **other != pattern).count() >= MOST {
            return Err(format!("there are {MOST} pins already; pin a prefix, or unpin some"));
        }
        let next = self.0.iter().map(|change| change.version.saturating_add(1)).max();
        self.merge(Self(vec![Change { pattern, version: next.unwrap_or(0).max(wall), spread }]));
        Ok(())
    }

    pub fn merge(&mut self, other: Self) {
        self.0.extend(other.0);
        self.0.sort_unstable_by(|a, b| b.cmp(a));
        self.0.dedup_by(|a, b| a.pattern == b.pattern);
        self.0.sort_by_key(|change| (change.spread.is_none(), std::cmp::Reverse(change.version)));
        self.0.truncate(2 * MOST);
        self.0.sort_unstable();
    }

    pub fn all(&self) -> impl Iterator<Item = (&Pattern, &Spread)> {
        self.0.iter().filter_map(|change| Some((&change.pattern, change.spread.as_ref()?)))
    }

    /// The pin of the URL itself, or else that of its longest prefix.
    pub fn find(&self, site: &str, target: &str) -> Option<&Spread> {
        let matching = self.all().filter(|(pattern, _)| {
            pattern.site == site
                && if pattern.is_prefix {
                    target.starts_with(&pattern.target)
                } else {
                    target == pattern.target
                }
        });
        matching
            .max_by_key(|(pattern, _)| (!pattern.is_prefix, pattern.target.len()))
            .map(|pin| pin.1)
    }

    /// Equal for equal sets of pins.
    pub fn digest(&self) -> u64 {
        xxh3_64(format!("{:?}", self.0).as_bytes())
    }
}
