//! Where a run gets its bytes: a peer that has the same version, or else the origin.

use http::{HeaderValue, Response, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, StrongValidator};
use tracing::debug;

use super::{Download, state::Span};
use crate::{
    body::{Body, Broken},
    cache::Ask,
    peer,
};

/// An open response, whose first byte is the one at `start`.
pub(crate) struct Source {
    pub(super) body: Body,
    pub(super) start: u64,
    /// The length of the whole, if the body is only a part of it.
    part_of: Option<u64>,
}

pub(super) enum Unavailable {
    /// The origin has another version now.
    Changed,
    Broken(Broken),
}

impl Source {
    pub(crate) fn whole(body: Body) -> Self {
        Self { body, start: 0, part_of: None }
    }

    pub(crate) fn part(body: Body, range: &ContentRange) -> Self {
        let body = body.slice(0, Some(range.part.end - range.part.start));
        Self { body, start: range.part.start, part_of: Some(range.length) }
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
    pub(super) async fn open(&self, span: Span, ask: Option<&Ask>) -> Result<Source, Unavailable> {
        let peer = self.state.lock().peer;
        if let Some(peer) = peer {
            let (version, part) =
                (self.record.facts.version, span.start..span.end.unwrap_or(u64::MAX));
            match peer::read(self.node, peer, self.key, version, part, self.pace).await {
                Ok(body) => return Ok(Source { body, start: span.start, part_of: None }),
                Err(error) => debug!(%peer, %error, "a peer cannot supply a body"),
            }
            self.state.lock().peer = None;
        }
        let fails = |reason: String| Unavailable::Broken(Broken::Source(reason));
        let Some(ask) = ask.filter(|ask| !ask.is_query()) else {
            return Err(Unavailable::Broken(Broken::Cluster("the body's source is gone".into())));
        };
        let validator = self.validator.as_ref().ok_or(Unavailable::Changed)?;

        let mut headers = ask.shared_headers();
        let range = RangeSpec::From { start: span.start, end: span.end };
        headers
            .extend(HeaderValue::try_from(range.to_string()).map(|range| (header::RANGE, range)));
        headers.insert(header::IF_RANGE, validator.if_range());
        let get = Ask { method: http::Method::GET, ..ask.clone() };
        let response =
            get.fetch(self.node, headers).await.map_err(|e| fails(e.refusal.to_string()))?;
        match response.status().as_u16() {
            200 | 206 => self.continuation(response, span.start).ok_or(Unavailable::Changed),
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
            true => Source::part(body, &ContentRange::parse(&head.headers)?),
            false => Source::whole(body),
        };
        let lengths = state.length.zip(source.part_of.or(source.body.left()));
        let same = StrongValidator::of(&head.headers) == self.validator
            && lengths.is_none_or(|(ours, theirs)| ours == theirs);
        (same && source.start <= at).then_some(source)
    }
}
