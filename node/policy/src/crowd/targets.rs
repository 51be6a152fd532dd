//! Which nodes may be sent more clients, and which of them is the least loaded.

use std::{collections::HashMap, hash::Hash, time::Duration};

/// A node that takes longer than the first to answer is skipped, until it takes less than the second.
const SLOW: Duration = Duration::from_millis(600);
const QUICK: Duration = Duration::from_millis(200);
/// Good reports in a row that end the skipping.
const PROBATION: u32 = 5;
/// What a copy weighs, in transfers.
const COPY: u32 = 3;

/// What was last heard from a node.
#[derive(Clone, Copy, Debug)]
pub struct Condition {
    /// Large responses that it is sending.
    pub transfers: u32,
    pub is_saturated: bool,
    /// How long it took to say so.
    pub delay: Duration,
}

/// A node that has not been heard from counts as idle and well.
pub struct Targets<N>(HashMap<N, Target>);

#[derive(Default)]
struct Target {
    /// As it reported, and those that were sent to it since.
    transfers: u32,
    probation: u32,
}

impl Condition {
    pub const SILENT: Self = Self { transfers: 0, is_saturated: false, delay: Duration::MAX };
}

impl<N> Default for Targets<N> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<N: Hash + Eq + Copy> Targets<N> {
    pub fn hear(&mut self, node: N, condition: Condition) {
        let target = self.0.entry(node).or_default();
        target.transfers = condition.transfers;
        target.probation = match condition.delay {
            delay if delay > SLOW || condition.is_saturated => PROBATION,
            delay if delay > QUICK && target.probation > 0 => PROBATION,
            _ => target.probation.saturating_sub(1),
        };
    }

    pub fn is_fit(&self, node: N) -> bool {
        self.0.get(&node).is_none_or(|target| target.probation == 0)
    }

    /// The least loaded of the fit `candidates`, which is charged with one more transfer.
    pub fn assign(&mut self, candidates: impl IntoIterator<Item = N>) -> Option<N> {
        let fit = candidates.into_iter().filter(|&node| self.is_fit(node));
        let chosen =
            fit.min_by_key(|node| self.0.get(node).map_or(0, |target| target.transfers))?;
        self.charge(chosen, 1);
        Some(chosen)
    }

    /// `node` is about to send copies. Each holds up many clients, so it should not have to compete.
    pub fn expect_copies(&mut self, node: N, copies: usize) {
        self.charge(node, COPY.saturating_mul(copies.try_into().unwrap_or(u32::MAX)));
    }

    fn charge(&mut self, node: N, transfers: u32) {
        let target = self.0.entry(node).or_default();
        target.transfers = target.transfers.saturating_add(transfers);
    }

    pub fn retain(&mut self, is_member: impl Fn(N) -> bool) {
        self.0.retain(|node, _| is_member(*node));
    }
}
