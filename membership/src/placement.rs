//! Weighted rendezvous hashing: every node ranks the members for a key in the same order.

use crate::{NodeId, Weight};

/// Where a key falls for placement: any well-mixed 64 bits of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Slot(pub u64);

/// Something that keys can be placed on.
pub trait Placed {
    fn id(&self) -> NodeId;
    fn weight(&self) -> Weight;
    fn zone(&self) -> Option<&str>;
}

/// Orders `nodes` for `slot`: the primary, the secondary, then the rest by score.
///
/// The secondary is the best node outside the primary's zone, if there is one.
pub fn rank<'a, N: Placed>(slot: Slot, nodes: impl IntoIterator<Item = &'a N>) -> Vec<&'a N> {
    let mut scored: Vec<_> = nodes.into_iter().map(|node| (score(slot, node), node)).collect();
    scored.sort_unstable_by(|a, b| b.0.total_cmp(&a.0).then_with(|| a.1.id().cmp(&b.1.id())));
    let mut ranks: Vec<_> = scored.into_iter().map(|(_, node)| node).collect();

    if let Some((primary, rest)) = ranks.split_first_mut()
        && primary.zone().is_some()
        && let Some(elsewhere) = rest.iter().position(|node| node.zone() != primary.zone())
    {
        rest[..=elsewhere].rotate_right(1);
    }
    ranks
}

/// The inverse of an exponential draw with the weight as its rate, so a node has the best score
/// with a probability of its share of all weights.
fn score(slot: Slot, node: &impl Placed) -> f64 {
    let bits = mix(slot.0 ^ mix(node.id().0)) >> 12;
    let uniform = (bits as f64 + 0.5) / (1u64 << 52) as f64;
    node.weight().get() as f64 / -uniform.ln()
}

/// The SplitMix64 finaliser. Changing it would move every key.
fn mix(mut x: u64) -> u64 {
    x = (x ^ (x >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    x = (x ^ (x >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    x ^ (x >> 31)
}
