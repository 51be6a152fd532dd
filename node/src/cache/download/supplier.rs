//! A peer that has some or all of a body, and which parts to ask it for.

use std::ops::Range;

use shoal_membership::NodeId;
use shoal_storage::CHUNK;

use super::state::Span;
use crate::model::{Relays, Version};

#[derive(Clone, Debug)]
pub(crate) struct Supplier {
    pub(super) peer: NodeId,
    /// The peer's name for the body.
    pub(super) version: Version,
    pub(crate) length: Option<u64>,
    /// Through how many further peers the body is still on its way to this one.
    pub(crate) relays: Relays,
    /// In rising order and in whole chunks, or `None` for all of it.
    parts: Option<Vec<Range<u64>>>,
}

/// The first stretch of a span that comes from one place.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Stretch {
    FromPeer(Span),
    FromOrigin(Span),
}

impl Supplier {
    /// Parts that make no sense are left out.
    pub(crate) fn new(
        peer: NodeId,
        version: Version,
        length: Option<u64>,
        mut parts: Option<Vec<Range<u64>>>,
    ) -> Self {
        let total = length.unwrap_or_default();
        let mut reached = 0;
        let mut is_sound = |part: &Range<u64>| {
            let is_chunks = part.start.is_multiple_of(CHUNK)
                && (part.end.is_multiple_of(CHUNK) || part.end == total);
            let is_next = reached <= part.start && part.start < part.end && part.end <= total;
            reached = reached.max(part.end);
            is_chunks && is_next
        };
        parts.iter_mut().for_each(|parts| parts.retain(&mut is_sound));
        Self { peer, version, length, relays: Relays::default(), parts }
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.parts.is_none()
    }

    pub(super) fn first_stretch(&self, span: Span) -> Stretch {
        let Some(parts) = &self.parts else { return Stretch::FromPeer(span) };
        let until =
            |end: u64| Span { end: Some(span.end.map_or(end, |wanted| wanted.min(end))), ..span };
        match parts.iter().find(|part| part.end > span.start) {
            Some(part) if part.start <= span.start => Stretch::FromPeer(until(part.end)),
            Some(part) => Stretch::FromOrigin(until(part.start)),
            None => Stretch::FromOrigin(span),
        }
    }

    /// What the peer has, less the parts that are `present` here, which are in rising order.
    pub(crate) fn parts_beyond(&self, present: &[Range<u64>]) -> Vec<Range<u64>> {
        let whole = 0..self.length.unwrap_or_default();
        let mut present = present.iter().peekable();
        let mut missing = Vec::new();
        for part in self.parts.as_deref().unwrap_or(std::slice::from_ref(&whole)) {
            let mut at = part.start;
            while at < part.end {
                while present.next_if(|here| here.end <= at).is_some() {}
                match present.peek() {
                    Some(here) if here.start <= at => at = here.end,
                    next => {
                        let end = next.map_or(part.end, |here| here.start.min(part.end));
                        missing.push(at..end);
                        at = end;
                    }
                }
            }
        }
        missing
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chunks(parts: &[(u64, u64)]) -> Vec<Range<u64>> {
        parts.iter().map(|(start, end)| start * CHUNK..end * CHUNK).collect()
    }

    fn supplier(parts: Option<&[(u64, u64)]>) -> Supplier {
        Supplier::new(NodeId(1), Version::new(), Some(10 * CHUNK), parts.map(chunks))
    }

    #[test]
    fn the_origin_is_asked_only_for_what_the_peer_lacks() {
        let span = |start, end| Span { start: start * CHUNK, end: Some(end * CHUNK) };
        let partial = supplier(Some(&[(1, 4), (6, 8)]));
        for (wanted, stretch) in [
            (span(0, 10), Stretch::FromOrigin(span(0, 1))),
            (span(1, 10), Stretch::FromPeer(span(1, 4))),
            (span(2, 3), Stretch::FromPeer(span(2, 3))),
            (span(4, 10), Stretch::FromOrigin(span(4, 6))),
            (span(8, 10), Stretch::FromOrigin(span(8, 10))),
        ] {
            assert_eq!(partial.first_stretch(wanted), stretch);
        }
        assert_eq!(supplier(None).first_stretch(span(0, 10)), Stretch::FromPeer(span(0, 10)));
    }

    #[test]
    fn only_chunks_that_are_missing_here_are_wanted() {
        let partial = supplier(Some(&[(1, 4), (6, 8)]));
        assert_eq!(partial.parts_beyond(&chunks(&[(0, 2), (3, 7)])), chunks(&[(2, 3), (7, 8)]));
        assert_eq!(partial.parts_beyond(&chunks(&[(0, 10)])), []);
        assert_eq!(supplier(None).parts_beyond(&chunks(&[(2, 3)])), chunks(&[(0, 2), (3, 10)]));
    }

    #[test]
    fn parts_that_overlap_or_overshoot_are_ignored() {
        let odd = supplier(Some(&[(1, 4), (3, 5), (7, 6), (9, 11)]));
        assert_eq!(odd.parts_beyond(&[]), chunks(&[(1, 4)]));
    }
}
