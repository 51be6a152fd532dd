//! What an origin has made of the range that a fill asked for.

use http::{Response, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, may_be_unlabelled_slice};
use shoal_storage::CHUNK;

use super::Fetched;
use crate::{
    cache::origin_fetch::fetch_from_origin,
    message::{body::Body, content::is_event_stream},
    model::CacheRequest,
    origin::OriginError,
};

/// Whether a 200 that answers `range` may be only that range. A short range is waited for.
pub(super) async fn may_be_slice(range: RangeSpec, response: &mut Response<Body>) -> bool {
    let size = match range {
        RangeSpec::From { start, end } => end.map(|end| end - start),
        RangeSpec::Suffix(count) => Some(count),
    };
    let mut length = response.body().left();
    if is_event_stream(response.headers()) {
        return false;
    } else if let Some(size) = size.filter(|&size| length.is_none() && size <= 3 * CHUNK) {
        // If there is a byte more, it makes no difference how many.
        length = response.body_mut().peek(size as usize + 1).await.map(|start| start.len() as u64);
    }
    may_be_unlabelled_slice(range, length, response.headers())
}

impl Fetched {
    /// The part of the whole that a 206 has, if it was asked for and agrees with itself.
    pub(super) fn part(&self) -> Option<ContentRange> {
        if self.response.status() != StatusCode::PARTIAL_CONTENT || self.range.is_none() {
            return None;
        }
        let range = ContentRange::parse(self.response.headers())?;
        let length = self.response.body().left();
        length.is_none_or(|length| length == range.part.end - range.part.start).then_some(range)
    }
}

/// Cuts the client's range out of the chunks that were asked for in its place, or asks again.
pub(super) async fn own_range(
    request: &CacheRequest,
    mut response: Response<Body>,
    got: Option<ContentRange>,
) -> Result<Response<Body>, OriginError> {
    let single = request.range().filter(|range| range.is_single()).map(|range| range.first());
    let wanted = |got: &ContentRange| single.and_then(|range: RangeSpec| range.within(got.length));
    if let Some((got, part)) = got.and_then(|got| wanted(&got).map(|part| (got, part)))
        && got.part.start <= part.start
        && part.end <= got.part.end
        && shoal_policy::cache::range_applies(&request.headers, response.headers())
        && let Ok(range) = (ContentRange { part: part.clone(), ..got }).to_string().try_into()
    {
        response.headers_mut().insert(header::CONTENT_RANGE, range);
        response.headers_mut().remove(header::CONTENT_LENGTH);
        let skip = part.start - got.part.start;
        let length = part.end - part.start;
        return Ok(response.map(|body| body.slice(skip, Some(length))));
    }
    drop(response);
    fetch_from_origin(request, request.method.clone(), request.headers.clone(), None).await
}
