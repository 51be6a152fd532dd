//! Invalidation that is delayed, and never lost.
//!
//! A [`Mark`] is a selector with a time of update, TOU. An entry has a time of request, TOR: when
//! the origin request that vouches for it began. One rule decides everything: **an entry is dead
//! if a matching mark has TOU ≥ TOR.** [`Marks`] applies that rule. The [`Ledger`] holds marks
//! back for their TTI, numbers them, and exchanges them with peers until all have them.

mod absences;
mod catch_up;
mod cookie;
mod ledger;
mod log;
mod marks;
mod selector;
mod sync;
mod tags;
mod template;

pub use absences::{Absences, CATCH_UP_TIMEOUT, Overdue};
pub use catch_up::CatchUp;
pub use cookie::{COOKIE_NAME, CookieKey, OwnWrites, take_cookie};
pub use ledger::{Delay, Exchange, Imported, Ledger, Limits, Position, Row, RowKey, Unsaved};
pub use log::{LogId, Seq, VersionVector};
pub use marks::{Bar, Epoch, Marks, Verdict};
pub use selector::{Fingerprint, Mark, Selector, Strength, Subject};
pub use sync::{Aim, Outcome, PeerSync, Progress};
pub use tags::{invalidated_tags, response_tags};
pub use template::{Conflicts, TemplateError, WriteRule};

#[deprecated = "use `PeerSync`"]
pub type Trade = PeerSync;
