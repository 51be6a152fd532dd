//! Once a second: demand is aged and judged, and peers are told.

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant, SystemTime},
};

use rand::seq::IteratorRandom;
use shoal_api::{CrowdEvent, CrowdState};
use shoal_policy::crowd::{Alert, Demand, Lookout, Reading};
use shoal_storage::Key;
use tokio::{sync::mpsc, time::MissedTickBehavior};
use tracing::{info, warn};

use super::{CrowdSnapshot, Crowds, bulletin::News};
use crate::{disk_threads::saving, metrics::METRICS, node::Node, origin};

pub(super) const HISTORY: &str = "history.json";
const INTERVAL: Duration = Duration::from_secs(1);
/// The objects that peers are told of.
const TOP: usize = 32;
/// With nothing to tell, one peer is called this often, so that pins reach those who were away.
const QUIET_INTERVALS: u64 = 5;

pub(crate) async fn watch(node: &'static Node) {
    let (events, pending) = mpsc::channel(16);
    tokio::spawn(call_webhook(node, pending));
    node.joined().await;
    let (crowds, mut lookout) = (&node.crowds, Lookout::default());
    let mut ticks = tokio::time::interval(INTERVAL);
    ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
    let mut before = (Instant::now() - INTERVAL, METRICS.requests.sum(|_| true));
    for round in 0u64.. {
        ticks.tick().await;
        let now = (Instant::now(), METRICS.requests.sum(|_| true));
        let (elapsed, old, peers) =
            (now.0 - before.0, crowds.snapshot.load_full(), crowds.board.of_peers());
        let requests = ((now.1 - before.1) as f64 / elapsed.as_secs_f64()).round() as u32;
        before = now;

        let (settings, view) = (node.settings.load_full(), node.membership.view());
        let offload = &settings.config.offload;
        let all_requests =
            peers.iter().fold(requests, |sum, news| sum.saturating_add(news.requests));
        let alert =
            offload.sizing().map_or(Alert::Normal, |sizing| lookout.update(all_requests, &sizing));
        let new =
            Arc::new(CrowdSnapshot { alert, ..crowds.judge(node, requests, elapsed, &peers) });
        crowds.snapshot.store(new.clone());
        log_changes(&old, &new);
        // All nodes come to the same state, and one speaks for them.
        if alert != old.alert && view.live_peers().all(|peer| peer.id > node.id) {
            let _ = events.try_send(CrowdEvent {
                state: new.state(),
                previous: old.state(),
                requests_per_second: lookout.mean(),
                sized_for: offload.cluster_rate.map_or(0, |rate| rate.get().into()),
                nodes: view.live_count(),
            });
        }

        let live = view.live_peers().map(|peer| peer.id);
        let has_pins = crowds.pins.current().all().next().is_some();
        let needs_news = offload.redirect_above.is_some()
            || offload.cluster_rate.is_some()
            || has_pins
            || !new.widths.is_empty();
        crowds.targets.lock().retain(|id| needs_news && view.member(id).is_some());
        let audience = match needs_news {
            true => live.collect(),
            false => live
                .choose(&mut rand::rng())
                .filter(|_| round % QUIET_INTERVALS == 0)
                .into_iter()
                .collect(),
        };
        crowds.tell(node, audience, INTERVAL * 9 / 10).await;
    }
}

impl Crowds {
    fn judge(
        &self,
        node: &'static Node,
        requests: u32,
        elapsed: Duration,
        peers: &[News],
    ) -> CrowdSnapshot {
        let (mut demand, mut top) = (Demand::default(), Vec::new());
        for meter in &self.meters {
            let mut meter = meter.lock();
            meter.age(elapsed);
            demand = demand + meter.total();
            top.extend(meter.tracked());
        }
        let mut elsewhere = HashMap::<Key, Demand>::new();
        for &(key, theirs) in peers.iter().flat_map(|news| &news.top) {
            elsewhere.insert(key, theirs + elsewhere.get(&key).copied().unwrap_or_default());
        }
        let mut objects: HashMap<_, _> = top.iter().map(|&(key, own)| (key, (own, own))).collect();
        objects.iter_mut().for_each(|(key, (_, all))| {
            *all = *all + elsewhere.get(key).copied().unwrap_or_default()
        });

        let mut bursts = self.bursts.lock();
        let bandwidth = node.settings.load().config.offload.bandwidth();
        // A stall says nothing about the time that it lasted.
        let elapsed = elapsed.min(2 * INTERVAL);
        if bursts.update(&Reading {
            now: SystemTime::now(),
            nodes: node.membership.glance().live_count(),
            elapsed,
            bandwidth,
            node: demand,
            objects: &objects,
        }) {
            let history = bursts.history().clone();
            // A disk that refuses this is reported by the store.
            tokio::spawn(saving(move || node.dir.write(HISTORY, &serde_json::to_vec(&history)?)));
        }
        let own_widths: Vec<_> = bursts.widths().collect();
        let mut widths = HashMap::new();
        for &(key, width) in own_widths.iter().chain(peers.iter().flat_map(|news| &news.widths)) {
            widths.insert(key, width.max(widths.get(&key).copied().unwrap_or(1)));
        }
        top.sort_unstable_by(|a, b| b.1.rate.total_cmp(&a.1.rate));
        top.truncate(TOP);
        *self.board.own.lock() = News { requests, top, widths: own_widths };
        CrowdSnapshot {
            thresholds: bursts.thresholds(),
            elsewhere,
            widths,
            alert: Alert::Normal,
            is_bursting: bursts.is_bursting(),
            demand,
        }
    }
}

impl CrowdSnapshot {
    pub(crate) fn state(&self) -> CrowdState {
        match self.alert {
            Alert::Normal => CrowdState::Normal,
            Alert::Alarm => CrowdState::Alarm,
            Alert::Detected => CrowdState::Detected,
        }
    }

    pub(crate) fn threshold(&self) -> Option<f64> {
        self.thresholds.map(|thresholds| thresholds.node)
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

/// One event at a time, so that they arrive in order.
async fn call_webhook(node: &'static Node, mut events: mpsc::Receiver<CrowdEvent>) {
    while let Some(event) = events.recv().await {
        for pause in [1, 5, 0] {
            let Some(url) = node.settings.load().config.offload.webhook.clone() else { break };
            // The URL often holds a secret, so it is not logged.
            let Err(error) = origin::post_json(&url, &event).await else { break };
            warn!(error, "cannot call offload.webhook");
            tokio::time::sleep(Duration::from_secs(pause)).await;
        }
    }
}
