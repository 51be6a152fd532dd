//! The choices that a fill makes. Whether a response may be stored is for `shoal-policy` to say.

use http::{HeaderMap, StatusCode, header};
use shoal_policy::cache::{NotStored, RangeSpec, ReplyKind, describes_same, fields};

use crate::model::Audience;

/// What the origin's answer to a `GET` means for the fill.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Answer {
    /// A 304 for the entry that the request was conditional on.
    Confirms,
    /// A 304 that describes another entry. The origin must be asked without conditions.
    Inconclusive,
    /// A 200 to this range. It may be the whole, or the range without its label.
    WholeOrSlice(RangeSpec),
    New,
}

/// What becomes of a stored entry when the origin's next response is not stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum OldEntry {
    Keep,
    /// From this node only.
    Remove,
    /// From every node that might bring it back.
    Withdraw,
}

/// A response that is not stored, as far as it bears on the entry before it.
#[derive(Clone, Copy, Debug)]
pub(super) struct Unstored {
    pub(super) reason: NotStored,
    pub(super) status: StatusCode,
    /// It tells what the resource now is, as an error does not.
    pub(super) is_successor: bool,
    /// Any other client would have got the same.
    pub(super) is_for_anybody: bool,
}

/// Whether peers are asked before the origin. With a stale entry here, theirs is likely stale too.
pub(super) fn asks_peers_first(has_stale: bool, audience: Audience) -> bool {
    // Whoever referred the request has just had a usable entry.
    !has_stale || audience == Audience::Referred
}

/// Whether an error reply is worth one more try, on behalf of all who wait for it.
pub(super) fn is_worth_another_try(status: StatusCode, headers: &HeaderMap) -> bool {
    ReplyKind::of(status, headers) == ReplyKind::Failure
        && status != StatusCode::TOO_MANY_REQUESTS
        && !headers.contains_key(header::RETRY_AFTER)
}

impl Answer {
    /// `validated` are the fields of the entry that the request was conditional on.
    pub(super) fn of(
        status: StatusCode,
        headers: &HeaderMap,
        validated: Option<&HeaderMap>,
        range: Option<RangeSpec>,
    ) -> Self {
        match (status, validated, range) {
            (StatusCode::NOT_MODIFIED, Some(stored), _) if describes_same(stored, headers) => {
                Self::Confirms
            }
            (StatusCode::NOT_MODIFIED, Some(_), _) => Self::Inconclusive,
            (StatusCode::OK, _, Some(range)) => Self::WholeOrSlice(range),
            _ => Self::New,
        }
    }
}

impl OldEntry {
    pub(super) fn after(new: Unstored, is_fresh: bool) -> Self {
        let is_notice = matches!(new.reason, NotStored::NotAPackage | NotStored::Notice);
        // The next `GET` can store this successor. Until then, a peer's stale copy may stand in.
        let is_storable =
            matches!(new.reason, NotStored::Head | NotStored::Fragment) && new.status.is_success();
        if !new.is_successor || !new.is_for_anybody || is_notice {
            Self::Keep
        } else if is_storable && !is_fresh {
            Self::Remove
        } else {
            Self::Withdraw
        }
    }
}

/// Whether a stored successor must end the old entry's copies on all nodes.
///
/// An offer would bring it only to the other owner, and only if that is running.
pub(super) fn ends_old_copies(
    old: &HeaderMap,
    is_old_fresh: bool,
    new: &HeaderMap,
    kind: ReplyKind,
) -> bool {
    kind == ReplyKind::AboutResource || (is_old_fresh && !describes_same(old, new))
}

/// Whether the fields of a `HEAD` describe the stored body (RFC 9111 §4.3.5).
pub(super) fn head_confirms(
    stored: &HeaderMap,
    stored_length: Option<u64>,
    head: &HeaderMap,
) -> bool {
    let both_or_neither_have = |name| head.contains_key(&name) == stored.contains_key(&name);
    describes_same(stored, head)
        && [header::ETAG, header::LAST_MODIFIED].into_iter().all(both_or_neither_have)
        && fields::content_length(head).zip(stored_length).is_none_or(|(new, old)| new == old)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn headers(fields: &[(&str, &str)]) -> HeaderMap {
        fields.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect()
    }

    fn tagged(etag: &str) -> HeaderMap {
        headers(&[("etag", &format!("\"{etag}\""))])
    }

    #[test]
    fn peers_are_asked_on_a_miss_and_after_a_referral() {
        assert!(asks_peers_first(false, Audience::Nobody));
        assert!(asks_peers_first(true, Audience::Referred));
        assert!(!asks_peers_first(true, Audience::Nobody));
    }

    #[test]
    fn an_origin_that_has_asked_for_less_is_not_tried_again() {
        for (status, fields, is_tried) in [
            (503, &[][..], true),
            (503, &[("retry-after", "5")], false),
            (429, &[], false),
            (200, &[], false),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            assert_eq!(is_worth_another_try(status, &headers(fields)), is_tried, "{status}");
        }
    }

    #[test]
    fn a_304_confirms_only_the_entry_that_it_describes() {
        let stored = tagged("a");
        let range = RangeSpec::Suffix(5);
        for (status, etag, validated, asked, answer) in [
            (304, "a", Some(&stored), None, Answer::Confirms),
            (304, "a", Some(&stored), Some(range), Answer::Confirms),
            (304, "b", Some(&stored), None, Answer::Inconclusive),
            (304, "a", None, None, Answer::New),
            (200, "a", Some(&stored), Some(range), Answer::WholeOrSlice(range)),
            (200, "a", Some(&stored), None, Answer::New),
            (206, "a", None, Some(range), Answer::New),
        ] {
            let status = StatusCode::from_u16(status).unwrap();
            assert_eq!(
                Answer::of(status, &tagged(etag), validated, asked),
                answer,
                "{status} {etag}"
            );
        }
    }

    #[test]
    fn only_a_successor_that_anybody_would_get_ends_the_old_entry() {
        let new = Unstored {
            reason: NotStored::EventStream,
            status: StatusCode::OK,
            is_successor: true,
            is_for_anybody: true,
        };
        let head = Unstored { reason: NotStored::Head, ..new };
        for (new, is_fresh, fate) in [
            (new, false, OldEntry::Withdraw),
            (Unstored { is_successor: false, ..new }, true, OldEntry::Keep),
            (Unstored { is_for_anybody: false, ..new }, true, OldEntry::Keep),
            (Unstored { reason: NotStored::Notice, ..new }, true, OldEntry::Keep),
            (Unstored { reason: NotStored::NotAPackage, ..new }, true, OldEntry::Keep),
            (head, false, OldEntry::Remove),
            (head, true, OldEntry::Withdraw),
            (Unstored { status: StatusCode::NOT_FOUND, ..head }, false, OldEntry::Withdraw),
        ] {
            assert_eq!(OldEntry::after(new, is_fresh), fate, "{new:?}");
        }
    }

    #[test]
    fn old_copies_end_if_they_would_otherwise_be_served() {
        for (is_fresh, etag, kind, ends) in [
            (true, "b", ReplyKind::Success, true),
            (true, "a", ReplyKind::Success, false),
            (false, "b", ReplyKind::Success, false),
            (false, "a", ReplyKind::AboutResource, true),
        ] {
            assert_eq!(
                ends_old_copies(&tagged("a"), is_fresh, &tagged(etag), kind),
                ends,
                "{etag} {kind:?}"
            );
        }
    }

    #[test]
    fn a_head_confirms_with_the_same_validators_and_length() {
        for (head, confirms) in [
            (tagged("a"), true),
            (headers(&[("etag", "\"a\""), ("content-length", "5")]), true),
            (headers(&[("etag", "\"a\""), ("content-length", "6")]), false),
            (tagged("b"), false),
            (headers(&[]), false),
        ] {
            assert_eq!(head_confirms(&tagged("a"), Some(5), &head), confirms, "{head:?}");
        }
    }
}
