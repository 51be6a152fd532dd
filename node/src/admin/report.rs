//! What a node says about itself.

use shoal_api::{
    ByteSize, Counters, Crowd, Health, OriginReport, OriginState, Report, SpreadObject,
};
use shoal_storage::Stats;

use super::Admin;
use crate::{
    base::{
        blocking::blocking,
        metrics::{METRICS, Tier},
    },
    model::SelfReport,
    site::Settings,
};

/// Why a load balancer should not send requests here.
#[derive(Clone, Copy, Debug, thiserror::Error)]
pub(super) enum NotReady {
    #[error("stopping")]
    Stopping,
    #[error("starting")]
    Starting,
    #[error("the disk does not answer")]
    DiskHung,
    #[error("drained")]
    Drained,
}

impl Admin {
    pub(super) fn check_ready(&self) -> Result<(), NotReady> {
        if self.lifecycle.is_stopping() {
            Err(NotReady::Stopping)
        } else if !self.lifecycle.has_joined() {
            Err(NotReady::Starting)
        } else if self.cache.disks.are_hung() {
            Err(NotReady::DiskHung)
        } else if !self.cluster.role().owns_keys() {
            Err(NotReady::Drained)
        } else {
            Ok(())
        }
    }

    pub(super) async fn report(&'static self) -> SelfReport {
        let stats = blocking(|| self.cache.disks.stats()).await;
        let crowd = self.crowd().await;
        let settings = self.settings.load();

        let health = *self.cluster.health.lock();
        let origins: Vec<_> = settings.sites.origins().iter().map(|it| it.report()).collect();
        let mut warnings = self.warnings(&settings, &stats, health);
        warnings.extend(origins.iter().filter_map(warning_about));
        let report = Report {
            version: env!("CARGO_PKG_VERSION").into(),
            uptime_seconds: self.lifecycle.uptime().as_secs(),
            ready: self.check_ready().is_ok(),
            objects: stats.objects,
            disk_used: stats.disk_used.0,
            disk_size: settings.config.disk_size.0,
            memory_used: stats.memory_used.0 + self.cache.local_used().0,
            memory_size: settings.config.memory_size.0,
            connections: self.service.admission.connections().into(),
            health,
            rates: self.monitor.history.lock().back().copied().unwrap_or_default(),
            drain: self.cache.drain_progress(),
            counters: Counters {
                requests: METRICS.requests.sum(|_| true),
                hits: METRICS.requests.sum(Tier::is_hit),
                bytes_served: METRICS.served_bytes.sum(|_| true),
                origin_requests: METRICS.origin_requests.get(),
                origin_bytes: METRICS.origin_bytes.get(),
                copies: METRICS.copies.get(),
                evictions: stats.evictions,
            },
            invalidation: self.invalidator.report(),
            crowd,
            sites: settings.sites_digest.clone(),
            origins,
            warnings,
            slow_paths: self.slow_paths(),
        };
        METRICS.damaged_bodies.mirror(stats.damaged);
        METRICS.disk_failing.set(stats.disk_failing);
        METRICS.disk_hung.set(self.cache.disks.are_hung());
        SelfReport { report, vector: self.invalidator.vector() }
    }

    fn warnings(&self, settings: &Settings, stats: &Stats, health: Health) -> Vec<String> {
        let mut warnings = Vec::new();
        if self.cache.disks.are_hung() {
            warnings.push("its disk does not answer; other nodes serve its objects".to_owned());
        } else if stats.disk_failing {
            warnings.push("its disk is full or failing; it caches in memory only, or leaves new objects to other nodes".to_owned());
        } else if let Some(room) = self.cache.disks.shortfall() {
            let room = ByteSize(room.0);
            let size = settings.config.disk_size;
            warnings.push(format!(
                "its volume has room for only {room} of its disk_size of {size}, beside min_free"
            ));
        }
        if !self.invalidator.is_saving() {
            warnings.push("it cannot save invalidations to its disk".to_owned());
        }

        warnings.extend(health.cause.map(|cause| format!("it is saturated: {cause}")));
        warnings.extend(
            self.reloads
                .last_error
                .lock()
                .iter()
                .map(|error| format!("its last reload was refused: {error}")),
        );
        warnings.extend(self.invalidator.missed_members().into_iter().map(|name| {
            format!("it revalidates what it stored earlier until {name} is back, or is removed")
        }));
        warnings
    }

    async fn crowd(&'static self) -> Crowd {
        let snapshot = self.crowds.snapshot().clone();
        let describe = |(key, width)| {
            let object = self.cache.disks.of(&key).store.inspect(&key)?;
            let record = &object.entries.first()?.meta;
            Some(SpreadObject {
                site: record.meta.site.clone(),
                path: self.path_of(record),
                nodes: width,
            })
        };
        let widths: Vec<_> = snapshot.widths.iter().map(|(&key, &width)| (key, width)).collect();
        let spread = if widths.is_empty() {
            Vec::new()
        } else {
            self.cache
                .disks
                .read(move || widths.into_iter().filter_map(describe).collect())
                .await
                .unwrap_or_default()
        };
        Crowd {
            state: snapshot.state(),
            demand: snapshot.demand.rate as u64,
            threshold: snapshot.threshold().map(|rate| rate as u64),
            bursting: snapshot.is_bursting,
            spread,
        }
    }
}

fn warning_about(report: &OriginReport) -> Option<String> {
    let OriginReport { site, origin, state, last_error, .. } = report;
    let what = match state {
        OriginState::Healthy => return None,
        OriginState::Failing => "is failing",
        OriginState::Open => "is failing, and its breaker is open",
    };
    Some(format!("the origin {origin} of the site {site} {what}: {}", last_error.as_ref()?))
}
