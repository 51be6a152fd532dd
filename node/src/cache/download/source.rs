//! Where a run gets its bytes: a peer that has the same version, or else the origin.

use http::{HeaderValue, Response, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, StrongValidator};
use tracing::debug;

use super::{Download, Supplier, state::Span, supplier::Stretch};
use crate::{
    body::{Body, BodyError},
    cache::CacheRequest,
    peer::{self, Pace},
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

pub(super) enum Unavailable {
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
        ask: Option<&CacheRequest>,
        pace: Pace,
    ) -> Result<Source, Unavailable> {
        let supplier = self.state.lock().supplier.clone();
        if let Some(supplier) =
            supplier.filter(|it| it.first_stretch(span) == Stretch::FromPeer(span))
        {
            let Supplier { peer, version, relays, .. } = supplier;
            let part = span.start..span.end.unwrap_or(u64::MAX);
            match peer::read(self.node, peer, self.key, version, part, pace, relays).await {
                Ok(body) => {
                    return Ok(Source { start: span.start, is_peer: true, ..Source::whole(body) });
                }
                Err(error) => debug!(%peer, %error, "a peer cannot supply a body"),
            }
            self.state.lock().supplier = None;
        }

        let response = self.ask_origin(ask, Some(span)).await?;
        // Only equal lengths can show that a 200 is the whole, and not an unlabelled slice.
        let is_whole = self.length().is_some() && response.body().left() == self.length();
        let is_same_version = StrongValidator::of(response.headers()) == self.validator;
        if response.status() == StatusCode::OK && is_same_version && !is_whole {
            drop(response);
            return self.open_whole(span, ask).await;
        }
        self.continuation(response, span.start).ok_or(Unavailable::Changed)
    }

    /// The origin's whole body, as a source for `span`.
    pub(super) async fn open_whole(
        &self,
        span: Span,
        ask: Option<&CacheRequest>,
    ) -> Result<Source, Unavailable> {
        let response = self.ask_origin(ask, None).await?;
        self.continuation(response, span.start).ok_or(Unavailable::Changed)
    }

    /// A 200 or a 206.
    async fn ask_origin(
        &self,
        ask: Option<&CacheRequest>,
        span: Option<Span>,
    ) -> Result<Response<Body>, Unavailable> {
        let fails = |reason: String| Unavailable::Broken(BodyError::Source(reason));
        let Some(ask) = ask.filter(|ask| !ask.has_method_with_body()) else {
            return Err(Unavailable::Broken(BodyError::Cluster(
                "the body's source is gone".into(),
            )));
        };
        let validator = self.validator.as_ref().ok_or(Unavailable::Changed)?;

        let mut headers = ask.shared_headers();
        if let Some(Span { start, end }) = span {
            let range = HeaderValue::try_from(RangeSpec::From { start, end }.to_string());
            headers.extend(range.map(|range| (header::RANGE, range)));
            headers.insert(header::IF_RANGE, validator.if_range());
        }
        let get = CacheRequest { method: http::Method::GET, ..ask.clone() };
        let response =
            get.fetch(self.node, headers).await.map_err(|e| fails(e.refusal.to_string()))?;
        match response.status().as_u16() {
            200 | 206 => Ok(response),
            404 | 410 | 412 | 416 | 300..400 => Err(Unavailable::Changed),
            status => Err(fails(format!("the origin answered {status}"))),
        }
    }

    /// The response as a source, if it has the same version and reaches `at`.
    fn continuation(&self, response: Response<Body>, at: u64) -> Option<Source> {
        let (head, body) = response.into_parts();
        let mut state = self.state.lock();
        state.seekable = head.status == StatusCode::PARTIAL_CONTENT;
        let source = match state.seekable {
            true => {
                let range = ContentRange::parse(&head.headers)?;
                // A run with no end of its own would take the end of this part for that of the body.
                let is_capped = state.length.is_none() && range.part.end < range.length;
                Source { until: is_capped.then_some(range.part.end), ..Source::part(body, &range) }
            }
            false => Source::whole(body),
        };
        let lengths = state.length.zip(source.part_of.or(source.body.left()));
        let same = StrongValidator::of(&head.headers) == self.validator
            && lengths.is_none_or(|(ours, theirs)| ours == theirs);
        (same && source.start <= at).then_some(source)
    }
}
