//! The rules of a shared HTTP cache: RFC 9110 and 9111, with 5861, 8246, 9213 and 9875.

mod conditional;
mod directives;
pub mod fields;
mod freshness;
mod range;
mod storing;
mod vary;

pub use conditional::{
    StrongValidator, ask_if_changed, describes_same, is_not_modified, not_modified_fields,
    range_applies, updated_fields,
};
pub use directives::RequestDirectives;
pub use freshness::{Failure, Freshness, Usable, initial_age};
pub use range::{ContentRange, RangeRequest, RangeSpec};
pub use storing::{Asker, CacheRules, SetCookie, Unstorable, judge, stored_fields};
pub use vary::{Variant, Vary, normalise_accept_encoding};
