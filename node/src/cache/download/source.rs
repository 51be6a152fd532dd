//! Where a run gets its bytes: a peer that has the same version, or else the origin.

use http::{HeaderValue, Method, Response, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, StrongValidator};
use tracing::debug;

use super::{
    Download,
    state::Span,
    supplier::{Stretch, Supplier},
};
use crate::{
    cache::origin_fetch::fetch_from_origin,
    message::{
        body::Body,
        body_error::{BodyError, ClusterFault, SenderFault},
    },
    model::{CacheRequest, Pace},
};

/// An open response, whose first byte is the one at `start`.
pub(crate) struct Source {
    pub(super) body: Body,
    pub(super) start: u64,
    /// The length of the whole, if the body is only a part of it.
    part_of: Option<u64>,
    /// Where it ends, if that is before the end of a body whose length is not known.
    pub(super) until: Option<u64>,
    pub(super) is_peer: bool,
}

#[derive(Debug)]
pub(super) enum SourceError {
    /// The origin has another version now.
    Changed,
    Broken(BodyError),
}

impl Source {
    pub(crate) fn whole(body: Body) -> Self {
        Self { body, start: 0, part_of: None, until: None, is_peer: false }
    }

    pub(crate) fn part(body: Body, range: &ContentRange) -> Self {
        let body = body.slice(0, Some(range.part.end - range.part.start));
        Self {
            body,
            start: range.part.start,
            part_of: Some(range.length),
            ..Self::whole(Body::EMPTY)
        }
    }

    pub(super) fn is_partial(&self) -> bool {
        self.part_of.is_some()
    }

    /// The whole chunks that a run on it should fill.
    pub(super) fn span(&self) -> Span {
        let end = self.body.left().map(|left| self.start + left);
        let Some(length) = self.part_of else { return Span { start: 0, end } };
        let whole_chunks = |at: u64| at.next_multiple_of(shoal_storage::CHUNK).min(length);
        Span { start: whole_chunks(self.start), end: end.map(whole_chunks) }
    }
}

impl Download {
    /// A source for the start of `span`: the supplier if it has all of that, or else the origin.
    pub(super) async fn open(
        &self,
        span: Span,
        request: Option<&CacheRequest>,
        pace: Pace,
    ) -> Result<Source, SourceError> {
        let supplier = self.state.lock().supplier.clone();
        if let Some(supplier) =
            supplier.filter(|supplier| supplier.first_stretch(span) == Stretch::FromPeer(span))
        {
            let Supplier { peer, version, relays, .. } = supplier;
            let part = span.start..span.end.unwrap_or(u64::MAX);
            match self.cache.cluster.read(peer, self.key, version, part, pace, relays).await {
                Ok(body) => {
                    return Ok(Source { start: span.start, is_peer: true, ..Source::whole(body) });
                }
                Err(error) => debug!(%peer, %error, "a peer cannot supply a body"),
            }
            self.state.lock().supplier = None;
        }

        let response = self.ask_origin(request, Some(span)).await?;
        // Only equal lengths can show that a 200 is the whole, and not an unlabelled slice.
        let is_whole = self.length().is_some() && response.body().left() == self.length();
        let is_same_version = StrongValidator::of(response.headers()) == self.validator;
        if response.status() == StatusCode::OK && is_same_version && !is_whole {
            drop(response);
            return self.open_whole(span, request).await;
        }
        self.continuation(response, span.start).ok_or(SourceError::Changed)
    }

    /// The origin's whole body, as a source for `span`.
    pub(super) async fn open_whole(
        &self,
        span: Span,
        request: Option<&CacheRequest>,
    ) -> Result<Source, SourceError> {
        let response = self.ask_origin(request, None).await?;
        self.continuation(response, span.start).ok_or(SourceError::Changed)
    }

    /// A 200 or a 206.
    async fn ask_origin(
        &self,
        request: Option<&CacheRequest>,
        span: Option<Span>,
    ) -> Result<Response<Body>, SourceError> {
        let Some(request) = request.filter(|request| request.is_get_or_head()) else {
            return Err(SourceError::Broken(ClusterFault::SourceGone.into()));
        };
        let validator = self.validator.as_ref().ok_or(SourceError::Changed)?;

        let mut headers = request.shared_headers();
        if let Some(Span { start, end }) = span {
            let range = HeaderValue::try_from(RangeSpec::From { start, end }.to_string());
            headers.extend(range.map(|range| (header::RANGE, range)));
            headers.insert(header::IF_RANGE, validator.if_range());
        }
        let response = fetch_from_origin(request, Method::GET, headers, None).await;
        let response = response
            .map_err(|error| SourceError::Broken(SenderFault::NoAnswer(error.into()).into()))?;
        check_status(response.status())?;
        Ok(response)
    }

    /// The response as a source, if it has the same version and reaches `at`.
    fn continuation(&self, response: Response<Body>, at: u64) -> Option<Source> {
        let (head, body) = response.into_parts();
        let mut state = self.state.lock();
        state.is_seekable = head.status == StatusCode::PARTIAL_CONTENT;
        let source = if state.is_seekable {
            let range = ContentRange::parse(&head.headers)?;
            // A run with no end of its own would take the end of this part for that of the body.
            let is_capped = state.length.is_none() && range.part.end < range.length;
            Source { until: is_capped.then_some(range.part.end), ..Source::part(body, &range) }
        } else {
            Source::whole(body)
        };
        let lengths = state.length.zip(source.part_of.or(source.body.left()));
        let same = StrongValidator::of(&head.headers) == self.validator
            && lengths.is_none_or(|(ours, theirs)| ours == theirs);
        (same && source.start <= at).then_some(source)
    }
}

/// Sorts the origin's answer to a request for more of a body.
fn check_status(status: StatusCode) -> Result<(), SourceError> {
    match status.as_u16() {
        200 | 206 => Ok(()),
        300..400 | 404 | 410 | 412 | 416 => Err(SourceError::Changed),
        _ => Err(SourceError::Broken(SenderFault::Status(status).into())),
    }
}

#[cfg(test)]
mod tests {
    use shoal_storage::CHUNK;

    use super::*;

    #[test]
    fn only_an_answer_about_the_resource_means_that_it_has_changed() {
        let check = |status| check_status(StatusCode::from_u16(status).unwrap());
        for status in [200, 206] {
            assert!(check(status).is_ok(), "{status}");
        }
        for status in [301, 304, 404, 410, 412, 416] {
            assert!(matches!(check(status), Err(SourceError::Changed)), "{status}");
        }
        for status in [401, 403, 429, 500, 503] {
            assert!(matches!(check(status), Err(SourceError::Broken(_))), "{status}");
        }
    }

    #[test]
    fn a_run_on_a_part_fills_only_whole_chunks() {
        let length = 3 * CHUNK + 5;
        for (part, start, end) in
            [(0..CHUNK, 0, CHUNK), (1..2 * CHUNK, CHUNK, 2 * CHUNK), (CHUNK..length, CHUNK, length)]
        {
            let source = Source::part(Body::EMPTY, &ContentRange { part, length });
            assert_eq!(source.span(), Span { start, end: Some(end) });
        }
    }
}
