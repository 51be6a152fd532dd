//! The node's own watch on its traffic and its health.

use std::{
    collections::VecDeque,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use rustix::time::{ClockId, clock_gettime};
use shoal_api::{ByteSize, Health, Rates, Shortage};
use shoal_policy::health::{self, Reading};
use tracing::{info, warn};

use crate::{
    disk_threads::disk_queue,
    metrics::{METRICS, Tier},
    node::Node,
};

pub(crate) const INTERVAL: Duration = Duration::from_secs(1);
const HISTORY: usize = 300;

#[derive(Default)]
pub(crate) struct Monitor {
    /// Oldest first.
    pub(crate) history: Mutex<VecDeque<Rates>>,
    pub(crate) health: Mutex<Health>,
}

struct Totals {
    at: Instant,
    cpu: Duration,
    traffic: [u64; 5],
    connections: [u64; 3],
}

impl Totals {
    fn now() -> Self {
        Self {
            at: Instant::now(),
            cpu: clock_gettime(ClockId::ProcessCPUTime).try_into().unwrap_or_default(),
            traffic: [
                METRICS.requests.sum(|_| true),
                METRICS.requests.sum(Tier::is_hit),
                METRICS.served_bytes.sum(|_| true),
                METRICS.origin_requests.get(),
                METRICS.origin_bytes.get(),
            ],
            connections: [
                &METRICS.connections_opened,
                &METRICS.connections_closed,
                &METRICS.accept_failures,
            ]
            .map(|counter| counter.get()),
        }
    }
}

pub(crate) async fn watch(node: &'static Node) {
    let (mut before, mut judge) = (Totals::now(), health::Health::default());
    let mut has_warned_of_room = false;
    let threads = tokio::runtime::Handle::current().metrics().num_workers() as f64;
    loop {
        tokio::time::sleep(INTERVAL).await;
        let now = Totals::now();
        let elapsed = now.at - before.at;
        let rate = |count: u64| (10.0 * count as f64 / elapsed.as_secs_f64()).round() / 10.0;

        let [requests, hits, bytes_served, origin_requests, origin_bytes] =
            std::array::from_fn(|n| rate(now.traffic[n] - before.traffic[n]));
        let mut history = node.monitor.history.lock();
        history.push_back(Rates { requests, hits, bytes_served, origin_requests, origin_bytes });
        if history.len() > HISTORY {
            history.pop_front();
        }

        let [arrivals, completions, failed_accepts] =
            std::array::from_fn(|n| now.connections[n] - before.connections[n]);
        let reading = Reading {
            arrivals,
            completions,
            failed_accepts,
            open: node.load.connections().into(),
            connection_limit: node.settings.load().config.limits.connections.get().into(),
            descriptor_limit: node.load.affordable.into(),
            cpu: (now.cpu - before.cpu).div_duration_f64(elapsed) / threads,
            lateness: elapsed.saturating_sub(INTERVAL),
            disk_queue: disk_queue(),
        };
        let saturated = judge.update(&reading).map(|shortage| match shortage {
            health::Shortage::FileDescriptors => Shortage::FileDescriptors,
            health::Shortage::ConnectionLimit => Shortage::ConnectionLimit,
            health::Shortage::Cpu => Shortage::Cpu,
            health::Shortage::Disk => Shortage::Disk,
        });
        let health = Health::new(saturated, rate(arrivals), rate(completions));
        match (std::mem::replace(&mut *node.monitor.health.lock(), health).cause, saturated) {
            (old, Some(cause)) if old != saturated => warn!(%cause, "this node is saturated"),
            (Some(_), None) => info!("this node keeps up again"),
            _ => {}
        }
        if let Some(room) = node.store.shortfall().filter(|_| !has_warned_of_room) {
            has_warned_of_room = true;
            let disk_size = node.settings.load().config.disk_size;
            let room = ByteSize(room.0);
            warn!(%room, %disk_size, "the volume has less room than disk_size; evicting to keep min_free");
        }
        before = now;
    }
}
