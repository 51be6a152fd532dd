//! The circuit breaker of one origin: which requests are sent to it while it is in trouble.
//!
//! ```text
//! healthy ──a failure──▶ failing ──five URLs, no connection, long silence, Retry-After──▶ open
//!    ▲                      │                                                              │
//!    └──────────────────────┴─────────── any success, such as a probe's ───────────────────┘
//! ```
//!
//! The breaker holds back only what the evidence covers. So a URL that always fails is held back
//! by itself, and the rest of its origin is not.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

/// Requests are held back after so many failures in a row, if those span `MIN_OUTAGE`.
const MAX_FAILURES: u32 = 5;
/// A blip is over sooner than a breaker would close again.
const MIN_OUTAGE: Duration = Duration::from_secs(1);
/// And after so many, however quickly they have come.
const MAX_QUICK_FAILURES: u32 = 20;
/// So many URLs must fail, with no success between, to show that the whole origin does.
const MAX_FAILED_TARGETS: usize = 5;
/// The same for overdue answers. It is lower, since each has cost a client seconds.
const MAX_OVERDUE_TARGETS: usize = 2;
/// An origin that has left them, and the probes since, unanswered for so long is more than slow.
const MAX_SILENCE: Duration = Duration::from_secs(8);
const REMEMBERED_TARGETS: usize = 64;

/// From the end of one probe to the start of the next.
const PROBE_INTERVAL: Duration = Duration::from_secs(1);
/// A probe that has had no answer for so long no longer holds up the next.
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long a request that would otherwise fail waits for the result of a probe.
const PROBE_WAIT: Duration = Duration::from_secs(1);
/// A mistaken `Retry-After` must not shut off an origin for days.
const MAX_PAUSE: Duration = Duration::from_secs(600);
/// Failures say nothing about an origin that has not been tried for so long.
const MEMORY: Duration = Duration::from_secs(60);

#[derive(Debug, Default)]
pub struct Breaker {
    streak: Option<Streak>,
    /// The end of the latest `Retry-After` that applies to every URL.
    paused_until: Option<Instant>,
    /// Those of the URLs that have not succeeded since, the latest first. They may be over.
    pauses: VecDeque<Pause>,
    last_success: Option<Instant>,
}

/// A hash that tells one URL of the origin from another.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target(pub u64);

/// What a client gets if its request is not sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fallback {
    StaleCopy,
    Error,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Admission {
    Send,
    /// Send it, as the one request that finds out whether the origin is back.
    Probe,
    /// Ask again at this time, or as soon as another request has ended.
    WaitUntil(Instant),
    Hold {
        retry_in: Duration,
    },
}

/// What became of a request that was sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event {
    Success,
    /// It is still open, and a stale copy has had to stand in.
    Overdue {
        sent: Instant,
    },
    /// The failure may be due to this one URL.
    Failure,
    /// There was no connection, so the URL is not to blame.
    Unreachable,
    RetryAfter(Duration),
    /// It failed for a reason that lies with its client.
    Inconclusive,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum State {
    Healthy,
    /// The latest requests have failed, or are overdue.
    Failing,
    /// Requests for any URL are held back.
    Open,
}

/// What has gone wrong since the last success.
#[derive(Debug)]
struct Streak {
    failures: u32,
    /// They have been enough to hold requests back.
    has_tripped: bool,
    failed: Targets,
    overdue: Targets,
    /// The origin is unreachable, or has long been silent.
    concerns_every_url: bool,
    has_asked_for_pause: bool,
    /// A URL that had not failed before has been sent as a probe.
    has_tried_another_url: bool,
    began: Instant,
    latest: Instant,
    next_probe: Instant,
    /// When the probe that is in flight was sent.
    probe: Option<Instant>,
}

/// A `Retry-After`.
#[derive(Clone, Copy, Debug)]
struct Pause {
    until: Instant,
    /// The URL whose answer had it.
    target: Target,
    is_for_target_only: bool,
}

/// The latest distinct ones.
#[derive(Debug, Default)]
struct Targets(VecDeque<Target>);

impl Breaker {
    pub fn admit(&mut self, target: Target, fallback: Fallback, now: Instant) -> Admission {
        if let Some(until) = self.end_of_pause(target, now) {
            return Admission::Hold { retry_in: until - now };
        }
        match self.streak.as_mut().filter(|streak| streak.is_current(now)) {
            Some(streak) if streak.holds(target, fallback) => streak.admit(target, fallback, now),
            _ => Admission::Send,
        }
    }

    /// Whether a stale copy should stand in without waiting for the origin.
    pub fn expects_failure(&self, target: Target, now: Instant) -> bool {
        self.end_of_pause(target, now).is_some()
            || self.streak_at(now).is_some_and(|streak| streak.holds(target, Fallback::StaleCopy))
    }

    /// For how long a request with no stale copy is held back, if it is. It is never made a probe.
    pub fn holds_for(&self, target: Target, now: Instant) -> Option<Duration> {
        let streak = self.streak_at(now).filter(|streak| streak.holds(target, Fallback::Error));
        let until = self.end_of_pause(target, now).or(streak.map(|streak| streak.next_probe))?;
        (now < until).then(|| until - now)
    }

    /// `admission` is what [`Self::admit`] has said about the request.
    pub fn note(&mut self, target: Target, admission: Admission, event: Event, now: Instant) {
        self.streak.take_if(|streak| !streak.is_current(now));
        let has_ended = !matches!(event, Event::Overdue { .. });
        if let Some(streak) = &mut self.streak
            && admission == Admission::Probe
            && has_ended
        {
            streak.probe = None;
            streak.next_probe = now + PROBE_INTERVAL;
        }
        match event {
            Event::Success => self.note_success(target, now),
            Event::Inconclusive => {}
            // Other answers have come meanwhile, so this one is merely slow.
            Event::Overdue { sent } if self.last_success.is_some_and(|at| at > sent) => {}
            Event::Overdue { .. } => {
                let streak = self.extend_streak(now);
                streak.overdue.insert(target);
                streak.concerns_every_url |=
                    streak.is_silent() && now >= streak.began + MAX_SILENCE;
            }
            Event::Failure => self.extend_streak(now).add_failure(target, now),
            Event::Unreachable => {
                let streak = self.extend_streak(now);
                streak.add_failure(target, now);
                streak.concerns_every_url |= streak.has_tripped;
            }
            Event::RetryAfter(delay) => self.note_pause(target, now + delay.min(MAX_PAUSE), now),
        }
    }

    pub fn state(&self, now: Instant) -> State {
        let is_paused = self.paused_until.is_some_and(|until| now < until);
        match self.streak_at(now) {
            _ if is_paused => State::Open,
            Some(streak) if streak.fails_everywhere() => State::Open,
            Some(_) => State::Failing,
            None => State::Healthy,
        }
    }

    /// A pause goes on, since the request may have been sent before it was asked for.
    fn note_success(&mut self, target: Target, now: Instant) {
        self.streak = None;
        self.last_success = Some(now);
        self.pauses.retain(|pause| pause.target != target || now < pause.until);
    }

    fn note_pause(&mut self, target: Target, until: Instant, now: Instant) {
        // The origin has served other URLs since this one last asked for a pause, but not this one.
        let is_for_target_only = self.pause_of(target).is_some_and(|earlier| {
            earlier.is_for_target_only || self.last_success.is_some_and(|at| at >= earlier.until)
        });
        self.pauses.retain(|earlier| earlier.target != target);
        self.pauses.push_front(Pause { until, target, is_for_target_only });
        self.pauses.truncate(REMEMBERED_TARGETS);

        self.extend_streak(now).add_failure(target, now);
        if !is_for_target_only {
            let until = self.paused_until.map_or(until, |earlier| earlier.max(until));
            self.paused_until = Some(until);
            let streak = self.extend_streak(now);
            streak.has_asked_for_pause = true;
            streak.next_probe = until;
            streak.latest = until;
        }
    }

    fn extend_streak(&mut self, now: Instant) -> &mut Streak {
        let streak = self.streak.get_or_insert_with(|| Streak::new(now));
        streak.latest = streak.latest.max(now);
        // From then on only probes set the pace. Other requests that fail must not put them off.
        if !streak.holds_any() {
            streak.next_probe = now + PROBE_INTERVAL;
        }
        streak
    }

    fn streak_at(&self, now: Instant) -> Option<&Streak> {
        self.streak.as_ref().filter(|streak| streak.is_current(now))
    }

    fn end_of_pause(&self, target: Target, now: Instant) -> Option<Instant> {
        let own = self.pause_of(target).map(|pause| pause.until);
        self.paused_until.max(own).filter(|&until| now < until)
    }

    fn pause_of(&self, target: Target) -> Option<&Pause> {
        self.pauses.iter().find(|pause| pause.target == target)
    }
}

impl Streak {
    fn new(now: Instant) -> Self {
        Self {
            failures: 0,
            has_tripped: false,
            failed: Targets::default(),
            overdue: Targets::default(),
            concerns_every_url: false,
            has_asked_for_pause: false,
            has_tried_another_url: false,
            began: now,
            latest: now,
            next_probe: now,
            probe: None,
        }
    }

    /// For a request that the streak holds back, unless it is the next probe.
    fn admit(&mut self, target: Target, fallback: Fallback, now: Instant) -> Admission {
        // A few broken URLs may be all that is wrong. Then only another URL can show that, and
        // so it gets the first turn, and is worth a short wait.
        let may_be_few_urls = self.fails_everywhere() && !self.concerns_every_url;
        let has_failed = self.failed.contains(target);
        let handicap = if may_be_few_urls && has_failed { PROBE_INTERVAL } else { Duration::ZERO };
        let turn = self.next_probe + handicap;
        if now >= turn {
            self.probe = Some(now);
            // It may hang for longer than failures are remembered.
            self.latest = self.latest.max(now);
            self.next_probe = now + PROBE_TIMEOUT;
            self.has_tried_another_url |= may_be_few_urls && !has_failed;
            return Admission::Probe;
        }

        let worth_waiting_until = match self.probe {
            _ if fallback == Fallback::StaleCopy => None,
            Some(sent) => Some(sent + PROBE_WAIT),
            // Its client may have come back just when it was told to.
            None if self.has_asked_for_pause && now >= self.next_probe => Some(turn),
            None => (may_be_few_urls && !has_failed && !self.has_tried_another_url).then_some(turn),
        };
        match worth_waiting_until {
            Some(until) if now < until => Admission::WaitUntil(until),
            _ => Admission::Hold { retry_in: turn - now },
        }
    }

    fn holds(&self, target: Target, fallback: Fallback) -> bool {
        let has_failed = self.has_tripped && self.failed.contains(target);
        // An origin that is only slow still answers, which is better than an error.
        let is_slow = self.is_silent() || self.overdue.contains(target);
        self.fails_everywhere() || has_failed || (is_slow && fallback == Fallback::StaleCopy)
    }

    fn holds_any(&self) -> bool {
        self.fails_everywhere() || self.has_tripped || !self.overdue.0.is_empty()
    }

    fn fails_everywhere(&self) -> bool {
        self.concerns_every_url
            || self.has_asked_for_pause
            || (self.has_tripped && self.failed.0.len() >= MAX_FAILED_TARGETS)
    }

    fn is_silent(&self) -> bool {
        self.overdue.0.len() >= MAX_OVERDUE_TARGETS
    }

    fn is_current(&self, now: Instant) -> bool {
        now < self.latest + MEMORY
    }

    fn add_failure(&mut self, target: Target, now: Instant) {
        self.failures = self.failures.saturating_add(1);
        self.failed.insert(target);
        let has_lasted = now >= self.began + MIN_OUTAGE;
        self.has_tripped =
            self.failures >= if has_lasted { MAX_FAILURES } else { MAX_QUICK_FAILURES };
    }
}

impl Targets {
    fn insert(&mut self, target: Target) {
        if !self.contains(target) {
            self.0.push_front(target);
            self.0.truncate(REMEMBERED_TARGETS);
        }
    }

    fn contains(&self, target: Target) -> bool {
        self.0.contains(&target)
    }
}
