//! Where a run gets its bytes: a peer that has the same version, or else the origin.

use std::sync::Arc;

use http::{HeaderValue, Response, StatusCode, header};
use shoal_policy::cache::{ContentRange, RangeSpec, StrongValidator};
use tracing::debug;

use super::{Download, Supplier, state::Span, supplier::Stretch};
use crate::{
    body::{Body, Broken},
    cache::{Ask, copy},
    peer::{self, Pace},
};

/// An open response, whose first byte is the one at `start`.
pub(crate) struct Source {
    pub(super) body: Body,
    pub(super) start: u64,
    /// The length of the whole, if the body is only a part of it.
    part_of: Option<u64>,
    /// Where another source takes over, if that is planned.
    pub(super) until: Option<u64>,
    pub(super) is_peer: bool,
}

pub(super) enum Unavailable {
    /// The origin has another version now.
    Changed,
    Broken(Broken),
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
    /// A source for the start of `span`, which may end before the span does.
    pub(super) async fn open(
        self: &Arc<Self>,
        span: Span,
        ask: Option<&Ask>,
        pace: Pace,
    ) -> Result<Source, Unavailable> {
        let Some(supplier) = self.supplier(ask).await else {
            return self.open_origin(span, ask).await;
        };
        match supplier.first_stretch(span) {
            Stretch::FromOrigin(stretch) => {
                let source = self.open_origin(stretch, ask).await?;
                // An origin that ignores ranges would start from the beginning for each stretch.
                Ok(Source { until: stretch.end.filter(|_| source.is_partial()), ..source })
            }
            Stretch::FromPeer(stretch) => {
                let Supplier { peer, version, .. } = supplier;
                let part = stretch.start..stretch.end.unwrap_or(u64::MAX);
                match peer::read(self.node, peer, self.key, version, part, pace).await {
                    Ok(body) => Ok(Source {
                        start: span.start,
                        until: stretch.end,
                        is_peer: true,
                        ..Source::whole(body)
                    }),
                    Err(error) => {
                        debug!(%peer, %error, "a peer cannot supply a body");
                        self.state.lock().supplier = None;
                        self.open_origin(span, ask).await
                    }
                }
            }
        }
    }

    async fn supplier(self: &Arc<Self>, ask: Option<&Ask>) -> Option<Supplier> {
        if let Some(ask) = ask {
            let look = async || {
                if let Some(found) = copy::find_supplier(self.node, ask, &self.held()).await {
                    self.state.lock().supplier = Some(found);
                }
            };
            self.has_looked.get_or_init(look).await;
        }
        self.state.lock().supplier.clone()
    }

    async fn open_origin(&self, span: Span, ask: Option<&Ask>) -> Result<Source, Unavailable> {
        let fails = |reason: String| Unavailable::Broken(Broken::Source(reason));
        let Some(ask) = ask.filter(|ask| !ask.is_query()) else {
            return Err(Unavailable::Broken(Broken::Cluster("the body's source is gone".into())));
        };
        let validator = self.validator.as_ref().ok_or(Unavailable::Changed)?;

        let get = Ask { method: http::Method::GET, ..ask.clone() };
        let fetch = async |headers| {
            get.fetch(self.node, headers).await.map_err(|e| fails(e.refusal.to_string()))
        };

        let mut headers = ask.shared_headers();
        let range = RangeSpec::From { start: span.start, end: span.end };
        headers
            .extend(HeaderValue::try_from(range.to_string()).map(|range| (header::RANGE, range)));
        headers.insert(header::IF_RANGE, validator.if_range());
        let mut response = fetch(headers).await?;
        // Only the two lengths can show that a 200 is the whole, and not an unlabelled slice.
        let has_lengths = self.length().is_some() && response.body().left().is_some();
        if response.status() == StatusCode::OK && !has_lengths {
            drop(response);
            response = fetch(ask.shared_headers()).await?;
        }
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
            true => {
                let range = ContentRange::parse(&head.headers)?;
                // A run with no end of its own would take the end of this part for that of the body.
                let is_capped = state.length.is_none() && range.part.end < range.length;
                let is_useful = range.part.end > at || range.length == at;
                Source {
                    until: is_capped.then_some(range.part.end),
                    ..is_useful.then(|| Source::part(body, &range))?
                }
            }
            false => Source::whole(body),
        };
        let lengths = state.length.zip(source.part_of.or(source.body.left()));
        let same = StrongValidator::of(&head.headers) == self.validator
            && lengths.is_none_or(|(ours, theirs)| ours == theirs);
        (same && source.start <= at).then_some(source)
    }
}
