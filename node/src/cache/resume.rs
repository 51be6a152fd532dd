//! Going on with a transfer after the node or the disk that supplied it has failed.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{HeaderValue, Method, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, ReplyKind, StrongValidator};
use shoal_storage::Key;
use tracing::{debug, info};
use xxhash_rust::xxh3::Xxh3;

use super::Cache;
use crate::{
    base::metrics::{METRICS, Tier},
    message::{
        body::{Body, Wrapper},
        body_error::BodyError,
        cache_status::Fate,
    },
    model::{Audience, CacheRequest, CacheResponse},
};

/// Attempts in a row that may fail without bringing a byte.
const MAX_FAILURES: u32 = 3;
const RETRY_PAUSE: Duration = Duration::from_millis(250);

struct Transfer {
    cache: &'static Cache,
    request: Arc<CacheRequest>,
    body: Body,
    /// The offsets, in the whole body, of the next byte and of the end.
    at: u64,
    end: Option<u64>,
    same_version: SameVersion,
    failures: u32,
    is_relayed: bool,
}

/// How to tell that another source has the same version.
enum SameVersion {
    Validator(StrongValidator),
    /// The hash of what was sent, from this offset on. The new body must have the same bytes there.
    Prefix(u64, Box<Xxh3>),
}

/// Why the rest of a transfer cannot be had.
#[derive(Clone, Copy, Debug, thiserror::Error)]
enum ResumeError {
    #[error("the URL has other bytes now")]
    Changed,
    /// As a copy does that was coming from the same node.
    #[error("the next source failed too")]
    Broken,
}

/// Whose word is taken for which version a URL has.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Witness {
    AnyEntry,
    Origin,
}

impl Cache {
    /// Makes the response's body go on from another source if its own fails.
    pub(super) fn make_resumable(
        &'static self,
        request: Arc<CacheRequest>,
        response: &mut CacheResponse,
    ) {
        if matches!(response.message.body(), Body::Whole(_)) || !response.is_from_entry() {
            return;
        }
        let is_relayed = response.outcome.fate() == Some(Fate::Relayed);
        let is_from_own_disk = !is_relayed && response.tier == Tier::Disk;
        let message = &mut response.message;
        let start = match (message.status(), ContentRange::parse(message.headers())) {
            (StatusCode::OK, _) => 0,
            (StatusCode::PARTIAL_CONTENT, Some(range)) => range.part.start,
            _ => return,
        };
        let validator =
            StrongValidator::of(message.headers()).filter(|_| request.method == Method::GET);
        // What was sent of a body that was still to be verified may be wrong, whatever its validator.
        let is_stored_on_peer = validator.is_some()
            && matches!(message.body(), Body::Socket(socket) if socket.is_stored);
        let may_be_unverified =
            request.rules.storage.has_digest && !is_from_own_disk && !is_stored_on_peer;
        let same_version = match validator {
            _ if may_be_unverified => SameVersion::Prefix(start, Box::default()),
            Some(validator) => SameVersion::Validator(validator),
            // Hashing every hit from this node's own disk would cost more than its rare failure.
            None if message.status() == StatusCode::OK && !is_from_own_disk => {
                SameVersion::Prefix(0, Box::default())
            }
            None => return,
        };

        let end = message.body().left().map(|length| start + length);
        let needs_bytes = matches!(same_version, SameVersion::Prefix(..));
        let key = request.key;
        let wrap = move |body: Body| {
            let at = end.zip(body.left()).map_or(start, |(end, left)| end - left);
            Transfer { cache: self, request, body, at, end, same_version, failures: 0, is_relayed }
                .into_body()
        };
        match message.body_mut() {
            Body::File(file) if !needs_bytes => file.wrapper = Wrapper::new(wrap),
            Body::Socket(socket) if !needs_bytes => {
                socket.wrapper = Wrapper::new(wrap);
                socket.needs_stream = Some(Box::new(move || self.is_being_spread_here(&key)));
            }
            body => *body = wrap(std::mem::replace(body, Body::EMPTY)),
        }
    }

    fn is_being_spread_here(&self, key: &Key) -> bool {
        self.crowds.snapshot().widths.contains_key(key) && self.downloads.has_arriving(key)
    }
}

impl Transfer {
    fn into_body(self) -> Body {
        let length = self.body.left();
        let pieces = stream::try_unfold(self, |mut transfer| async move {
            Ok(transfer.next().await?.map(|piece| (piece, transfer)))
        });
        Body::stream(pieces, length)
    }

    /// A relay that began before its object was spread here would compete with that very copy.
    async fn leave_relay(&mut self) {
        if matches!(self.same_version, SameVersion::Validator(_))
            && self.cache.is_being_spread_here(&self.request.key)
        {
            self.is_relayed = false;
            if let Ok(local) = Box::pin(self.rest(Witness::AnyEntry)).await {
                self.body = local;
            }
        }
    }

    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        if self.is_relayed {
            self.leave_relay().await;
        }
        loop {
            match self.body.try_next().await {
                Ok(Some(piece)) => {
                    self.at += piece.len() as u64;
                    self.failures = 0;
                    if let SameVersion::Prefix(_, hash) = &mut self.same_version {
                        hash.update(&piece);
                    }
                    return Ok(Some(piece));
                }
                Err(error @ BodyError::Cluster(_)) => {
                    self.body = Body::EMPTY;
                    let target = &self.request.target;
                    debug!(target, at = self.at, %error, "resuming a transfer");
                    match Box::pin(self.resume()).await {
                        Ok(rest) => self.body = rest,
                        Err(cause) => {
                            let target = &self.request.target;
                            info!(target, at = self.at, %error, %cause, "cannot resume a transfer");
                            return Err(error);
                        }
                    }
                    METRICS.transfers_resumed.add(1);
                }
                ended => return ended,
            }
        }
    }

    async fn resume(&mut self) -> Result<Body, ResumeError> {
        let mut witness = Witness::AnyEntry;
        while self.failures < MAX_FAILURES {
            if self.failures > 0 {
                tokio::time::sleep(RETRY_PAUSE * self.failures).await;
            }
            match self.rest(witness).await {
                // The next owner may not have heard of a write yet, and have the version before.
                Err(ResumeError::Changed) if witness == Witness::AnyEntry => {
                    witness = Witness::Origin;
                }
                Err(ResumeError::Broken) => self.failures += 1,
                outcome => {
                    self.failures += 1;
                    return outcome;
                }
            }
        }
        Err(ResumeError::Broken)
    }

    /// The body from `at` on, from whichever node would now answer the request.
    async fn rest(&mut self, witness: Witness) -> Result<Body, ResumeError> {
        let mut request = CacheRequest {
            headers: self.request.shared_headers(),
            audience: Audience::Nobody,
            ..CacheRequest::clone(&self.request)
        };
        if witness == Witness::Origin {
            request.arrived = self.cache.clock.now();
            request.bar.doubt = request.arrived;
        }
        let from = match self.same_version {
            SameVersion::Validator(_) => self.at,
            SameVersion::Prefix(from, _) => from,
        };
        if from > 0 || (self.request.range().is_some() && self.request.rules.storage.has_digest) {
            let range = RangeSpec::From { start: from, end: self.end }.to_string();
            request.headers.insert(
                header::RANGE,
                HeaderValue::try_from(range).map_err(|_| ResumeError::Changed)?,
            );
        }
        let (head, mut body) = self.cache.route(request.into()).await.message.into_parts();
        let start = match head.status {
            StatusCode::OK => 0,
            StatusCode::PARTIAL_CONTENT => {
                ContentRange::parse(&head.headers).ok_or(ResumeError::Changed)?.part.start
            }
            status if ReplyKind::of(status, &head.headers) == ReplyKind::Failure => {
                return Err(ResumeError::Broken);
            }
            _ => return Err(ResumeError::Changed),
        };
        let mut skip = self.at.checked_sub(start).ok_or(ResumeError::Changed)?;
        let length = self.end.map(|end| end - self.at);
        let sent = match &self.same_version {
            SameVersion::Validator(validator) => {
                let same = StrongValidator::of(&head.headers).as_ref() == Some(validator);
                return same.then(|| body.slice(skip, length)).ok_or(ResumeError::Changed);
            }
            SameVersion::Prefix(_, sent) if start == from => sent.digest128(),
            SameVersion::Prefix(..) => return Err(ResumeError::Changed),
        };
        let same_length = body.left().map(|left| start + left) == self.end;
        let mut seen = Xxh3::new();
        let mut after = Bytes::new();
        while skip > 0 && same_length {
            after = body
                .try_next()
                .await
                .map_err(|_| ResumeError::Broken)?
                .ok_or(ResumeError::Changed)?;
            let before = after.split_to(skip.min(after.len() as u64) as usize);
            seen.update(&before);
            skip -= before.len() as u64;
        }
        let rest = Body::stream(futures_util::StreamExt::chain(Body::Whole(after), body), length);
        (same_length && seen.digest128() == sent).then_some(rest).ok_or(ResumeError::Changed)
    }
}
