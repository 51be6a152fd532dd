//! The rules of a shared HTTP cache: RFC 9110 and 9111, with 5861, 8246, 9213 and 9875.

mod admission;
mod conditional;
mod directives;
pub mod fields;
mod freshness;
mod negotiation;
mod package;
mod range;
mod reply;
mod reuse;
mod storing;
mod vary;

pub use admission::{
    NotStored, OriginReply, RulesId, Ruling, Sharing, StorageRules, admit, displaces, readmit,
};
pub use conditional::{
    StrongValidator, ask_if_changed, describes_same, is_not_modified, not_modified_fields,
    preconditions_hold, range_applies, remove_content_fields, updated_fields,
};
pub use directives::{RequestDirectives, is_private};
pub use freshness::{Failure, Freshness, Usable, initial_age};
pub use negotiation::{AcceptedCodings, Coding, choose_form};
pub use package::{can_be_package, head_can_be_package, is_labelled_page, is_mislabelled_as_page};
pub use range::{ContentRange, RangeRequest, RangeSpec};
pub use reply::{
    ReplyKind, may_be_unlabelled_slice, names_a_slice, retry_after, unasked_transfer_coding,
};
pub use reuse::{EntryState, Purpose, Reader, Validity, reuse};
pub use storing::{CacheRules, Requester, SetCookie, Unstorable, judge, stored_fields};
pub use vary::{Variant, Vary, normalise_accept_encoding};

#[deprecated = "use `Requester`"]
pub type Asker = Requester;
