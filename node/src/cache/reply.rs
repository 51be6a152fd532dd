//! Making a response from an entry: a 304, a 206, a 416, or the whole of it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use shoal_policy::{
    Stamp,
    cache::{ContentRange, is_not_modified, not_modified_fields, range_applies},
};

use super::{CacheRequest, CachedVariant, Content, Download, Record, stored_body};
use crate::{
    body::{Body, BodyError},
    node::Node,
    peer::Pace,
};

/// A response's head, and what is to follow it.
struct Plan {
    status: StatusCode,
    headers: HeaderMap,
    follows: Follows,
}

enum Follows {
    Nothing,
    Everything,
    Part(Range<u64>),
    /// Each with the lines that precede it, and then the closing line.
    Parts(Vec<(Bytes, Range<u64>)>, Bytes),
}

/// For a body in memory, with which nothing can go wrong.
pub(super) fn from_bytes(
    ask: &CacheRequest,
    record: &Record,
    bytes: &Bytes,
    now: Stamp,
) -> Response<Body> {
    let mut plan = Plan::new(ask, record, Some(bytes.len() as u64), now);
    let slice = |part: Range<u64>| Body::Whole(bytes.slice(part.start as usize..part.end as usize));
    let body = match std::mem::replace(&mut plan.follows, Follows::Nothing) {
        Follows::Nothing => Body::EMPTY,
        Follows::Everything => Body::Whole(bytes.clone()),
        Follows::Part(part) => slice(part),
        Follows::Parts(parts, closing) => {
            let bytes = bytes.clone();
            let slice = move |p: Range<u64>| bytes.slice(p.start as usize..p.end as usize).into();
            multipart(parts, closing, move |part| std::future::ready(Ok(slice(part))))
        }
    };
    plan.with(body)
}

/// Fails, before anything is sent, if the body turns out to be damaged or outdated.
pub(super) async fn from_held(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    held: &CachedVariant,
) -> Result<Response<Body>, BodyError> {
    let now = node.clock.now();
    if let Content::Bytes(bytes) = &held.content {
        return Ok(from_bytes(ask, &held.record, bytes, now));
    }
    Box::pin(from_file(node, ask, held, now)).await
}

async fn from_file(
    node: &'static Node,
    ask: &Arc<CacheRequest>,
    held: &CachedVariant,
    now: Stamp,
) -> Result<Response<Body>, BodyError> {
    let mut plan = Plan::new(ask, &held.record, held.content.length(), now);
    let (held, ask) = (held.clone(), ask.clone());
    let read = move |part: Option<Range<u64>>| {
        let (held, ask) = (held.clone(), ask.clone());
        async move { read(node, &held, part, Some(ask), Pace::Client).await }
    };
    let body = match std::mem::replace(&mut plan.follows, Follows::Nothing) {
        Follows::Nothing => Body::EMPTY,
        Follows::Everything => read(None).await?,
        Follows::Part(part) => read(Some(part)).await?,
        Follows::Parts(parts, closing) => multipart(parts, closing, move |part| read(Some(part))),
    };
    Ok(plan.with(body))
}

/// A part of an entry's body, or all of it. Gaps are fetched only if there is an `ask` to do it with.
pub(crate) async fn read(
    node: &'static Node,
    held: &CachedVariant,
    part: Option<Range<u64>>,
    ask: Option<Arc<CacheRequest>>,
    pace: Pace,
) -> Result<Body, BodyError> {
    let length = held.content.length();
    let (start, end) = part.map_or((0, length), |part| (part.start, Some(part.end)));
    let end = end.map(|end| end.min(length.unwrap_or(end)).max(start));
    let download = match (&held.content, end) {
        (Content::Bytes(bytes), _) => {
            let part = bytes.get(start as usize..end.unwrap_or(start) as usize).unwrap_or_default();
            return Ok(bytes.slice_ref(part).into());
        }
        (Content::File(file), Some(end)) if file.is_whole() => {
            return stored_body::read(file, start..end).await;
        }
        (Content::File(file), _) => Download::of_gaps(node, held, file).await?,
        (Content::Arriving(download), _) => download.clone(),
    };
    download.read(start, end, ask, pace).await
}

impl Plan {
    fn new(ask: &CacheRequest, record: &Record, length: Option<u64>, now: Stamp) -> Self {
        let (status, stored) = (record.status, &record.headers);
        let mut plan =
            if !ask.has_method_with_body() && is_not_modified(&ask.headers, status, stored) {
                let headers = not_modified_fields(stored);
                Self { status: StatusCode::NOT_MODIFIED, headers, follows: Follows::Nothing }
            } else {
                Self { status, headers: stored.clone(), follows: Follows::Everything }
            };
        plan.headers.insert(header::AGE, record.age(now).as_secs().into());

        if ask.method == Method::HEAD {
            let has_body =
                matches!(plan.follows, Follows::Everything) && status != StatusCode::NO_CONTENT;
            plan.headers
                .extend(length.filter(|_| has_body).map(|n| (header::CONTENT_LENGTH, n.into())));
            plan.follows = Follows::Nothing;
        } else if let Some(ranges) = ask.range().filter(|_| plan.status == StatusCode::OK)
            && let Some(length) = length.filter(|&length| length > 0)
            && range_applies(&ask.headers, stored)
        {
            plan.narrow(ranges.within(length), length);
        }
        plan
    }

    /// RFC 9110 §15.3.7 and §15.5.17.
    fn narrow(&mut self, parts: Vec<Range<u64>>, length: u64) {
        let range = |part: &Range<u64>| ContentRange { part: part.clone(), length };
        self.status = StatusCode::PARTIAL_CONTENT;
        self.headers.remove("content-digest");
        self.headers.remove("content-md5");
        let (name, value) = match &parts[..] {
            [] => {
                self.headers = not_modified_fields(&self.headers);
                (self.status, self.follows) = (StatusCode::RANGE_NOT_SATISFIABLE, Follows::Nothing);
                (header::CONTENT_RANGE, format!("bytes */{length}"))
            }
            [part] => {
                self.follows = Follows::Part(part.clone());
                (header::CONTENT_RANGE, range(part).to_string())
            }
            _ => {
                let boundary = format!("{:032x}", rand::random::<u128>());
                let kind =
                    self.headers.get(header::CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
                let kind = kind.map(|kind| format!("Content-Type: {kind}\r\n")).unwrap_or_default();
                let parts = parts.into_iter().map(|part| {
                    let range = range(&part);
                    (
                        format!("\r\n--{boundary}\r\n{kind}Content-Range: {range}\r\n\r\n").into(),
                        part,
                    )
                });
                self.follows =
                    Follows::Parts(parts.collect(), format!("\r\n--{boundary}--\r\n").into());
                (header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"))
            }
        };
        self.headers.extend(HeaderValue::try_from(value).map(|value| (name, value)));
    }

    fn with(self, body: Body) -> Response<Body> {
        let mut response = Response::new(body);
        (*response.status_mut(), *response.headers_mut()) = (self.status, self.headers);
        response
    }
}

fn multipart<F: Future<Output = Result<Body, BodyError>> + Send + 'static>(
    parts: Vec<(Bytes, Range<u64>)>,
    closing: Bytes,
    read: impl Fn(Range<u64>) -> F + Send + 'static,
) -> Body {
    let sizes = parts.iter().map(|(lines, part)| lines.len() as u64 + part.end - part.start);
    let length = sizes.sum::<u64>() + closing.len() as u64;
    let pieces = stream::iter(parts).flat_map(move |(lines, part)| {
        Body::Whole(lines).chain(stream::once(read(part)).try_flatten())
    });
    Body::stream(pieces.chain(Body::Whole(closing)), Some(length))
}
