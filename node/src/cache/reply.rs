//! Making a response from an entry: a 304, a 206, a 416, or the whole of it.

use std::{ops::Range, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, Method, Response, StatusCode, header};
use shoal_policy::{
    Stamp,
    cache::{ContentRange, is_not_modified, not_modified_fields, range_applies},
};
use shoal_storage::{BodyFile, BodyReader, CHUNK};

use super::{
    Cache,
    download::Download,
    variant::{CachedVariant, Content},
};
use crate::{
    message::{body::Body, body_error::BodyError, file_body::FileReader},
    model::{CacheRequest, Pace, Record},
};

/// A response's head, and what is to follow it.
struct Plan {
    status: StatusCode,
    headers: HeaderMap,
    payload: Payload,
}

enum Payload {
    Nothing,
    Everything,
    Part(Range<u64>),
    /// Each with the lines that precede it, and then the closing line.
    Parts(Vec<(Bytes, Range<u64>)>, Bytes),
}

/// For a body in memory, with which nothing can go wrong.
pub(super) fn response_from_bytes(
    request: &CacheRequest,
    record: &Record,
    bytes: &Bytes,
    now: Stamp,
) -> Response<Body> {
    let mut plan = Plan::new(request, record, Some(bytes.len() as u64), now);
    let slice = |part: Range<u64>| Body::Whole(bytes.slice(part.start as usize..part.end as usize));
    let body = match std::mem::replace(&mut plan.payload, Payload::Nothing) {
        Payload::Nothing => Body::EMPTY,
        Payload::Everything => Body::Whole(bytes.clone()),
        Payload::Part(part) => slice(part),
        Payload::Parts(parts, closing) => {
            let bytes = bytes.clone();
            let slice = move |p: Range<u64>| bytes.slice(p.start as usize..p.end as usize).into();
            multipart(parts, closing, move |part| std::future::ready(Ok(slice(part))))
        }
    };
    plan.with(body)
}

impl Cache {
    /// A response without a body, or with a small range of a file that is open and in the page cache.
    pub(super) fn response_if_ready(
        &self,
        request: &CacheRequest,
        record: &Record,
        file: &Arc<BodyFile>,
    ) -> Option<Response<Body>> {
        let disk = self.disks.of(&request.key);
        if !file.is_whole() || file.is_gone() || disk.is_hung() {
            return None;
        }
        let plan = Plan::new(request, record, file.length(), request.arrived);
        let body = match &plan.payload {
            Payload::Nothing => Body::EMPTY,
            Payload::Part(part) if self.is_sent_from_here(part.end - part.start) => {
                let reader = BodyReader::join(file)?;
                let mut at = part.start;
                while at < part.end {
                    at = reader.ready_part(at..part.end)?.end;
                }
                FileReader { reader, threads: disk.threads }.into_ready_body(part.clone())
            }
            _ => return None,
        };
        Some(plan.with(body))
    }

    /// A larger part may be redirected, and must be able to go on from another node.
    fn is_sent_from_here(&self, length: u64) -> bool {
        let redirect_above = self.settings.load().config.offload.redirect_above;
        length <= redirect_above.map_or(CHUNK, |size| size.0.min(CHUNK))
    }

    /// Fails, before anything is sent, if the body turns out to be damaged or outdated.
    pub(super) async fn response_from(
        &'static self,
        request: &Arc<CacheRequest>,
        cached: &CachedVariant,
    ) -> Result<Response<Body>, BodyError> {
        let now = self.clock.now();
        if let Content::Bytes(bytes) = &cached.content {
            return Ok(response_from_bytes(request, &cached.record, bytes, now));
        }
        Box::pin(self.response_from_file(request.clone(), cached.clone(), now)).await
    }

    async fn response_from_file(
        &'static self,
        request: Arc<CacheRequest>,
        cached: CachedVariant,
        now: Stamp,
    ) -> Result<Response<Body>, BodyError> {
        let mut plan = Plan::new(&request, &cached.record, cached.content.length(), now);
        let read = move |part: Option<Range<u64>>| {
            let cached = cached.clone();
            let request = request.clone();
            async move { self.read_body(&cached, part, Some(request), Pace::Client).await }
        };
        let body = match std::mem::replace(&mut plan.payload, Payload::Nothing) {
            Payload::Nothing => Body::EMPTY,
            Payload::Everything => read(None).await?,
            Payload::Part(part) => read(Some(part)).await?,
            Payload::Parts(parts, closing) => {
                multipart(parts, closing, move |part| read(Some(part)))
            }
        };
        Ok(plan.with(body))
    }

    /// A part of an entry's body, or all of it. Gaps come from the origin only if there is a `request`.
    pub(crate) async fn read_body(
        &'static self,
        cached: &CachedVariant,
        part: Option<Range<u64>>,
        request: Option<Arc<CacheRequest>>,
        pace: Pace,
    ) -> Result<Body, BodyError> {
        let length = cached.content.length();
        let start = part.as_ref().map_or(0, |part| part.start);
        let end =
            part.map(|part| part.end).into_iter().chain(length).min().map(|end| end.max(start));
        let download = match (&cached.content, end) {
            (Content::Bytes(bytes), _) => {
                let part =
                    bytes.get(start as usize..end.unwrap_or(start) as usize).unwrap_or_default();
                return Ok(bytes.slice_ref(part).into());
            }
            (Content::File(file), Some(end)) if file.is_whole() => {
                if start == end {
                    return Ok(Body::EMPTY);
                }
                let threads = self.disks.of(&cached.key).threads;
                let was_open = BodyReader::join(file).is_some();
                let file = FileReader::open(file, threads).await?;
                if !was_open && end - start <= CHUNK {
                    self.keep_open(&file.reader);
                }
                return file.into_body(start..end).await;
            }
            (Content::File(file), _) => Download::of_gaps(self, cached, file).await?,
            (Content::Arriving(download), _) => download.clone(),
        };
        download.read(start, end, request, pace).await
    }
}

impl Plan {
    fn new(request: &CacheRequest, record: &Record, length: Option<u64>, now: Stamp) -> Self {
        let status = record.status;
        let stored = &record.headers;
        let mut plan =
            if request.is_get_or_head() && is_not_modified(&request.headers, status, stored) {
                let headers = not_modified_fields(stored);
                Self { status: StatusCode::NOT_MODIFIED, headers, payload: Payload::Nothing }
            } else {
                Self { status, headers: stored.clone(), payload: Payload::Everything }
            };
        plan.headers.insert(header::AGE, record.age(now).as_secs().into());

        if request.method == Method::HEAD {
            // An entry without a body has the length among its fields.
            let has_body = !record.is_head_only
                && matches!(plan.payload, Payload::Everything)
                && status != StatusCode::NO_CONTENT;
            plan.headers
                .extend(length.filter(|_| has_body).map(|n| (header::CONTENT_LENGTH, n.into())));
            plan.payload = Payload::Nothing;
        } else if let Some(ranges) = request.range().filter(|_| plan.status == StatusCode::OK)
            && let Some(length) = length.filter(|&length| length > 0)
            && range_applies(&request.headers, stored)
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
                self.status = StatusCode::RANGE_NOT_SATISFIABLE;
                self.payload = Payload::Nothing;
                (header::CONTENT_RANGE, format!("bytes */{length}"))
            }
            [part] => {
                self.payload = Payload::Part(part.clone());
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
                self.payload =
                    Payload::Parts(parts.collect(), format!("\r\n--{boundary}--\r\n").into());
                (header::CONTENT_TYPE, format!("multipart/byteranges; boundary={boundary}"))
            }
        };
        self.headers.extend(HeaderValue::try_from(value).map(|value| (name, value)));
    }

    fn with(self, body: Body) -> Response<Body> {
        let mut response = Response::new(body);
        *response.status_mut() = self.status;
        *response.headers_mut() = self.headers;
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
