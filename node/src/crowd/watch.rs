//! Once a second: demand is aged and judged, and peers and the operator's webhook are told.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use rand::seq::IteratorRandom;
use shoal_api::CrowdEvent;
use shoal_membership::NodeId;
use shoal_policy::crowd::{Alert, CrowdDetector, Demand, Reading};
use shoal_storage::Key;
use tokio::{sync::mpsc, time::MissedTickBehavior};
use tracing::{info, warn};

use super::{CrowdSnapshot, Crowds, HISTORY_FILE};
use crate::{base::metrics::METRICS, model::DemandReport, origin::post_json};

const INTERVAL: Duration = Duration::from_secs(1);
/// The objects that peers are told of.
const TOP: usize = 32;
/// With nothing to tell, one peer is called this often, so that pins reach those who were away.
const QUIET_INTERVALS: u64 = 5;

impl Crowds {
    /// To be started once the node has joined its cluster. Never returns.
    pub(crate) async fn watch(&'static self) {
        let (events, pending_events) = mpsc::channel(16);
        tokio::spawn(self.call_webhook(pending_events));
        let mut detector = CrowdDetector::default();
        let mut ticks = tokio::time::interval(INTERVAL);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let mut last_time = Instant::now() - INTERVAL;
        let mut last_total = METRICS.requests.sum(|_| true);
        for round in 0u64.. {
            ticks.tick().await;
            let time = Instant::now();
            let total = METRICS.requests.sum(|_| true);
            let elapsed = time - last_time;
            let requests = ((total - last_total) as f64 / elapsed.as_secs_f64()).round() as u32;
            last_time = time;
            last_total = total;

            if let Some(event) = self.renew_snapshot(&mut detector, requests, elapsed) {
                let _ = events.try_send(event);
            }
            self.send_bulletins(self.peers_to_tell(round), INTERVAL * 9 / 10).await;
        }
    }

    /// `requests` is this node's rate. Returns the event for the webhook, if there is one to send.
    fn renew_snapshot(
        &self,
        detector: &mut CrowdDetector,
        requests: u32,
        elapsed: Duration,
    ) -> Option<CrowdEvent> {
        let settings = self.settings.load();
        let offload = &settings.config.offload;
        let peers = self.reports.of_peers();
        let all_requests =
            peers.iter().fold(requests, |sum, peer| sum.saturating_add(peer.requests));
        let alert =
            offload.sizing().map_or(Alert::Normal, |sizing| detector.update(all_requests, &sizing));
        let new = Arc::new(CrowdSnapshot { alert, ..self.judge_demand(requests, elapsed, &peers) });
        let old = self.snapshot.swap(new.clone());
        log_changes(&old, &new);

        // All nodes come to the same state, and the one with the lowest id speaks for them.
        let view = self.cluster.membership.glance();
        let speaks_for_all = view.live_peers().all(|peer| peer.id > self.cluster.id);
        (alert != old.alert && speaks_for_all).then(|| CrowdEvent {
            state: new.state(),
            previous: old.state(),
            requests_per_second: detector.mean(),
            sized_for: offload.cluster_rate.map_or(0, |rate| rate.get().into()),
            nodes: view.live_count(),
        })
    }

    /// Nodes need each other's demand and load only while requests may be referred or summed up.
    fn peers_to_tell(&self, round: u64) -> Vec<NodeId> {
        let offload = &self.settings.load().config.offload;
        let view = self.cluster.membership.glance();
        let is_needed = offload.redirect_above.is_some()
            || offload.cluster_rate.is_some()
            || self.placement.pins.current().all().next().is_some()
            || !self.snapshot().widths.is_empty();
        self.targets.lock().retain(|id| is_needed && view.member(id).is_some());
        let live = view.live_peers().map(|peer| peer.id);
        if is_needed {
            live.collect()
        } else if round.is_multiple_of(QUIET_INTERVALS) {
            live.choose(&mut rand::rng()).into_iter().collect()
        } else {
            Vec::new()
        }
    }

    fn judge_demand(
        &self,
        requests: u32,
        elapsed: Duration,
        peers: &[DemandReport],
    ) -> CrowdSnapshot {
        let mut demand = Demand::default();
        let mut top = Vec::new();
        for meter in &self.meters {
            let mut meter = meter.lock();
            meter.age(elapsed);
            demand = demand + meter.total();
            top.extend(meter.tracked());
        }
        let mut elsewhere = HashMap::<Key, Demand>::new();
        for &(key, theirs) in peers.iter().flat_map(|peer| &peer.top) {
            let sum = elsewhere.entry(key).or_default();
            *sum = *sum + theirs;
        }
        let own_and_all = |&(key, own): &(Key, Demand)| {
            let all = own + elsewhere.get(&key).copied().unwrap_or_default();
            (key, (own, all))
        };
        let reading = Reading {
            now: SystemTime::now(),
            nodes: self.cluster.membership.glance().live_count(),
            // A stall says nothing about the time that it lasted.
            elapsed: elapsed.min(2 * INTERVAL),
            bandwidth: self.settings.load().config.offload.bandwidth(),
            node: demand,
            objects: &top.iter().map(own_and_all).collect(),
        };

        let mut bursts = self.bursts.lock();
        if bursts.update(&reading) {
            let files = self.files;
            let history = bursts.history().clone();
            // A disk that refuses this is reported by the store.
            tokio::spawn(
                files
                    .threads
                    .save(move || files.dir.write(HISTORY_FILE, &serde_json::to_vec(&history)?)),
            );
        }
        let own_widths: Vec<_> = bursts.widths().collect();
        let mut widths = HashMap::new();
        for &(key, width) in own_widths.iter().chain(peers.iter().flat_map(|peer| &peer.widths)) {
            let widest = widths.entry(key).or_insert(1);
            *widest = width.max(*widest);
        }
        top.sort_unstable_by(|(_, a), (_, b)| b.rate.total_cmp(&a.rate));
        top.truncate(TOP);
        *self.reports.own.lock() = DemandReport { requests, top, widths: own_widths };
        CrowdSnapshot {
            thresholds: bursts.thresholds(),
            elsewhere,
            widths,
            alert: Alert::Normal,
            is_bursting: bursts.is_bursting(),
            demand,
        }
    }

    /// One event at a time, so that they arrive in order. Each gets three attempts.
    async fn call_webhook(&self, mut events: mpsc::Receiver<CrowdEvent>) {
        while let Some(event) = events.recv().await {
            for pause in [1, 5, 0] {
                let Some(url) = self.settings.load().config.offload.webhook.clone() else { break };
                // The URL often holds a secret, so it is not logged.
                let Err(error) = post_json(&url, &event).await else { break };
                warn!(error = error.to_string(), "cannot call offload.webhook");
                tokio::time::sleep(Duration::from_secs(pause)).await;
            }
        }
    }
}

fn log_changes(old: &CrowdSnapshot, new: &CrowdSnapshot) {
    if new.alert != old.alert {
        info!(state = %new.state(), "the flash crowd state has changed");
    }
    match (old.is_bursting, new.is_bursting) {
        (false, true) => info!(bytes_per_second = new.demand.rate.round(), "a burst has begun"),
        (true, false) => info!("the burst has ended"),
        _ => {}
    }
}
