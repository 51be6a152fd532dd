//! Counting a response as it goes out, for the metrics and the access log.

use http::{StatusCode, request::Parts};

use super::{access_log::Line, client::Client};
use crate::{
    metrics::{METRICS, Tier},
    node::Node,
};

/// What must be kept of a request until its response has been sent. It is logged when dropped.
pub(super) struct Delivery {
    node: &'static Node,
    tier: Tier,
    line: Option<Box<Line>>,
}

impl Delivery {
    pub(super) fn new(node: &'static Node, client: &Client, head: &Parts) -> Self {
        let line =
            node.access_log.begin(head, || client.address(&node.settings.load(), &head.headers));
        Self { node, tier: Tier::Shoal, line }
    }

    pub(super) fn begin(&mut self, status: StatusCode, tier: Tier) {
        METRICS.requests.add(tier, 1);
        METRICS.responses.add(status.into(), 1);
        self.tier = tier;
        if let Some(line) = &mut self.line {
            (line.status, line.tier) = (status, tier);
        }
    }

    pub(super) fn count(&mut self, bytes: u64) {
        METRICS.served_bytes.add(self.tier, bytes);
        self.line.iter_mut().for_each(|line| line.bytes += bytes);
    }
}

impl Drop for Delivery {
    fn drop(&mut self) {
        if let Some(line) = self.line.take() {
            self.node.access_log.end(line);
        }
    }
}
