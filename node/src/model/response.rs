//! The cache's answer to a request, and how it came about.

use http::Response;
use serde::{Deserialize, Serialize};
use shoal_policy::{Stamp, invalidation::Fingerprint};

use super::record::{Record, Version};
use crate::{
    base::metrics::Tier,
    message::{body::Body, cache_status::Outcome, error::HttpError},
};

pub(crate) struct CacheResponse {
    /// Without this node's member of `Cache-Status`, which the edge makes from `outcome`.
    pub(crate) message: Response<Body>,
    pub(crate) outcome: Outcome,
    pub(crate) tier: Tier,
    pub(crate) basis: Basis<Stamp>,
}

/// What stands behind a response. `T` is the form of a time: a [`Stamp`] here, an age on the wire.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) enum Basis<T> {
    /// An entry with this time of request and these tags.
    Entry {
        requested: T,
        tags: Vec<Fingerprint>,
        /// On the wire it follows the reply, and an earlier release does not send it.
        #[serde(skip)]
        version: Option<Version>,
    },
    /// A response that could not be shared, as others for this key probably cannot.
    Unshareable,
    /// A response to this very request, or an error.
    Passing,
}

impl CacheResponse {
    /// A response that Shoal has made itself.
    pub(crate) fn own(message: Response<Body>, outcome: Outcome) -> Self {
        Self { message, outcome, tier: Tier::Shoal, basis: Basis::Passing }
    }

    pub(crate) fn error(error: impl Into<HttpError>, outcome: Outcome) -> Self {
        Self::own(error.into().into_response(), outcome)
    }

    pub(crate) fn is_from_entry(&self) -> bool {
        matches!(self.basis, Basis::Entry { .. })
    }
}

impl Basis<Stamp> {
    pub(crate) fn of(record: &Record) -> Self {
        let version = Some(record.version());
        Self::Entry { requested: record.requested, tags: record.meta.tags.clone(), version }
    }
}

impl<T> Basis<T> {
    pub(crate) fn version(&self) -> Option<Version> {
        match self {
            Self::Entry { version, .. } => *version,
            Self::Unshareable | Self::Passing => None,
        }
    }

    pub(crate) fn map<U>(self, convert: impl FnOnce(T) -> U) -> Basis<U> {
        match self {
            Self::Entry { requested, tags, version } => {
                Basis::Entry { requested: convert(requested), tags, version }
            }
            Self::Unshareable => Basis::Unshareable,
            Self::Passing => Basis::Passing,
        }
    }
}
