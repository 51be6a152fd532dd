//! What invalidation costs, and what the TTI saves.

pub(crate) mod crowd;
pub(crate) mod purges;
