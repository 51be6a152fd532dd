//! Going on with a transfer after the node or the disk that supplied it has failed.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use http::{HeaderValue, Method, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, StrongValidator};
use tracing::debug;
use xxhash_rust::xxh3::Xxh3;

use super::{Basis, CacheRequest, CacheResponse, entry};
use crate::{
    body::{Body, BodyError},
    crowd::Audience,
    metrics::{METRICS, Tier},
    node::Node,
};

/// Attempts in a row that may fail without bringing a byte.
const TRIES: u32 = 3;

struct Transfer {
    node: &'static Node,
    ask: Arc<CacheRequest>,
    body: Body,
    /// The offsets, in the whole body, of the next byte and of the end.
    at: u64,
    end: Option<u64>,
    proof: Proof,
    failures: u32,
    is_relayed: bool,
}

/// How to tell that another source has the same version.
enum Proof {
    Validator(StrongValidator),
    /// The hash of what was sent, from this offset on. The new body must have the same bytes there.
    Prefix(u64, Box<Xxh3>),
}

/// Why the rest of a transfer cannot be had.
enum NoRest {
    /// The URL has other bytes now.
    Changed,
    /// The new source broke too, as a copy does that was coming from the same node.
    Broken,
}

pub(super) fn protect(
    node: &'static Node,
    ask: Arc<CacheRequest>,
    answer: &mut CacheResponse,
    relayed: bool,
) {
    let response = &mut answer.response;
    if matches!(response.body(), Body::Whole(_)) || !matches!(answer.basis, Basis::Entry { .. }) {
        return;
    }
    let validator = StrongValidator::of(response.headers()).filter(|_| ask.method == Method::GET);
    let at = match (response.status(), ContentRange::parse(response.headers())) {
        (StatusCode::OK, _) => 0,
        (StatusCode::PARTIAL_CONTENT, Some(range)) => range.part.start,
        _ => return,
    };
    let is_from_own_disk = !relayed && answer.tier == Tier::Disk;
    // What was sent of a body that was still to be verified may be wrong, whatever its validator.
    let may_be_unverified = ask.terms.storage.has_digest && !is_from_own_disk;
    let proof = match validator {
        _ if may_be_unverified => Proof::Prefix(at, Box::default()),
        Some(validator) => Proof::Validator(validator),
        // Hashing every hit from this node's own disk would cost more than its rare failure.
        None if response.status() == StatusCode::OK && !is_from_own_disk => {
            Proof::Prefix(0, Box::default())
        }
        None => return,
    };
    let body = response.body_mut();
    let (end, needs_bytes) = (body.left().map(|n| at + n), matches!(proof, Proof::Prefix(..)));
    let guard = move |body: Body, at| {
        let length = body.left();
        let transfer =
            Transfer { node, ask, body, at, end, proof, failures: 0, is_relayed: relayed };
        let pieces = stream::try_unfold(transfer, |mut transfer| async move {
            Ok(transfer.next().await?.map(|piece| (piece, transfer)))
        });
        Body::stream(pieces, length)
    };
    match body {
        Body::File(file) if !needs_bytes => file.guard = Some(Box::new(guard)),
        body => *body = guard(std::mem::replace(body, Body::EMPTY), at),
    }
}

impl Transfer {
    /// A relay that began before its object was spread here would compete with that very copy.
    async fn leave_relay(&mut self) {
        let (node, key) = (self.node, &self.ask.key);
        if matches!(self.proof, Proof::Validator(_))
            && node.crowds.snapshot().widths.contains_key(key)
            && node.cache.downloads.has_arriving(key)
        {
            self.is_relayed = false;
            if let Ok(local) = Box::pin(self.rest()).await {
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
                    (self.at, self.failures) = (self.at + piece.len() as u64, 0);
                    if let Proof::Prefix(_, hash) = &mut self.proof {
                        hash.update(&piece);
                    }
                    return Ok(Some(piece));
                }
                Err(broken @ BodyError::Cluster(_)) if self.failures < TRIES => {
                    debug!(target = self.ask.target, at = self.at, %broken, "resuming a transfer");
                    self.failures += 1;
                    self.body = Body::EMPTY;
                    self.body = match Box::pin(self.rest()).await {
                        Ok(rest) => rest,
                        Err(NoRest::Changed) => return Err(broken),
                        Err(NoRest::Broken) => Body::stream(stream::iter([Err(broken)]), None),
                    };
                    METRICS.transfers_resumed.add(1);
                }
                ended => return ended,
            }
        }
    }

    async fn rest(&mut self) -> Result<Body, NoRest> {
        let mut ask = CacheRequest {
            headers: self.ask.shared_headers(),
            audience: Audience::Nobody,
            ..CacheRequest::clone(&self.ask)
        };
        let from = match self.proof {
            Proof::Validator(_) => self.at,
            Proof::Prefix(from, _) => from,
        };
        if from > 0 || (self.ask.range().is_some() && self.ask.terms.storage.has_digest) {
            let range = RangeSpec::From { start: from, end: self.end }.to_string();
            ask.headers
                .insert(header::RANGE, HeaderValue::try_from(range).map_err(|_| NoRest::Changed)?);
        }
        let (head, mut body) = entry::route(self.node, ask.into()).await.0.response.into_parts();
        let start = match head.status {
            StatusCode::OK => 0,
            StatusCode::PARTIAL_CONTENT => {
                ContentRange::parse(&head.headers).ok_or(NoRest::Changed)?.part.start
            }
            _ => return Err(NoRest::Changed),
        };
        let mut skip = self.at.checked_sub(start).ok_or(NoRest::Changed)?;
        let length = self.end.map(|end| end - self.at);
        let sent = match &self.proof {
            Proof::Validator(validator) => {
                let same = StrongValidator::of(&head.headers).as_ref() == Some(validator);
                return same.then(|| body.slice(skip, length)).ok_or(NoRest::Changed);
            }
            Proof::Prefix(_, sent) if start == from => sent.digest128(),
            Proof::Prefix(..) => return Err(NoRest::Changed),
        };
        let (mut seen, mut after, same_length) =
            (Xxh3::new(), Bytes::new(), body.left().map(|left| start + left) == self.end);
        while skip > 0 && same_length {
            after = body.try_next().await.map_err(|_| NoRest::Broken)?.ok_or(NoRest::Changed)?;
            let before = after.split_to(skip.min(after.len() as u64) as usize);
            seen.update(&before);
            skip -= before.len() as u64;
        }
        let rest = Body::stream(futures_util::StreamExt::chain(Body::Whole(after), body), length);
        (same_length && seen.digest128() == sent).then_some(rest).ok_or(NoRest::Changed)
    }
}
