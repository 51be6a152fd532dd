//! An entry that a peer has described, and taking it over.

use std::sync::Arc;

use bytes::Bytes;
use shoal_membership::NodeId;
use shoal_policy::{
    cache::{StrongValidator, Usable},
    invalidation::Epoch,
};
use shoal_storage::{Key, VariantId};

use crate::{
    base::metrics::METRICS,
    cache::{
        Cache,
        download::{Download, IncomingBody, Supplier},
        variant::{CachedVariant, Content},
    },
    cluster::PeerError,
    invalidation::SweepHold,
    model::{
        CacheRequest, DescribedBody, DescriptionNotes, DigestCheck, EntryDescription, Pace, Record,
        Relays, VariantSelector,
    },
};

/// It is not dead here. Its body has not been fetched.
pub(crate) struct PeerEntry {
    peer: NodeId,
    key: Key,
    pub(crate) variant: VariantId,
    pub(crate) record: Arc<Record>,
    body: DescribedBody,
    relays: Relays,
    /// The peer's member of `Cache-Status`.
    pub(super) credit: Arc<str>,
    hold: SweepHold,
}

impl Cache {
    /// Asks a peer for an entry, and judges it by the marks that the peer may lack.
    pub(crate) async fn entry_of_peer(
        &self,
        peer: NodeId,
        key: Key,
        wanted: VariantSelector,
    ) -> Result<Option<PeerEntry>, PeerError> {
        let invalidator = self.invalidator;
        let hold = invalidator.hold_sweeps();
        let mut has_reconciled = false;
        loop {
            // Read first: the peer must have had those marks when it judged its entry.
            let acknowledged = invalidator.acknowledged_by(peer);
            let asked = self.clock.now();
            let Some(description) = self.cluster.look(peer, key, wanted.clone()).await? else {
                return Ok(None);
            };
            let EntryDescription { variant, record, body, credit, notes } = description;
            let requested = record.requested(asked, self.clock);
            let verdict = |epoch| invalidator.verdict_beyond(&record.meta, requested, epoch);
            // The peer can tell better than an estimated time whether those marks concern its entry.
            if !has_reconciled && verdict(acknowledged) != verdict(Epoch::ALL_LOGGED) {
                has_reconciled = true;
                invalidator.reconcile(peer).await;
                continue;
            }

            let Some(mut imported) = invalidator.import(&record.meta, requested, acknowledged)
            else {
                return Ok(None);
            };
            let DescriptionNotes { admission, needs_validation, relays } =
                notes.0.unwrap_or_default();
            imported.needs_validation |= needs_validation;
            let Some(record) = Record::import(record, admission, imported, asked, self.clock)
            else {
                return Ok(None);
            };
            return Ok(Some(PeerEntry {
                peer,
                key,
                variant,
                record: record.into(),
                body,
                relays,
                credit: credit.into(),
                hold,
            }));
        }
    }

    /// Whether a peer's body is the same, byte for byte, as that of an entry here.
    pub(super) fn have_same_bytes(&self, theirs: &PeerEntry, ours: &CachedVariant) -> bool {
        if theirs.record.version() == ours.record.version() {
            return true;
        }
        // A purge may be for the very reason that a validator has outlived its bytes.
        let is_trusted = |record| self.usable_as_copy(record) == Some(Usable::Yes);
        let validator = StrongValidator::of(&theirs.record.headers);
        let length = theirs.supplier().and_then(|supplier| supplier.length);
        validator.is_some()
            && validator == StrongValidator::of(&ours.record.headers)
            && length.is_some()
            && length == ours.content.length()
            && theirs.record.status == ours.record.status
            && is_trusted(&theirs.record)
            && is_trusted(&ours.record)
    }

    /// A peer's entry as [`Self::adopt`] can store it. `None` if its body cannot match its digest.
    pub(super) fn prepare_copy(&'static self, theirs: &PeerEntry) -> Option<CachedVariant> {
        let PeerEntry { key, variant, ref record, .. } = *theirs;
        let check = DigestCheck::of(self.settings, record);
        let content = if let Some(bytes) = theirs.inline() {
            record.note_verified(check.of_whole(bytes).ok()?);
            Content::Bytes(bytes.clone())
        } else {
            let supplier = theirs
                .supplier()
                .filter(|supplier| supplier.is_whole() || check.passed().is_some())?;
            let incoming = IncomingBody {
                length: supplier.length,
                supplier: Some(supplier),
                has_looked: true,
                check,
                hold: Some(theirs.hold.clone()),
            };
            Content::Arriving(Download::new(self, key, variant, record.clone(), incoming))
        };
        Some(CachedVariant { key, variant, record: record.clone(), content })
    }

    /// Stores a peer's entry. Of a body with gaps, readers fetch the parts that they need.
    pub(super) async fn adopt(
        &self,
        copy: CachedVariant,
        request: Option<Arc<CacheRequest>>,
        pace: Pace,
    ) -> CachedVariant {
        METRICS.copies.add(1);
        match &copy.content {
            Content::Arriving(download) if download.has_whole_supplier() => {
                download.begin(None, request, pace)
            }
            _ => self.renew(&copy, copy.record.clone(), copy.variant).await,
        }
    }
}

impl PeerEntry {
    pub(crate) fn inline(&self) -> Option<&Bytes> {
        match &self.body {
            DescribedBody::Inline(bytes) => Some(bytes),
            DescribedBody::Held { .. } => None,
        }
    }

    /// Where the body is to be read, unless it is inline.
    pub(super) fn supplier(&self) -> Option<Supplier> {
        let DescribedBody::Held { length, parts } = &self.body else { return None };
        let mut supplier = Supplier::new(self.peer, self.record.version(), *length, parts.clone());
        supplier.relays = self.relays;
        Some(supplier)
    }
}
