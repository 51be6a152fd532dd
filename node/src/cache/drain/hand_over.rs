//! The course of a drain: what each round does, and what has been handed over. Nothing here waits.

use std::collections::HashSet;

use shoal_api::DrainProgress;
use shoal_storage::Key;

use crate::model::OfferReply;

/// A drain goes round until nothing is left, since objects may still arrive and owners may fail.
#[derive(Default)]
pub(super) struct HandOver {
    pub(super) progress: DrainProgress,
    /// The keys that need no further offer.
    settled: HashSet<Key>,
    refused_this_round: u64,
}

/// What a round begins with.
#[derive(Clone, Copy, Debug)]
pub(super) struct Conditions {
    /// Some live peer owns keys.
    pub(super) has_heir: bool,
    pub(super) is_forced: bool,
    /// The store has not counted all its objects yet.
    pub(super) is_recovering: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Round {
    Offer(Vec<Key>),
    Wait,
    Done,
}

/// What has become of one object's offers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Handed {
    /// The new owner has so many bytes of it.
    Over(u64),
    /// It is gone or dead, or is too large for the new owner.
    Nothing,
    /// It is to be offered again.
    Refused,
}

impl Conditions {
    /// With nobody to hand over to, only a forced drain ends.
    pub(super) fn end_the_drain(self) -> bool {
        self.is_forced && !self.has_heir
    }
}

impl HandOver {
    /// `keys` are all that the node holds, hottest first.
    pub(super) fn begin_round(&mut self, mut keys: Vec<Key>, conditions: Conditions) -> Round {
        keys.retain(|key| !self.settled.contains(key));
        self.progress.remaining = keys.len() as u64;
        self.refused_this_round = 0;
        if conditions.is_recovering || !conditions.has_heir {
            Round::Wait
        } else if keys.is_empty() {
            Round::Done
        } else {
            Round::Offer(keys)
        }
    }

    pub(super) fn note(&mut self, key: Key, handed: Handed) {
        let progress = &mut self.progress;
        if handed == Handed::Refused {
            self.refused_this_round += 1;
            // The last round's count stands until this one ends, so that the figure does not flicker.
            progress.refused = progress.refused.max(self.refused_this_round);
            return;
        }
        self.settled.insert(key);
        progress.remaining = progress.remaining.saturating_sub(1);
        if let Handed::Over(bytes) = handed {
            progress.objects += 1;
            progress.bytes += bytes;
        }
    }

    pub(super) fn end_round(&mut self) {
        self.progress.refused = self.refused_this_round;
    }
}

impl Handed {
    /// With the reply to the offer of one more variant, which has `size` bytes here.
    pub(super) fn and(self, reply: OfferReply, size: u64) -> Self {
        let bytes = match reply {
            OfferReply::Had => size,
            OfferReply::Pulled(bytes) => bytes,
            OfferReply::Moot | OfferReply::TooLarge => return self,
            OfferReply::Failed => return Self::Refused,
        };
        match self {
            Self::Nothing => Self::Over(bytes),
            Self::Over(earlier) => Self::Over(earlier + bytes),
            Self::Refused => Self::Refused,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const A: Key = Key([1; 32]);
    const B: Key = Key([2; 32]);
    const C: Key = Key([3; 32]);
    const USUAL: Conditions = Conditions { has_heir: true, is_forced: false, is_recovering: false };

    #[test]
    fn a_drain_ends_only_when_all_is_counted_and_has_an_heir() {
        for (keys, conditions, round) in [
            (vec![A], USUAL, Round::Offer(vec![A])),
            (vec![], USUAL, Round::Done),
            (vec![], Conditions { is_recovering: true, ..USUAL }, Round::Wait),
            (vec![], Conditions { has_heir: false, ..USUAL }, Round::Wait),
            (vec![A], Conditions { has_heir: false, ..USUAL }, Round::Wait),
        ] {
            assert_eq!(HandOver::default().begin_round(keys, conditions), round, "{conditions:?}");
        }
    }

    #[test]
    fn force_ends_a_drain_early_only_if_there_is_no_heir() {
        assert!(Conditions { is_forced: true, has_heir: false, ..USUAL }.end_the_drain());
        assert!(!Conditions { is_forced: true, ..USUAL }.end_the_drain());
        assert!(!Conditions { has_heir: false, ..USUAL }.end_the_drain());
    }

    #[test]
    fn the_next_round_offers_what_was_refused_and_what_has_arrived() {
        let mut hand_over = HandOver::default();
        hand_over.begin_round(vec![A, B], USUAL);
        hand_over.note(A, Handed::Over(5));
        hand_over.note(B, Handed::Refused);
        hand_over.end_round();
        let expected =
            DrainProgress { objects: 1, bytes: 5, remaining: 1, refused: 1, done: false };
        assert_eq!(hand_over.progress, expected);

        assert_eq!(hand_over.begin_round(vec![A, B, C], USUAL), Round::Offer(vec![B, C]));
        hand_over.note(B, Handed::Over(7));
        hand_over.note(C, Handed::Nothing);
        hand_over.end_round();

        assert_eq!(hand_over.begin_round(vec![A, B, C], USUAL), Round::Done);
        assert_eq!(
            hand_over.progress,
            DrainProgress { objects: 2, bytes: 12, ..DrainProgress::default() }
        );
    }

    #[test]
    fn an_object_is_handed_over_only_if_no_variant_was_refused() {
        use OfferReply::*;
        for (replies, handed) in [
            (&[][..], Handed::Nothing),
            (&[Moot, TooLarge], Handed::Nothing),
            (&[Had, Moot, Pulled(3)], Handed::Over(13)),
            (&[Had, Failed, Had], Handed::Refused),
        ] {
            assert_eq!(
                replies.iter().fold(Handed::Nothing, |handed, &reply| handed.and(reply, 10)),
                handed
            );
        }
    }
}
