//! What an owner does next with a request, given what it has found and what has failed so far.

use shoal_policy::cache::Usable;

use crate::model::Version;

/// After so many rounds without an answer, a request stops following others and fetches for itself.
const SHARED_ROUNDS: usize = 3;
/// The further rounds are for bodies that turn out to be damaged or outdated.
const MAX_ROUNDS: usize = SHARED_ROUNDS + 2;

/// One request's attempts. Each round is a look-up, and then one [`Step`].
#[derive(Debug)]
pub(super) struct Rounds {
    begun: usize,
    /// It does not use the cache lock.
    is_alone: bool,
    only_if_cached: bool,
    /// It follows only requests that have neither a login nor cookies.
    pub(super) is_among_anonymous: bool,
    /// The version whose body could last not be read.
    unreadable: Option<Version>,
}

/// What matters about the best entry that a look-up has found.
#[derive(Clone, Copy, Debug)]
pub(super) struct BestEntry {
    pub(super) usable: Usable,
    /// If not, it may be personal, and each request must get the origin's word itself.
    pub(super) may_collapse: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Step {
    Serve,
    ServeAndRevalidate,
    RefuseAsNotCached,
    FetchAlone,
    AcquireLock,
}

impl Rounds {
    pub(super) fn new(is_alone: bool, only_if_cached: bool) -> Self {
        Self { begun: 0, is_alone, only_if_cached, is_among_anonymous: false, unreadable: None }
    }

    /// False once the request has had all its rounds.
    pub(super) fn begin_next(&mut self) -> bool {
        self.begun += 1;
        self.is_alone |= self.begun > SHARED_ROUNDS;
        self.begun <= MAX_ROUNDS
    }

    pub(super) fn step(&self, best: Option<BestEntry>) -> Step {
        match best {
            Some(BestEntry { usable: Usable::Yes, .. }) => Step::Serve,
            Some(BestEntry { usable: Usable::WhileRevalidating, .. }) => Step::ServeAndRevalidate,
            _ if self.only_if_cached => Step::RefuseAsNotCached,
            Some(BestEntry { may_collapse: false, .. }) => Step::FetchAlone,
            _ if self.is_alone => Step::FetchAlone,
            _ => Step::AcquireLock,
        }
    }

    /// The fill that the request followed brought nothing that it could share.
    pub(super) fn go_alone(&mut self) {
        self.is_alone = true;
    }

    /// The fill that the request followed failed in a way that may be its leader's own. Anonymous
    /// requests can still share one among themselves.
    pub(super) fn note_personal_failure(&mut self, is_anonymous: bool) {
        self.is_alone |= !is_anonymous || self.is_among_anonymous;
        self.is_among_anonymous = is_anonymous;
    }

    pub(super) fn note_unreadable(&mut self, version: Version) {
        self.unreadable = Some(version);
    }

    /// A peer would offer the unreadable version again and again, so in the end none is asked.
    pub(super) fn is_only_origin_left(&self) -> bool {
        self.begun > SHARED_ROUNDS && self.unreadable.is_some()
    }

    /// Whether an entry of this version is to be treated as absent.
    pub(super) fn has_given_up_on(&self, version: Version) -> bool {
        self.is_only_origin_left() && self.unreadable == Some(version)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_step_follows_from_the_entry_and_the_request() {
        let entry = |usable, may_collapse| Some(BestEntry { usable, may_collapse });
        let stale = Usable::NotForThisRequest;
        for (best, is_alone, only_if_cached, step) in [
            (entry(Usable::Yes, false), true, true, Step::Serve),
            (entry(Usable::WhileRevalidating, true), false, true, Step::ServeAndRevalidate),
            (entry(stale, true), false, true, Step::RefuseAsNotCached),
            (None, true, true, Step::RefuseAsNotCached),
            (entry(stale, false), false, false, Step::FetchAlone),
            (entry(stale, true), true, false, Step::FetchAlone),
            (None, true, false, Step::FetchAlone),
            (entry(stale, true), false, false, Step::AcquireLock),
            (None, false, false, Step::AcquireLock),
        ] {
            assert_eq!(Rounds::new(is_alone, only_if_cached).step(best), step, "{best:?}");
        }
    }

    #[test]
    fn a_request_shares_three_rounds_and_then_has_two_of_its_own() {
        let mut rounds = Rounds::new(false, false);
        let steps: Vec<_> =
            std::iter::from_fn(|| rounds.begin_next().then(|| rounds.step(None))).collect();
        assert_eq!(steps[..3], [Step::AcquireLock; 3]);
        assert_eq!(steps[3..], [Step::FetchAlone; 2]);
    }

    #[test]
    fn an_unreadable_version_is_given_up_only_after_the_shared_rounds() {
        let version = Version::new();
        let mut rounds = Rounds::new(false, false);
        rounds.note_unreadable(version);
        for expected in [false, false, false, true] {
            rounds.begin_next();
            assert_eq!(rounds.has_given_up_on(version), expected);
        }
        assert!(!rounds.has_given_up_on(Version::new()));
    }
}
