//! How one origin is doing: its breaker, its statistics, and what is logged about it.

mod log;
mod statistics;

use std::time::{Duration, Instant};

use http::StatusCode;
use log::{Line, Log};
use parking_lot::Mutex;
use shoal_api::{OriginReport, OriginState};
use shoal_policy::{
    breaker::{Admission, Breaker, Event, Fallback, State, Target},
    cache::Failure,
};
use statistics::LastMinute;
use tokio::{sync::Notify, time::timeout_at};
use tracing::{info, warn};

use super::error::{HeldBack, OriginError};
use crate::base::metrics::{OriginCause, OriginMetrics, OriginStatus};

pub(crate) struct OriginHealth {
    site: String,
    /// Its URL, with no login.
    pub(super) origin: String,
    tracked: Mutex<Tracked>,
    /// Wakes the requests that wait for a probe.
    has_ended: Notify,
    metrics: OriginMetrics,
}

struct Tracked {
    breaker: Breaker,
    last_minute: LastMinute,
    last_failure: Option<(Trouble, Instant)>,
    log: Log,
}

/// One failure of an origin.
#[derive(Clone, Debug)]
pub(super) struct Trouble {
    pub(super) cause: OriginCause,
    pub(super) text: String,
    /// What a client gets for it.
    pub(super) status: StatusCode,
    pub(super) event: Event,
}

/// A request that the breaker has let through.
pub(super) struct Attempt<'a> {
    health: &'a OriginHealth,
    target: Target,
    admission: Admission,
    sent: Instant,
    /// It is in the statistics already, as overdue. Its end adds only its latency to them.
    is_counted: bool,
}

impl OriginHealth {
    pub(super) fn new(site: &str, origin: String) -> Self {
        let tracked = Tracked {
            breaker: Breaker::default(),
            last_minute: LastMinute::new(Instant::now()),
            last_failure: None,
            log: Log::default(),
        };
        Self {
            site: site.to_owned(),
            origin,
            tracked: Mutex::new(tracked),
            has_ended: Notify::new(),
            metrics: OriginMetrics::new(),
        }
    }

    /// Waits for about two seconds at most.
    pub(super) async fn admit(
        &self,
        target: Target,
        fallback: Fallback,
    ) -> Result<Attempt<'_>, OriginError> {
        loop {
            let has_ended = self.has_ended.notified();
            let admission = self.tracked.lock().breaker.admit(target, fallback, Instant::now());
            match admission {
                Admission::Send | Admission::Probe => return Ok(self.attempt(target, admission)),
                Admission::WaitUntil(end) => drop(timeout_at(end.into(), has_ended).await),
                Admission::Hold { retry_in } => return Err(self.hold_back(retry_in)),
            }
        }
    }

    /// For a request that is sent whatever the breaker's state.
    pub(super) fn observe(&self, target: Target) -> Attempt<'_> {
        self.attempt(target, Admission::Send)
    }

    pub(super) fn holds_for(&self, target: Target) -> Option<Duration> {
        self.tracked.lock().breaker.holds_for(target, Instant::now())
    }

    pub(super) fn last_cause(&self) -> Option<OriginCause> {
        self.tracked.lock().last_failure.as_ref().map(|(trouble, _)| trouble.cause)
    }

    /// How a request for `target` would fail, if it is not worth waiting for.
    pub(super) fn expected_failure(&self, target: Target) -> Option<Failure> {
        let tracked = self.tracked.lock();
        let (trouble, _) = tracked.last_failure.as_ref()?;
        tracked.breaker.expects_failure(target, Instant::now()).then(|| trouble.failure())
    }

    pub(crate) fn report(&self) -> OriginReport {
        let now = Instant::now();
        let tracked = self.tracked.lock();
        let recent = tracked.last_minute.totals(now);
        let last_failure = tracked.last_failure.as_ref();
        OriginReport {
            site: self.site.clone(),
            origin: self.origin.clone(),
            state: match tracked.breaker.state(now) {
                State::Healthy => OriginState::Healthy,
                State::Failing => OriginState::Failing,
                State::Open => OriginState::Open,
            },
            requests: recent.requests,
            failures: recent.failures,
            latency_seconds: recent.mean_latency().map(|mean| mean.as_secs_f64()),
            last_error: last_failure.map(|(trouble, _)| trouble.text.clone()),
            last_error_age_seconds: last_failure.map(|(_, at)| (now - *at).as_secs()),
        }
    }

    /// With its site and its URL.
    pub(crate) fn metrics(&self) -> (&str, &str, &OriginMetrics) {
        self.metrics.set_state(match self.tracked.lock().breaker.state(Instant::now()) {
            State::Healthy => OriginStatus::Healthy,
            State::Failing => OriginStatus::Failing,
            State::Open => OriginStatus::Open,
        });
        (&self.site, &self.origin, &self.metrics)
    }

    fn attempt(&self, target: Target, admission: Admission) -> Attempt<'_> {
        self.metrics.count_request();
        Attempt { health: self, target, admission, sent: Instant::now(), is_counted: false }
    }

    pub(super) fn hold_back(&self, retry_in: Duration) -> OriginError {
        self.metrics.count_held_back();
        let last = self.tracked.lock().last_failure.clone().map(|(trouble, _)| trouble);
        OriginError::HeldBack(HeldBack {
            status: last.as_ref().map_or(StatusCode::SERVICE_UNAVAILABLE, |last| last.status),
            failure: last.as_ref().map_or(Failure::Unreachable, Trouble::failure),
            last_error: last.map(|last| last.text).unwrap_or_default(),
            retry_in,
        })
    }

    fn write_log(&self, line: Line, cause: &str) {
        let site = &self.site;
        let origin = &self.origin;
        match line {
            Line::Failed { failures } => warn!(site, origin, cause, failures, "an origin fails"),
            Line::Opened => {
                warn!(site, origin, cause, "an origin's breaker is open; holding requests back");
            }
            Line::Recovered => info!(site, origin, "an origin answers again"),
        }
    }
}

impl Attempt<'_> {
    pub(super) fn succeed(self) {
        self.end(Event::Success, None, true);
    }

    pub(super) fn fail(self, trouble: Trouble) {
        let has_answered = trouble.failure() == Failure::Error;
        self.end(trouble.event, Some(trouble), has_answered);
    }

    /// It has ended in a way that says nothing about the origin.
    pub(super) fn abandon(self) {
        self.end(Event::Inconclusive, None, false);
    }

    /// The request goes on, but a stale copy has stood in for it.
    pub(super) fn note_overdue(&mut self, waited: Duration) {
        let trouble = Trouble {
            cause: OriginCause::Slow,
            text: format!("the origin did not answer within {waited:?}"),
            status: StatusCode::GATEWAY_TIMEOUT,
            event: Event::Overdue { sent: self.sent },
        };
        self.note(trouble.event, Some(trouble), None);
    }

    fn end(mut self, event: Event, trouble: Option<Trouble>, has_answered: bool) {
        let latency = has_answered.then(|| self.sent.elapsed());
        self.note(event, trouble, latency);
        self.health.has_ended.notify_waiters();
    }

    fn note(&mut self, event: Event, trouble: Option<Trouble>, latency: Option<Duration>) {
        let health = self.health;
        let now = Instant::now();
        let is_new = !std::mem::replace(&mut self.is_counted, true);
        let new_cause = trouble.as_ref().filter(|_| is_new).map(|trouble| trouble.cause);
        health.metrics.count_outcome(new_cause, latency);

        let mut tracked = health.tracked.lock();
        tracked.breaker.note(self.target, self.admission, event, now);
        if is_new {
            tracked.last_minute.count_request(trouble.is_some(), now);
        }
        if let Some(latency) = latency {
            tracked.last_minute.count_answer(latency, now);
        }
        let state = tracked.breaker.state(now);
        let line = tracked.log.after(trouble.is_some(), state, now);
        let cause = trouble.as_ref().filter(|_| line.is_some()).map(|trouble| trouble.text.clone());
        if let Some(trouble) = trouble {
            tracked.last_failure = Some((trouble, now));
        }
        drop(tracked);

        if let Some(line) = line {
            health.write_log(line, &cause.unwrap_or_default());
        }
    }
}

impl Trouble {
    fn failure(&self) -> Failure {
        match self.cause {
            OriginCause::ServerError | OriginCause::RateLimited => Failure::Error,
            _ => Failure::Unreachable,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_that_is_overdue_and_then_answered_counts_once() {
        let health = OriginHealth::new("site", "http://origin".to_owned());
        let mut attempt = health.observe(Target(1));
        attempt.note_overdue(Duration::from_secs(3));
        attempt.succeed();
        let report = health.report();
        assert_eq!((report.requests, report.failures), (1, 1));
        assert!(report.latency_seconds.is_some());
    }
}
