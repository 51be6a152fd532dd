//! A byte-bounded object store: a memory tier over a RocksDB index, packs and body files.
//!
//! A [`Key`] names an [`Object`], which holds one [`Entry`] per variant. What an entry says about
//! itself is the caller's [`Meta`]. Calls that touch the disk block, and say so; the others are
//! safe on a reactor thread.

mod anchor;
mod backlog;
mod body;
mod budget;
mod cleaning;
mod codec;
mod directory;
mod disk;
mod error;
mod evict;
#[cfg(test)]
mod full_size;
#[cfg(fuzzing)]
pub mod fuzzing;
mod index;
mod journal;
mod key;
mod memory;
mod object;
mod pack;
mod popularity;
mod recency;
mod reserve;
mod second_copies;
mod size;
mod store;
mod tiers;
mod upkeep;
mod volume;

pub use body::{BodyFile, BodyId, BodyReader, BodyWriter, CHUNK};
pub use directory::{DataDir, FORMAT_VERSION};
pub use disk::{charge, usable};
pub use error::{Error, OpenError};
pub use evict::{CopyBudget, Evictor, OfferedCopy, Policy};
pub use journal::{Change, Journal};
pub use key::{Key, VariantId};
pub use memory::ObjectCache;
pub use object::{Body, Entry, MAX_VARIANTS, Meta, Object};
pub use second_copies::{CopyDecision, CopyRoom, ExpectedCopy};
pub use size::Size;
pub use store::{Listing, Options, Stats, Store, Stored};
