//! Taking over an object that a peer holds, and describing one to a peer that wants it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{Stamp, cache::Variant};
use shoal_storage::{Entry, Key, VariantId};

use super::{
    Ask, Content, Download, Handling, Held, Holdings, Origins, Record,
    held::{Candidate, matches},
    record::Portable,
};
use crate::{
    metrics::METRICS,
    node::Node,
    peer::{self, Pace},
};

/// A body up to this size travels with its record.
pub(super) const INLINE: u64 = 64 << 10;
/// Peers that are asked before the origin is.
const MAX_LOOKS: usize = 8;
const MAX_PARTS: usize = 4096;

/// One entry, as a peer describes it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Copy {
    variant: VariantId,
    record: Portable,
    body: CopyBody,
    /// The holder's member of `Cache-Status`.
    credit: String,
}

#[derive(Debug, Serialize, Deserialize)]
enum CopyBody {
    Inline(Bytes),
    /// To be read from the peer. It has all of it, unless `parts` are named.
    Held {
        length: Option<u64>,
        parts: Option<Vec<Range<u64>>>,
    },
}

/// Which of an object's entries a peer asks for.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) enum Wanted {
    /// The one for a request with these fields.
    For(crate::codec::Fields),
    Variant(VariantId),
}

pub(super) struct Found {
    pub(super) candidate: Candidate,
    pub(super) credit: Arc<str>,
}

/// The answer to a peer's look, which arrived at `asked`. Never causes a fetch.
pub(crate) async fn describe(
    node: &'static Node,
    key: Key,
    wanted: Wanted,
    asked: Stamp,
) -> Option<Copy> {
    let holdings = Holdings::of(node, key).await;
    let request = match &wanted {
        Wanted::For(fields) => fields.unpack()?,
        Wanted::Variant(_) => Default::default(),
    };
    let matching = holdings.all().filter(|held| match wanted {
        Wanted::For(_) => held.record.vary.selects(Variant(held.variant.0), &request),
        Wanted::Variant(variant) => held.variant == variant,
    });
    let held = matching.max_by_key(|held| held.record.requested)?;
    node.invalidator.settled(node, &held.record).await;
    if !node.invalidator.is_live(node, &held.record) {
        return None;
    }
    let body = match &held.content {
        Content::Bytes(bytes) if bytes.len() as u64 <= INLINE => CopyBody::Inline(bytes.clone()),
        content => {
            let parts = content.parts().map(|parts| parts.into_iter().take(MAX_PARTS).collect());
            CopyBody::Held { length: content.length(), parts }
        }
    };
    let record = held.record.export(asked, node.clock.steady_since);
    Some(Copy { variant: held.variant, record, body, credit: node.signature.member(Handling::Hit) })
}

/// Asks the peers that may hold the object, and takes over the first entry that is not dead.
///
/// A node that has a `stale` one takes only an entry that can answer.
pub(super) async fn look(
    node: &'static Node,
    ask: &Arc<Ask>,
    stale: Option<&Held>,
) -> Option<Found> {
    let view = node.membership.view();
    let holders = node.place(ask).likely_holders(&view).into_iter().map(|member| member.id);
    let holders = holders.filter(|id| !ask.silent.contains(id)).take(MAX_LOOKS);
    let looks = holders.map(|peer| async move {
        let wanted = Wanted::For(crate::codec::Fields::pack(&ask.headers));
        Taken::from(node, peer, ask.key, wanted, Pace::Client).await.ok()?
    });
    let mut looks: FuturesUnordered<_> = looks.collect();
    while let Some(taken) = looks.next().await {
        if let Some(taken) = taken.filter(|t| matches(ask, &t.held.record, t.held.variant))
            && let Some(mut candidate) = Candidate::judge(node, ask, taken.held.clone())
            && (stale.is_none() || candidate.can_answer())
        {
            let credit = taken.credit.clone();
            candidate.held = match stale
                .filter(|old| old.record.facts.version == taken.held.record.facts.version)
            {
                Some(old) => keep(node, Held { content: old.content.clone(), ..taken.held }).await,
                None => taken.keep(node, Some(ask.clone())).await,
            };
            return Some(Found { candidate, credit });
        }
    }
    None
}

/// An entry that a peer has described. Its body is not fetched until it is kept.
pub(crate) struct Taken {
    pub(crate) held: Held,
    pub(crate) parts: Option<Vec<Range<u64>>>,
    credit: Arc<str>,
}

impl Taken {
    pub(crate) async fn from(
        node: &'static Node,
        peer: NodeId,
        key: Key,
        wanted: Wanted,
        pace: Pace,
    ) -> Result<Option<Self>, peer::Failure> {
        let asked = node.clock.now();
        let copy = peer::look(node, peer, key, wanted).await?;
        Ok(copy.and_then(|copy| Self::new(node, peer, key, copy, pace, asked)))
    }

    fn new(
        node: &'static Node,
        peer: NodeId,
        key: Key,
        copy: Copy,
        pace: Pace,
        asked: Stamp,
    ) -> Option<Self> {
        let Copy { variant, record, body, credit } = copy;
        let record = Arc::new(Record::import(record, asked, &node.clock)?);
        let (content, parts) = match body {
            CopyBody::Inline(bytes) => (Content::Bytes(bytes), None),
            CopyBody::Held { length, parts } => {
                let origins = Origins { length, peer: Some(peer), pace };
                (
                    Content::Arriving(Download::new(node, key, variant, record.clone(), origins)),
                    parts,
                )
            }
        };
        Some(Self { held: Held { key, variant, record, content }, parts, credit: credit.into() })
    }

    /// Stores it. Of a body with gaps, readers fetch the parts that they need.
    pub(crate) async fn keep(self, node: &'static Node, ask: Option<Arc<Ask>>) -> Held {
        METRICS.copies.add(1);
        match &self.held.content {
            Content::Arriving(download) if self.parts.is_none() => download.begin(None, ask),
            _ => keep(node, self.held).await,
        }
    }
}

/// Stores a record with a body that is here already.
pub(crate) async fn keep(node: &'static Node, held: Held) -> Held {
    let body = match &held.content {
        Content::Bytes(bytes) => shoal_storage::Body::Bytes(bytes.clone()),
        Content::File(file) => shoal_storage::Body::File(file.clone()),
        Content::Arriving(download) => match download.file().filter(|file| file.is_whole()) {
            Some(file) => shoal_storage::Body::File(file),
            // The download will store its own, older record. That costs one more revalidation.
            None => return held,
        },
    };
    node.cache
        .put(node, held.key, Entry { variant: held.variant, meta: held.record.clone(), body })
        .await;
    held
}
