//! Checking a body against the digest in its path.
//!
//! Nothing enters the store or the local cache without a [`Verified`], and only this module can
//! make one. So no path, present or future, can make an unchecked body whole.

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::StatusCode;
use ring::digest::Context;
use tracing::warn;

use super::record::Record;
use crate::{
    message::{
        body::Body,
        body_error::{BodyError, SenderFault},
    },
    site::{LiveSettings, NamedDigest, PathRules},
};

/// Proof that a body has matched its digest, or has none to match.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Verified {
    has_matched_digest: bool,
}

/// What stands between a body and the cache.
pub(crate) enum DigestCheck {
    Passed(Verified),
    Pending(Box<RunningDigest>),
}

pub(crate) struct RunningDigest {
    running: Context,
    expected: String,
    target: String,
}

#[derive(Clone, Copy, Debug, thiserror::Error)]
#[error("the body does not match its digest")]
pub(crate) struct DigestMismatch;

impl Verified {
    pub(crate) fn has_matched_digest(self) -> bool {
        self.has_matched_digest
    }
}

impl DigestCheck {
    /// For a body that has no digest to match.
    fn none() -> Self {
        Self::Passed(Verified { has_matched_digest: false })
    }

    /// For the body of a response to `target`, none of which has been seen yet.
    pub(crate) fn new(rules: &PathRules, target: &str, status: StatusCode) -> Self {
        let is_required = rules.storage.has_digest && status.is_success();
        match is_required.then(|| NamedDigest::in_target(target)).flatten() {
            None => Self::none(),
            Some(NamedDigest { algorithm, hex }) => Self::Pending(Box::new(RunningDigest {
                running: Context::new(algorithm),
                expected: hex,
                target: target.to_owned(),
            })),
        }
    }

    /// For the body that goes with `record`, under today's rules.
    pub(crate) fn of(settings: &LiveSettings, record: &Record) -> Self {
        let target = &record.meta.target;
        if record.is_verified() {
            return Self::Passed(Verified { has_matched_digest: true });
        }
        if record.is_head_only {
            return Self::none();
        }
        // The rules take longer to work out than this, and few paths name a digest.
        match NamedDigest::in_target(target).and_then(|_| record.rules(settings)) {
            Some(rules) => Self::new(&rules, target, record.status),
            None => Self::none(),
        }
    }

    pub(crate) fn passed(&self) -> Option<Verified> {
        match self {
            Self::Passed(proof) => Some(*proof),
            Self::Pending(_) => None,
        }
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        if let Self::Pending(digest) = self {
            digest.running.update(bytes);
        }
    }

    /// To be called once every byte has been given to [`Self::update`], in order.
    pub(crate) fn finish(self) -> Result<Verified, DigestMismatch> {
        let digest = match self {
            Self::Passed(proof) => return Ok(proof),
            Self::Pending(digest) => digest,
        };
        let actual = digest.running.finish();
        let actual: String = actual.as_ref().iter().map(|byte| format!("{byte:02x}")).collect();
        if actual != digest.expected {
            warn!(target = digest.target, "a body does not match its digest");
            return Err(DigestMismatch);
        }
        Ok(Verified { has_matched_digest: true })
    }

    pub(crate) fn of_whole(mut self, body: &[u8]) -> Result<Verified, DigestMismatch> {
        self.update(body);
        self.finish()
    }

    /// Makes a body that is only passed on break off before its last piece, unless it matches.
    pub(crate) fn guard(self, body: Body) -> Result<Body, DigestMismatch> {
        let length = body.left();
        if self.passed().is_some() || length == Some(0) {
            return self.finish().map(|_| body);
        }
        let pieces = stream::try_unfold((body, Some(self)), |(mut body, check)| async move {
            let Some(mut check) = check else { return Ok(None) };
            let piece: Option<Bytes> = body.try_next().await?;
            check.update(piece.as_deref().unwrap_or_default());
            let check = match body.left() {
                Some(0) => check.finish().map(|_| None)?,
                _ => Some(check),
            };
            Ok::<_, BodyError>(piece.map(|piece| (piece, (body, check))))
        });
        Ok(Body::stream(pieces, length))
    }
}

impl From<DigestMismatch> for BodyError {
    fn from(_: DigestMismatch) -> Self {
        SenderFault::WrongDigest.into()
    }
}

#[cfg(test)]
impl DigestCheck {
    pub(crate) fn without_digest() -> Self {
        Self::none()
    }
}
