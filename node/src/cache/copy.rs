//! Taking over an object that a peer holds, and describing one to a peer that wants it.

use std::{ops::Range, sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, future, stream::FuturesUnordered};
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    cache::{StrongValidator, Usable, Variant},
    invalidation::Epoch,
};
use shoal_storage::{Entry, Key, VariantId};

use super::{
    CacheRequest, CachedVariant, Content, Download, Lookup, Outcome, Record,
    download::{Incoming, Supplier},
    held::{Candidate, as_copy, matches},
    record::{Admission, WireRecord},
    verification::{DigestCheck, Verified},
};
use crate::{
    codec::{Appended, Fields},
    invalidation::SweepHold,
    metrics::METRICS,
    node::Node,
    peer::{self, Pace, Relays},
};

/// A body up to this size travels with its record.
pub(super) const INLINE: u64 = 64 << 10;
/// Peers that are asked before the origin is.
const MAX_LOOKS: usize = 8;
/// How long a look waits for a range that is arriving.
const PART_TIMEOUT: Duration = Duration::from_millis(500);
const MAX_PARTS: usize = 4096;

/// One entry, as a peer describes it.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct EntryDescription {
    variant: VariantId,
    record: WireRecord,
    body: DescribedBody,
    /// The holder's member of `Cache-Status`.
    credit: String,
    #[serde(default, skip_serializing_if = "Appended::is_absent")]
    notes: Appended<DescriptionNotes>,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
struct DescriptionNotes {
    admission: Option<Admission>,
    /// The holder doubts it, or has it softly purged.
    needs_validation: bool,
    relays: Relays,
}

#[derive(Debug, Serialize, Deserialize)]
enum DescribedBody {
    Inline(Bytes),
    /// To be read from the peer. It has all of it, unless `parts` are named.
    Held {
        length: Option<u64>,
        parts: Option<Vec<Range<u64>>>,
    },
}

/// Which of an object's entries a peer asks for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum VariantSelector {
    /// The one for a request with these fields.
    For(Fields),
    Variant(VariantId),
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct LookOptions {
    /// The asker can be given an entry that must be revalidated before it is used.
    pub(crate) takes_doubtful: bool,
}

pub(super) struct Found {
    pub(super) candidate: Candidate,
    pub(super) credit: Arc<str>,
}

/// Ranks the entries that peers have.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Merit {
    is_trusted: bool,
    is_whole: bool,
}

/// The answer to a peer's look, which arrived at `asked`. Never causes a fetch.
pub(crate) async fn describe(
    node: &'static Node,
    key: Key,
    wanted: VariantSelector,
    options: LookOptions,
    asked: Stamp,
) -> Option<EntryDescription> {
    let request = match &wanted {
        VariantSelector::For(fields) => fields.unpack()?,
        VariantSelector::Variant(_) => Default::default(),
    };
    let is_wanted = |held: &CachedVariant| match wanted {
        VariantSelector::For(_) => held.record.vary.selects(Variant(held.variant.0), &request),
        VariantSelector::Variant(variant) => held.variant == variant,
    };
    node.invalidator.caught_up_for(node, Stamp::LONG_AGO).await;
    let holdings = Lookup::of(node, key).await;
    let held = holdings.all().filter(is_wanted).max_by_key(|held| held.record.cleared)?;
    // Readers get a range just before its last chunk is stored, and only stored chunks are named.
    if let Content::Arriving(download) = &held.content
        && !download.will_be_whole()
    {
        let _ = tokio::time::timeout(PART_TIMEOUT, download.settled()).await;
    }
    let needs_validation = as_copy(node, &held.record)? != Usable::Yes;
    if needs_validation && !options.takes_doubtful {
        return None;
    }
    let body = match &held.content {
        Content::Bytes(bytes) if bytes.len() as u64 <= INLINE => {
            DescribedBody::Inline(bytes.clone())
        }
        content => {
            let parts = content.parts().map(|parts| parts.into_iter().take(MAX_PARTS).collect());
            DescribedBody::Held { length: content.length(), parts }
        }
    };
    Some(EntryDescription {
        variant: held.variant,
        record: held.record.export(asked, node.clock.steady_since),
        body,
        credit: node.signature.member(Outcome::Hit),
        notes: Appended(Some(DescriptionNotes {
            admission: held.record.admission,
            needs_validation,
            relays: held.content.relays(),
        })),
    })
}

/// Asks the peers that may hold the object, and takes over the first whole entry, or else a part.
///
/// A node that has a `stale` one takes only an entry that can answer.
pub(super) async fn look(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    stale: Option<&CachedVariant>,
) -> Option<Found> {
    let mut copies = copies_for(node, ask, VariantSelector::For(Fields::pack(&ask.headers)));
    let mut best: Option<(Merit, PeerEntry, Candidate)> = None;
    while let Some(taken) = copies.next().await {
        if matches(ask, &taken.record, taken.variant)
            && let Some(held) = taken.as_held(node)
            && let Some(candidate) = Candidate::judge(node, ask, held)
            && (stale.is_none() || candidate.can_answer())
        {
            let is_whole = taken.supplier().is_none_or(|supplier| supplier.is_whole());
            let merit = Merit { is_trusted: !candidate.is_doubtful(), is_whole };
            if best.as_ref().is_none_or(|(best, ..)| merit > *best) {
                best = Some((merit, taken, candidate));
            }
            if merit.is_trusted && merit.is_whole {
                break;
            }
        }
    }
    let (_, taken, mut candidate) = best?;
    candidate.held =
        match stale.filter(|old| old.record.facts.version == taken.record.facts.version) {
            Some(old) => renew(node, old, taken.record.clone(), taken.variant).await,
            None => adopt(node, candidate.held, Some(ask.clone()), Pace::Client).await,
        };
    Some(Found { candidate, credit: taken.credit })
}

/// A peer that has chunks which `held` lacks.
pub(super) async fn find_supplier(
    node: &'static Node,
    ask: &CacheRequest,
    held: &CachedVariant,
) -> Option<Supplier> {
    let mut copies = copies_for(node, ask, VariantSelector::Variant(held.variant));
    while let Some(taken) = copies.next().await {
        let supplier = taken.supplier().filter(|_| taken.has_bytes_of(node, held));
        if supplier.as_ref().is_some_and(|it| !it.parts_beyond(&held.content.present()).is_empty())
        {
            return supplier;
        }
    }
    None
}

/// What the likely holders have, as they answer.
fn copies_for(
    node: &'static Node,
    ask: &CacheRequest,
    wanted: VariantSelector,
) -> impl Stream<Item = PeerEntry> + Unpin + use<> {
    let view = node.membership.view();
    let holders = node.place(ask).likely_holders(&view).into_iter().map(|member| member.id);
    let holders = holders.filter(|id| !ask.silent.contains(id)).take(MAX_LOOKS);
    let looks: FuturesUnordered<_> =
        holders.map(|peer| PeerEntry::from(node, peer, ask.key, wanted.clone())).collect();
    looks.filter_map(|answer| future::ready(answer.ok().flatten()))
}

/// An entry that a peer has described, and that is not dead here. Its body has not been fetched.
pub(super) struct PeerEntry {
    peer: NodeId,
    key: Key,
    pub(super) variant: VariantId,
    pub(super) record: Arc<Record>,
    body: DescribedBody,
    relays: Relays,
    credit: Arc<str>,
    hold: SweepHold,
}

impl PeerEntry {
    pub(super) async fn from(
        node: &'static Node,
        peer: NodeId,
        key: Key,
        wanted: VariantSelector,
    ) -> Result<Option<Self>, peer::Failure> {
        let invalidator = &node.invalidator;
        let hold = invalidator.hold_sweeps();
        let mut has_reconciled = false;
        loop {
            // Read first: the peer must have had those marks when it judged its entry.
            let acknowledged = invalidator.acknowledged_by(node, peer);
            let asked = node.clock.now();
            let Some(copy) = peer::look(node, peer, key, wanted.clone()).await? else {
                return Ok(None);
            };
            let facts = &copy.record.facts;
            let requested = copy.record.requested(asked, &node.clock);
            let verdict = |epoch| invalidator.verdict_beyond(node, facts, requested, epoch);
            if !has_reconciled && verdict(acknowledged) != verdict(Epoch::ALL_LOGGED) {
                has_reconciled = true;
                invalidator.reconcile(node, peer).await;
                continue;
            }
            let Some(mut imported) = invalidator.import(node, facts, requested, acknowledged)
            else {
                return Ok(None);
            };
            let EntryDescription { variant, record, body, credit, notes } = copy;
            let notes = notes.0.unwrap_or_default();
            imported.needs_validation |= notes.needs_validation;
            let record = Record::import(record, notes.admission, imported, asked, &node.clock);
            let credit = credit.into();
            return Ok(record.map(|record| Self {
                peer,
                key,
                variant,
                record: record.into(),
                body,
                relays: notes.relays,
                credit,
                hold,
            }));
        }
    }

    pub(super) fn inline(&self) -> Option<&Bytes> {
        match &self.body {
            DescribedBody::Inline(bytes) => Some(bytes),
            DescribedBody::Held { .. } => None,
        }
    }

    /// Where the body is to be read, unless it is inline.
    pub(super) fn supplier(&self) -> Option<Supplier> {
        let DescribedBody::Held { length, parts } = &self.body else { return None };
        let mut supplier =
            Supplier::new(self.peer, self.record.facts.version, *length, parts.clone());
        supplier.relays = self.relays;
        Some(supplier)
    }

    /// Whether its body is the same, byte for byte, as that of an entry here.
    pub(super) fn has_bytes_of(&self, node: &Node, ours: &CachedVariant) -> bool {
        if self.record.facts.version == ours.record.facts.version {
            return true;
        }
        // A purge may be for the very reason that a validator has outlived its bytes.
        let is_trusted = |record| as_copy(node, record) == Some(Usable::Yes);
        let validator = StrongValidator::of(&self.record.headers);
        let length = self.supplier().and_then(|supplier| supplier.length);
        validator.is_some()
            && validator == StrongValidator::of(&ours.record.headers)
            && length.is_some()
            && length == ours.content.length()
            && self.record.status == ours.record.status
            && is_trusted(&self.record)
            && is_trusted(&ours.record)
    }

    /// As an entry that [`adopt`] can store. `None` if its body is known not to pass its check.
    pub(super) fn as_held(&self, node: &'static Node) -> Option<CachedVariant> {
        let check = DigestCheck::of(node, &self.record);
        let content = match (self.inline(), self.supplier()) {
            (Some(bytes), _) => {
                self.record.note_verified(check.of_whole(bytes).ok()?);
                Content::Bytes(bytes.clone())
            }
            (None, Some(supplier)) if supplier.is_whole() || check.passed().is_some() => {
                let incoming = Incoming {
                    length: supplier.length,
                    supplier: Some(supplier),
                    has_looked: true,
                    check,
                    hold: Some(self.hold.clone()),
                };
                Content::Arriving(Download::new(
                    node,
                    self.key,
                    self.variant,
                    self.record.clone(),
                    incoming,
                ))
            }
            (None, _) => return None,
        };
        Some(CachedVariant {
            key: self.key,
            variant: self.variant,
            record: self.record.clone(),
            content,
        })
    }
}

/// Stores a peer's entry. Of a body with gaps, readers fetch the parts that they need.
pub(super) async fn adopt(
    node: &'static Node,
    held: CachedVariant,
    ask: Option<Arc<CacheRequest>>,
    pace: Pace,
) -> CachedVariant {
    METRICS.copies.add(1);
    match &held.content {
        Content::Arriving(download) if download.has_whole_supplier() => {
            download.begin(None, ask, pace)
        }
        _ => renew(node, &held, held.record.clone(), held.variant).await,
    }
}

/// Stores `record` with the body of `old`, which is here already.
pub(super) async fn renew(
    node: &'static Node,
    old: &CachedVariant,
    record: Arc<Record>,
    variant: VariantId,
) -> CachedVariant {
    let held = CachedVariant { record, variant, ..old.clone() };
    if let Some((body, proof)) = stored_body_of(node, old) {
        let entry = Entry { variant, meta: held.record.clone(), body };
        node.cache.put(node, held.key, entry, proof).await;
    }
    held
}

/// `None` while it is arriving. The download will store its own, older record, which costs one more
/// revalidation.
fn stored_body_of(node: &Node, held: &CachedVariant) -> Option<(shoal_storage::Body, Verified)> {
    let body = match &held.content {
        Content::Bytes(bytes) => shoal_storage::Body::Bytes(bytes.clone()),
        Content::File(file) => shoal_storage::Body::File(file.clone()),
        Content::Arriving(download) => {
            shoal_storage::Body::File(download.file().filter(|file| file.is_whole())?)
        }
    };
    Some((body, DigestCheck::of(node, &held.record).passed()?))
}
