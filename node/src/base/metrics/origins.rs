//! The metrics of each origin. Origins come and go with reloads, so each keeps its own.

use std::time::Duration;

use super::{
    OriginCause, OriginStatus,
    instruments::{Counter, Counters, Gauges, Histogram, Instrument},
};

pub(crate) struct OriginMetrics {
    requests: Counter,
    failures: Counters<OriginCause>,
    held_back: Counter,
    latency: Histogram,
    state: Gauges<OriginStatus>,
}

impl OriginMetrics {
    pub(crate) const fn new() -> Self {
        Self {
            requests: Counter::new(),
            failures: Counters::new(),
            held_back: Counter::new(),
            latency: Histogram::new(),
            state: Gauges::new(),
        }
    }

    pub(crate) fn count_request(&self) {
        self.requests.add(1);
    }

    pub(crate) fn count_held_back(&self) {
        self.held_back.add(1);
    }

    pub(crate) fn count_outcome(&self, failure: Option<OriginCause>, latency: Option<Duration>) {
        if let Some(cause) = failure {
            self.failures.add(cause, 1);
        }
        if let Some(latency) = latency {
            self.latency.observe(latency);
        }
    }

    pub(crate) fn set_state(&self, state: OriginStatus) {
        self.state.set_each(|label| (label == state).into());
    }

    /// Each one's name, its meaning, and itself.
    pub(super) fn declared(&self) -> [(&'static str, &'static str, &dyn Instrument); 5] {
        [
            ("requests", "Requests that this origin's breaker has let through.", &self.requests),
            (
                "failures",
                "Requests to this origin that failed, or for which a stale copy stood in because \
                 they were slow.",
                &self.failures,
            ),
            ("held_back", "Requests that this origin's breaker has held back.", &self.held_back),
            ("latency", "The time until this origin's response headers arrive.", &self.latency),
            ("state", "1 for the current state of this origin, and 0 for the others.", &self.state),
        ]
    }
}

/// Puts `site` and `origin` before the labels of one sample.
pub(super) fn with_origin(series: &str, site: &str, origin: &str) -> String {
    let origin = origin.replace('\\', "\\\\").replace('"', "\\\"");
    let labels = format!("site=\"{site}\",origin=\"{origin}\"");
    match series.split_once('{') {
        Some((suffix, rest)) => format!("{suffix}{{{labels},{rest}"),
        None => format!("{series}{{{labels}}}"),
    }
}
