//! The node's own watch on its traffic and its health.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use shoal_api::{ByteSize, Health, Rates, Shortage};
use shoal_policy::{health, health::Reading};
use tracing::{info, warn};

use super::Admin;
use crate::base::{
    blocking::blocking,
    cpu_quota::allowed_cores,
    metrics::{METRICS, Tier},
};

pub(super) const SAMPLE_INTERVAL: Duration = Duration::from_secs(1);
/// A quota may be changed while the node runs.
const QUOTA_INTERVAL: Duration = Duration::from_secs(10);
const HISTORY: usize = 300;

#[derive(Default)]
pub(super) struct Monitor {
    /// Oldest first.
    pub(super) history: Mutex<VecDeque<Rates>>,
}

/// The counters at one moment.
struct Sample {
    at: Instant,
    cpu: Duration,
    requests: u64,
    hits: u64,
    bytes_served: u64,
    origin_requests: u64,
    origin_bytes: u64,
    connections_opened: u64,
    connections_closed: u64,
    accept_failures: u64,
}

impl Sample {
    fn now() -> Self {
        Self {
            at: Instant::now(),
            cpu: clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default(),
            requests: METRICS.requests.sum(|_| true),
            hits: METRICS.requests.sum(Tier::is_hit),
            bytes_served: METRICS.served_bytes.sum(|_| true),
            origin_requests: METRICS.origin_requests.get(),
            origin_bytes: METRICS.origin_bytes.get(),
            connections_opened: METRICS.connections_opened.get(),
            connections_closed: METRICS.connections_closed.get(),
            accept_failures: METRICS.accept_failures.get(),
        }
    }

    fn rates_since(&self, before: &Self) -> Rates {
        let rate = |count| per_second(count, self.at - before.at);
        Rates {
            requests: rate(self.requests - before.requests),
            hits: rate(self.hits - before.hits),
            bytes_served: rate(self.bytes_served - before.bytes_served),
            origin_requests: rate(self.origin_requests - before.origin_requests),
            origin_bytes: rate(self.origin_bytes - before.origin_bytes),
        }
    }
}

impl Admin {
    /// Never returns.
    pub(crate) async fn monitor(&self) {
        let mut before = Sample::now();
        let mut judge = health::Health::default();
        let mut has_warned_of_room = false;
        let mut cores = blocking(allowed_cores).await;
        let mut cores_read = Instant::now();
        loop {
            if cores_read.elapsed() >= QUOTA_INTERVAL {
                cores = blocking(allowed_cores).await;
                cores_read = Instant::now();
            }
            tokio::time::sleep(SAMPLE_INTERVAL).await;
            let now = Sample::now();
            let mut history = self.monitor.history.lock();
            history.push_back(now.rates_since(&before));
            if history.len() > HISTORY {
                history.pop_front();
            }
            drop(history);

            self.judge_health(&mut judge, &before, &now, cores);
            if let Some(room) = self.cache.disks.shortfall().filter(|_| !has_warned_of_room) {
                has_warned_of_room = true;
                let disk_size = self.settings.load().config.disk_size;
                let room = ByteSize(room.0);
                warn!(%room, %disk_size, "the volume has less room than disk_size; evicting to keep min_free");
            }
            before = now;
        }
    }

    fn judge_health(&self, judge: &mut health::Health, before: &Sample, now: &Sample, cores: f64) {
        let elapsed = now.at - before.at;
        let threads = tokio::runtime::Handle::current().metrics().num_workers() as f64;
        let reading = Reading {
            arrivals: now.connections_opened - before.connections_opened,
            completions: now.connections_closed - before.connections_closed,
            failed_accepts: now.accept_failures - before.accept_failures,
            open: self.service.admission.connections().into(),
            connection_limit: self.settings.load().config.limits.connections.get().into(),
            descriptor_limit: self.service.admission.affordable.into(),
            cpu: (now.cpu - before.cpu).div_duration_f64(elapsed) / threads.min(cores),
            lateness: elapsed.saturating_sub(SAMPLE_INTERVAL),
            disk_queue: self.cache.disks.longest_queue(),
        };
        let shortage = judge.update(&reading).map(|shortage| match shortage {
            health::Shortage::FileDescriptors => Shortage::FileDescriptors,
            health::Shortage::ConnectionLimit => Shortage::ConnectionLimit,
            health::Shortage::Cpu => Shortage::Cpu,
            health::Shortage::Disk => Shortage::Disk,
        });
        let health = Health::new(
            shortage,
            per_second(reading.arrivals, elapsed),
            per_second(reading.completions, elapsed),
        );
        let old = std::mem::replace(&mut *self.cluster.health.lock(), health);
        match shortage {
            _ if shortage == old.cause => {}
            Some(cause) => warn!(%cause, "this node is saturated"),
            None => info!("this node keeps up again"),
        }
    }
}

/// To one decimal place.
fn per_second(count: u64, elapsed: Duration) -> f64 {
    (10.0 * count as f64 / elapsed.as_secs_f64()).round() / 10.0
}
