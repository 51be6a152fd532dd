//! Answering a peer's offer of an entry, by pulling whatever this node lacks of it.

use std::{future, ops::Range, sync::Arc, time::Duration};

use futures_util::TryStreamExt;
use serde::{Deserialize, Serialize};
use shoal_membership::NodeId;
use shoal_policy::{Age, cache::Usable};
use shoal_storage::{Key, VariantId};

use super::{
    CachedVariant, Content, Download, Lookup, Record, Version,
    copy::{self, PeerEntry, VariantSelector},
    has_room_for,
    held::as_copy,
    largest_body,
};
use crate::{disk_threads::is_hung, node::Node, peer::Pace};

/// Times of request are estimates on the receiving node. Within this, two count as the same.
const SAME_TIME: Duration = Duration::from_millis(250);

#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Offer {
    pub(super) from: NodeId,
    pub(super) key: Key,
    pub(super) variant: VariantId,
    pub(super) version: Version,
    pub(super) requested: Age,
    pub(super) pace: Pace,
}

/// The answer to an offer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum OfferReply {
    /// The node has this entry, or a newer one.
    Had,
    /// It has now stored so many bytes.
    Pulled(u64),
    /// The entry is dead, or its holder no longer has it.
    Moot,
    /// It is more than the node may store.
    TooLarge,
    Failed,
}

pub(crate) async fn take_offer(node: &'static Node, offer: Offer) -> OfferReply {
    let holdings = Lookup::of(node, offer.key).await;
    if is_hung() {
        return OfferReply::Failed;
    }
    let same_variant = holdings.all().filter(|held| held.variant == offer.variant);
    let here = same_variant.max_by_key(|held| held.record.cleared);
    let is_live =
        here.as_ref().is_some_and(|held| as_copy(node, &held.record) == Some(Usable::Yes));
    if let Some(held) = here.as_ref().filter(|held| is_live && makes_needless(node, held, &offer)) {
        holdings.stored.iter().for_each(|object| node.store.touch(object));
        return when_stored(held).await;
    }

    let taken =
        match PeerEntry::from(node, offer.from, offer.key, VariantSelector::Variant(offer.variant))
            .await
        {
            Ok(Some(taken)) => taken,
            Ok(None) => return OfferReply::Moot,
            Err(_) => return OfferReply::Failed,
        };
    if is_live && taken.record.needs_validation {
        return OfferReply::Had;
    }
    if is_only_other_keeper(node, offer.from, &offer.key, &taken.record) {
        // The peer has it, so it need not be offered back.
        taken.record.offer.claim(node.clock.now(), Duration::ZERO);
    }
    match here.filter(|held| taken.has_bytes_of(node, held)) {
        Some(old) => complete(node, &old, &taken, offer.pace).await,
        None => pull(node, &taken, offer.pace).await,
    }
}

/// False for a peer that drains, or that has a spare copy. The object then needs one more.
fn is_only_other_keeper(node: &Node, peer: NodeId, key: &Key, record: &Record) -> bool {
    let Some(place) = node.place_of(key, record) else { return false };
    let view = node.membership.glance();
    place.keepers(&view).iter().all(|keeper| keeper.id == node.id || keeper.id == peer)
}

/// Whether `held` is whole, and is the offered entry or a later one.
fn makes_needless(node: &Node, held: &CachedVariant, offer: &Offer) -> bool {
    let offered = offer.requested.request_time(node.clock.now());
    let ours = held.record.requested;
    let is_same = held.record.facts.version == offer.version && ours + SAME_TIME >= offered;
    held.content.parts().is_none() && (is_same || ours > offered)
}

async fn when_stored(held: &CachedVariant) -> OfferReply {
    match &held.content {
        Content::Arriving(download) if !download.settled().await => OfferReply::Failed,
        _ => OfferReply::Had,
    }
}

/// Takes the peer's record for a body that is here, and the chunks of that which are not.
async fn complete(
    node: &'static Node,
    old: &CachedVariant,
    taken: &PeerEntry,
    pace: Pace,
) -> OfferReply {
    let held = copy::renew(node, old, taken.record.clone(), taken.variant).await;
    let supplier = taken.supplier().filter(|_| held.content.parts().is_some());
    let Some(supplier) = supplier else { return when_stored(&held).await };
    let missing = supplier.parts_beyond(&held.content.present());
    if missing.is_empty() {
        return OfferReply::Had;
    } else if let Some(refusal) =
        refusal_of(node, held.content.size_here() + size_of_parts(&missing))
    {
        return refusal;
    }
    let download = match &held.content {
        Content::Bytes(_) => return OfferReply::Had,
        Content::Arriving(download) => Ok(download.clone()),
        Content::File(file) => Download::of_gaps(node, &held, file).await,
    };
    let Ok(download) = download else { return OfferReply::Failed };
    download.supply_from(supplier);
    fetch_parts(&download, &missing, pace).await
}

async fn pull(node: &'static Node, taken: &PeerEntry, pace: Pace) -> OfferReply {
    let Some(held) = taken.as_held(node) else { return OfferReply::Moot };
    let supplier = taken.supplier();
    let parts = supplier.as_ref().map(|it| it.parts_beyond(&[])).unwrap_or_default();
    if let Some(refusal) = refusal_of(node, size_of_parts(&parts) + held.content.size_here()) {
        return refusal;
    }
    let held = copy::adopt(node, held, None, pace).await;
    match &held.content {
        Content::Arriving(download) if !supplier.is_some_and(|it| it.is_whole()) => {
            fetch_parts(download, &parts, pace).await
        }
        Content::Arriving(download) if !download.settled().await => OfferReply::Failed,
        _ if !node.store.may_hold(&held.key) => OfferReply::Failed,
        content => OfferReply::Pulled(content.length().unwrap_or_default()),
    }
}

async fn fetch_parts(download: &Arc<Download>, parts: &[Range<u64>], pace: Pace) -> OfferReply {
    for part in parts {
        let Ok(body) = download.clone().read(part.start, Some(part.end), None, pace).await else {
            return OfferReply::Failed;
        };
        if body.try_for_each(|_| future::ready(Ok(()))).await.is_err() {
            return OfferReply::Failed;
        }
    }
    match download.settled().await {
        true => OfferReply::Pulled(size_of_parts(parts)),
        false => OfferReply::Failed,
    }
}

fn refusal_of(node: &Node, size: u64) -> Option<OfferReply> {
    if size > largest_body(node) {
        return Some(OfferReply::TooLarge);
    }
    (!has_room_for(node, size)).then_some(OfferReply::Failed)
}

fn size_of_parts(parts: &[Range<u64>]) -> u64 {
    parts.iter().map(|part| part.end - part.start).sum()
}
