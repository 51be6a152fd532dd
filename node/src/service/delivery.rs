//! Counting a response as it goes out, for the metrics and the access log.

use http::{StatusCode, request::Parts};

use super::{
    Service,
    access_log::{AccessLog, Line},
    client::Client,
};
use crate::base::metrics::{METRICS, Tier};

/// What must be kept of a request until its response has been sent. It is logged when dropped.
pub(crate) struct Delivery {
    log: &'static AccessLog,
    tier: Tier,
    line: Option<Box<Line>>,
}

impl Delivery {
    pub(crate) fn new(service: &'static Service, client: &Client, head: &Parts) -> Self {
        let log = &service.access_log;
        let line = log.begin(head, || client.address(&service.settings.load(), &head.headers));
        Self { log, tier: Tier::Shoal, line }
    }

    pub(crate) fn begin(&mut self, status: StatusCode, tier: Tier) {
        METRICS.requests.add(tier, 1);
        METRICS.responses.add(status.into(), 1);
        self.tier = tier;
        if let Some(line) = &mut self.line {
            line.status = status;
            line.tier = tier;
        }
    }

    pub(crate) fn count(&mut self, bytes: u64) {
        METRICS.served_bytes.add(self.tier, bytes);
        self.line.iter_mut().for_each(|line| line.bytes += bytes);
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(line) = self.line.take() {
            self.log.end(line);
        }
    }
}
