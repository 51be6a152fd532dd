//! Finding what this node holds for a request, and judging whether it may be used.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use shoal_policy::{
    Stamp,
    cache::{EntryState, Failure, Purpose, Reader, Usable, Validity, Variant, reuse},
    invalidation::Verdict,
};
use shoal_storage::{BodyFile, Entry, Key, Object, VariantId};

use super::{CacheRequest, Download, ForwardReason, Record};
use crate::{disk_threads::is_hung, node::Node, peer::Relays, site::PathRules};

/// One variant of an object.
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

/// An entry that is not dead, and the terms on which it may answer one request.
#[derive(Clone)]
pub(super) struct Candidate {
    pub(super) held: CachedVariant,
    pub(super) usable: Usable,
    state: EntryState,
}

/// All the variants of a key on this node.
pub(crate) struct Lookup {
    arriving: Vec<CachedVariant>,
    pub(crate) stored: Option<Arc<Object<Record>>>,
    pub(super) read_from_disk: bool,
}

impl CachedVariant {
    pub(crate) fn stored(key: Key, entry: &Entry<Record>) -> Self {
        let content = match &entry.body {
            shoal_storage::Body::Bytes(bytes) => Content::Bytes(bytes.clone()),
            shoal_storage::Body::File(file) => Content::File(file.clone()),
        };
        Self { key, variant: entry.variant, record: entry.meta.clone(), content }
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
        let Some((file, length)) = file.and_then(|f| Some((f.clone(), f.length()?))) else {
            return Some(Vec::new());
        };
        let (mut parts, mut at) = (Vec::new(), 0);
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

    /// Whether it cannot be read, for good or for now.
    fn is_lost(&self) -> bool {
        match self {
            Self::Bytes(_) => false,
            Self::File(file) => file.is_gone() || is_hung(),
            Self::Arriving(download) => {
                download.is_spoilt() || (is_hung() && download.file().is_some())
            }
        }
    }
}

impl Lookup {
    pub(crate) async fn of(node: &'static Node, key: Key) -> Self {
        // In this order: a download is stored before it stops being listed as arriving.
        let arriving = node.cache.downloads.arriving(&key);
        let mut stored = node.store.in_memory(&key);
        let read_from_disk = stored.is_none() && node.store.may_hold(&key);
        if read_from_disk {
            stored = node.cache.loader.load(node, key).await;
            node.invalidator.notice_repairs(node);
        }
        if let Some(object) = stored {
            stored = node.cache.auditor.checked(node, object).await;
        }
        Self { arriving, stored, read_from_disk }
    }

    /// Of two with the same time of request, the one that is arriving comes last.
    pub(crate) fn all(&self) -> impl Iterator<Item = CachedVariant> {
        let stored = self
            .stored
            .iter()
            .flat_map(|o| o.entries.iter().map(|e| CachedVariant::stored(o.key, e)));
        stored.chain(self.arriving.iter().cloned()).filter(|held| !held.content.is_lost())
    }

    /// The newest variant that matches, or the reason for a miss.
    pub(super) fn best(&self, node: &Node, ask: &CacheRequest) -> Result<Candidate, ForwardReason> {
        let matching = self.all().filter(|held| matches(ask, &held.record, held.variant));
        match matching.max_by_key(|held| held.record.cleared) {
            Some(held) => Candidate::judge(node, ask, held).ok_or(ForwardReason::UriMiss),
            None if self.all().next().is_some() => Err(ForwardReason::VaryMiss),
            None => Err(ForwardReason::UriMiss),
        }
    }
}

/// Whether the entry is for requests like this one (RFC 9111 §3.5, §4.1).
pub(super) fn matches(ask: &CacheRequest, record: &Record, variant: VariantId) -> bool {
    record.vary.selects(Variant(variant.0), &ask.headers)
        && (record.facts.freshness.public || !ask.headers.contains_key(http::header::AUTHORIZATION))
}

/// All that the decision on reuse needs to know. `None` if today's rules would not keep the entry.
fn state_of(
    record: &Record,
    terms: &PathRules,
    verdict: Verdict,
    now: Stamp,
) -> Option<EntryState> {
    let validity = match verdict {
        Verdict::Live => Validity::Live,
        Verdict::Stale(purged) => Validity::ExpiredAt(record.age(purged)),
        Verdict::Doubtful => Validity::Doubtful,
        Verdict::Dead => Validity::Dead,
    };
    Some(EntryState {
        ruling: record.ruling(terms)?,
        kind: record.kind,
        age: record.age(now),
        validity,
    })
}

fn reader<'a>(ask: &'a CacheRequest, record: &Record) -> Reader<'a> {
    Reader {
        has_cookies: ask.has_cookies(),
        directives: &ask.directives,
        has_waited_for_it: record.requested > ask.arrived,
    }
}

/// How an entry may answer `ask`, if at all.
pub(super) fn as_answer(
    node: &Node,
    ask: &CacheRequest,
    record: &Record,
    now: Stamp,
) -> Option<(Usable, EntryState)> {
    let state = state_of(record, &ask.terms, node.invalidator.verdict_for(ask, record, now), now)?;
    Some((reuse(&state, Purpose::Answer(reader(ask, record)))?, state))
}

/// How an entry may be passed to a peer, if at all.
pub(super) fn as_copy(node: &Node, record: &Record) -> Option<Usable> {
    let verdict = node.invalidator.verdict(node, record);
    reuse(&state_of(record, &node.rules_of(record)?, verdict, node.clock.now())?, Purpose::Copy)
}

impl Candidate {
    pub(super) fn judge(node: &Node, ask: &CacheRequest, held: CachedVariant) -> Option<Self> {
        let (usable, state) = as_answer(node, ask, &held.record, node.clock.now())?;
        Some(Self { held, usable, state })
    }

    pub(super) fn can_answer(&self) -> bool {
        matches!(self.usable, Usable::Yes | Usable::WhileRevalidating)
    }

    pub(super) fn is_doubtful(&self) -> bool {
        self.state.validity == Validity::Doubtful
    }

    /// If not, the entry may be personal, and each request must get the origin's word itself.
    pub(super) fn may_collapse(&self, ask: &CacheRequest) -> bool {
        self.state.may_collapse(ask.has_cookies())
    }

    /// Whether it may stand in for an origin that has failed.
    pub(super) fn covers(&self, failure: Failure, ask: &CacheRequest, now: Stamp) -> bool {
        let purpose = Purpose::StandIn(reader(ask, &self.held.record), failure);
        reuse(&self.state_at(now), purpose) == Some(Usable::Yes)
    }

    /// The whole seconds by which it is past its lifetime.
    pub(super) fn staleness(&self, now: Stamp) -> Option<u64> {
        self.state_at(now).staleness().map(|staleness| staleness.as_secs())
    }

    fn state_at(&self, now: Stamp) -> EntryState {
        EntryState { age: self.held.record.age(now), ..self.state }
    }
}
