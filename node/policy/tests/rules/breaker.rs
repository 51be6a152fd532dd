//! An origin's breaker, on a clock that the test moves.

use std::time::{Duration, Instant};

use proptest::{prelude::*, test_runner::RngSeed};
use shoal_policy::breaker::{Admission, Breaker, Event, Fallback, State, Target};

const SECOND: Duration = Duration::from_secs(1);

struct Story {
    breaker: Breaker,
    now: Instant,
}

impl Story {
    fn new() -> Self {
        Self { breaker: Breaker::default(), now: Instant::now() }
    }

    /// An origin for which each of these URLs has had this result, the last a second later.
    fn after(urls: impl IntoIterator<Item = u64>, event: Event) -> Self {
        let mut story = Self::new();
        let mut urls = urls.into_iter().peekable();
        while let Some(url) = urls.next() {
            if urls.peek().is_none() {
                story.now += SECOND;
            }
            story.note(url, Admission::Send, event);
        }
        story
    }

    fn admit(&mut self, url: u64) -> Admission {
        self.breaker.admit(Target(url), Fallback::Error, self.now)
    }

    fn note(&mut self, url: u64, admission: Admission, event: Event) {
        self.breaker.note(Target(url), admission, event, self.now);
    }

    fn overdue(&mut self, url: u64) {
        let sent = self.now;
        self.now += 3 * SECOND;
        self.note(url, Admission::Send, Event::Overdue { sent });
    }

    fn expects_failure(&self, url: u64) -> bool {
        self.breaker.expects_failure(Target(url), self.now)
    }

    fn state(&self) -> State {
        self.breaker.state(self.now)
    }
}

#[test]
fn it_opens_after_five_refused_connections_probes_with_one_request_and_closes() {
    let mut story = Story::after([1; 4], Event::Unreachable);
    assert_eq!((story.state(), story.admit(1)), (State::Failing, Admission::Send));
    story.note(1, Admission::Send, Event::Unreachable);
    assert_eq!(
        (story.state(), story.admit(2)),
        (State::Open, Admission::Hold { retry_in: SECOND })
    );

    story.now += SECOND;
    assert_eq!(story.admit(2), Admission::Probe);
    assert_eq!(story.admit(3), Admission::WaitUntil(story.now + SECOND));
    story.note(2, Admission::Probe, Event::Unreachable);
    assert_eq!(story.admit(3), Admission::Hold { retry_in: SECOND });

    story.now += SECOND;
    assert_eq!(story.admit(1), Admission::Probe);
    story.note(1, Admission::Probe, Event::Success);
    assert_eq!((story.state(), story.admit(3)), (State::Healthy, Admission::Send));
}

#[test]
fn failures_that_come_all_at_once_open_it_only_if_they_are_many() {
    let mut story = Story::new();
    for url in 0..20 {
        assert_eq!(story.admit(url), Admission::Send);
        story.note(url, Admission::Send, Event::Failure);
    }
    assert_eq!(story.state(), State::Open);
}

#[test]
fn one_url_that_always_fails_is_held_back_by_itself() {
    let mut story = Story::after([1; 5], Event::Failure);
    assert_eq!(story.admit(1), Admission::Hold { retry_in: SECOND });
    assert_eq!((story.state(), story.admit(2)), (State::Failing, Admission::Send));
    assert!(story.expects_failure(1) && !story.expects_failure(2));
}

#[test]
fn after_five_broken_urls_a_sound_one_waits_and_gets_the_first_probe() {
    let mut story = Story::after(1..=5, Event::Failure);
    assert_eq!(story.state(), State::Open);
    assert_eq!(story.admit(9), Admission::WaitUntil(story.now + SECOND));

    story.now += SECOND;
    assert_eq!(story.admit(1), Admission::Hold { retry_in: SECOND });
    assert_eq!(story.admit(9), Admission::Probe);

    // If that one fails too, the next is not kept waiting.
    story.note(9, Admission::Probe, Event::Failure);
    assert_eq!(story.admit(10), Admission::Hold { retry_in: SECOND });
}

#[test]
fn retry_after_is_honoured_to_its_end_but_for_ten_minutes_at_most() {
    for (asked, granted) in [(60, 60), (86_400, 600)] {
        let mut story = Story::after([1], Event::RetryAfter(asked * SECOND));
        story.note(2, Admission::Send, Event::Success);
        story.now += (granted - 1) * SECOND;
        assert_eq!(story.admit(3), Admission::Hold { retry_in: SECOND });
        assert_eq!(story.state(), State::Open);
        story.now += SECOND;
        assert_eq!(story.admit(3), Admission::Send);
    }
}

#[test]
fn urls_that_keep_asking_for_a_pause_get_one_of_their_own() {
    let pause = Event::RetryAfter(120 * SECOND);
    let mut story = Story::new();
    for url in [1, 2] {
        story.note(url, Admission::Send, pause);
        story.now += 120 * SECOND;
        assert_eq!(story.admit(url), Admission::WaitUntil(story.now + SECOND));
        assert_eq!(story.admit(9), Admission::Probe);
        story.note(9, Admission::Probe, Event::Success);
    }
    for url in [1, 2] {
        story.note(url, Admission::Send, pause);
        assert_eq!(story.admit(url), Admission::Hold { retry_in: 120 * SECOND });
        assert_eq!(story.admit(9), Admission::Send);
    }
}

#[test]
fn overdue_answers_hold_back_only_requests_that_have_a_stale_copy_until_the_silence_is_long() {
    let mut story = Story::new();
    story.overdue(1);
    assert!(story.expects_failure(1) && !story.expects_failure(2));
    story.overdue(2);
    assert!(story.expects_failure(3));
    assert_eq!((story.state(), story.admit(3)), (State::Failing, Admission::Send));
    story.overdue(3);
    story.overdue(4);
    assert_eq!((story.state(), story.admit(5)), (State::Open, Admission::Probe));
}

#[test]
fn a_slow_url_of_an_origin_that_answers_others_is_no_failure() {
    let mut story = Story::new();
    let sent = story.now;
    story.now += SECOND;
    story.note(2, Admission::Send, Event::Success);
    story.note(1, Admission::Send, Event::Overdue { sent });
    assert_eq!(story.state(), State::Healthy);
}

#[test]
fn a_probe_that_hangs_holds_up_the_next_for_five_seconds() {
    let mut story = Story::after([1; 5], Event::Unreachable);
    story.now += SECOND;
    assert_eq!(story.admit(1), Admission::Probe);
    story.now += 4 * SECOND;
    assert_eq!(story.admit(1), Admission::Hold { retry_in: SECOND });
    story.now += SECOND;
    for _ in 0..30 {
        assert_eq!(story.admit(1), Admission::Probe);
        story.now += 5 * SECOND;
    }
}

#[test]
fn failures_are_forgotten_after_a_minute_without_any() {
    let mut story = Story::after([1; 5], Event::Unreachable);
    story.now += 60 * SECOND;
    assert_eq!((story.state(), story.admit(1)), (State::Healthy, Admission::Send));
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(5),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn an_open_breaker_lets_one_request_a_second_through_and_never_stops_probing(
        requests in prop::collection::vec((0..200_u64, 1..400_u64, any::<bool>()), 1..300),
    ) {
        let mut story = Story::after(0..5, Event::Failure);
        let mut last_sent = story.now;
        for (url, pause, is_write) in requests {
            story.now += Duration::from_millis(pause);
            let admission = if is_write { Admission::Send } else { story.admit(url) };
            let silence = story.now - last_sent;
            match admission {
                Admission::Send => prop_assert!(is_write),
                Admission::Probe => {
                    prop_assert!(silence >= SECOND);
                    last_sent = story.now;
                }
                Admission::WaitUntil(_) | Admission::Hold { .. } => {
                    prop_assert!(silence < 2 * SECOND);
                    continue;
                }
            }
            story.note(url, admission, Event::Failure);
        }
    }
}
