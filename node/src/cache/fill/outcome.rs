//! How a fill ends: for all who waited for it, and for the request that led it.

use std::sync::Arc;

use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use shoal_policy::cache::{Failure, NotStored, ReplyKind};

use super::failure::SharedFailure;
use crate::{
    cache::{candidate::Candidate, variant::CachedVariant},
    message::body::Body,
    model::CacheRequest,
    origin::OriginError,
};

/// How a fill ended, as all who waited for it hear.
#[derive(Clone)]
pub(crate) enum FillOutcome {
    /// The origin gave or confirmed it, with this status.
    Fetched(CachedVariant, StatusCode),
    /// A peer had it. This is that peer's member of `Cache-Status`.
    Copied(CachedVariant, Arc<str>),
    /// Another look-up will settle it.
    AlreadyHere,
    Unshareable,
    /// The origin answered with an error, or with a notice in place of a package.
    Erred(SharedFailure),
    NoAnswer(OriginError),
}

/// The end of a fill for the request that led it.
pub(crate) struct Filled {
    pub(crate) outcome: FillOutcome,
    pub(crate) own: Option<OwnResponse>,
    /// It may stand in if the origin has failed.
    pub(in crate::cache) stale: Option<Candidate>,
    /// The cookies that were set for this request, and are not stored.
    pub(crate) cookies: Vec<HeaderValue>,
}

/// A response that is for one request alone.
pub(crate) struct OwnResponse {
    pub(crate) message: Response<Body>,
    pub(crate) reason: NotStored,
}

impl FillOutcome {
    /// How the origin has failed, if it has.
    pub(in crate::cache) fn failure(&self) -> Option<Failure> {
        match self {
            Self::Erred(_) => Some(Failure::Error),
            Self::NoAnswer(error) => Some(error.failure()),
            Self::Fetched(..) | Self::Copied(..) | Self::AlreadyHere | Self::Unshareable => None,
        }
    }
}

impl Filled {
    /// `status` and `headers` are those that the origin has just sent.
    pub(super) fn shared(cached: CachedVariant, status: StatusCode, headers: &HeaderMap) -> Self {
        let are_stored = cached.record.headers.contains_key(header::SET_COOKIE);
        let cookies =
            headers.get_all(header::SET_COOKIE).iter().filter(|_| !are_stored).cloned().collect();
        Self { cookies, ..FillOutcome::Fetched(cached, status).into() }
    }

    pub(super) fn unshared(
        request: &CacheRequest,
        message: Response<Body>,
        reason: NotStored,
    ) -> Self {
        let has_failed = ReplyKind::of(message.status(), message.headers()) == ReplyKind::Failure;
        let outcome = if has_failed || reason == NotStored::NotAPackage {
            FillOutcome::Erred(SharedFailure::of_head(
                message.status(),
                message.headers(),
                request.requester(),
            ))
        } else {
            FillOutcome::Unshareable
        };
        Self { own: Some(OwnResponse { message, reason }), ..outcome.into() }
    }
}

impl From<FillOutcome> for Filled {
    fn from(outcome: FillOutcome) -> Self {
        Self { outcome, own: None, stale: None, cookies: Vec::new() }
    }
}

impl OwnResponse {
    /// Whether other requests for the key are likely to fail to share for the same reason.
    pub(crate) fn speaks_for_the_key(&self) -> bool {
        let status = self.message.status();
        let is_about_resource = status == StatusCode::PARTIAL_CONTENT
            || ReplyKind::of(status, self.message.headers()).may_replace();
        self.reason.is_likely_to_recur() && is_about_resource
    }
}
