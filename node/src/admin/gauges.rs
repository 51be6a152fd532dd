//! Bringing the gauges up to date, just before the metrics are read.

use shoal_api::{CrowdState, Shortage, State};

use super::{Admin, members::describe_members};
use crate::base::{
    blocking::blocking,
    metrics::{Alert, Cause, METRICS, MemberState},
};

impl Admin {
    pub(super) async fn update_gauges(&'static self) {
        let report = self.report().await.report;
        let view = self.cluster.membership.view();
        METRICS.ready.set(report.ready);
        METRICS.connections.set(report.connections);
        METRICS.reload_failed.set(self.reloads.last_error.lock().is_some());
        METRICS.saturated.set_each(|label| {
            let cause = match label {
                Cause::FileDescriptors => Shortage::FileDescriptors,
                Cause::ConnectionLimit => Shortage::ConnectionLimit,
                Cause::Cpu => Shortage::Cpu,
                Cause::Disk => Shortage::Disk,
            };
            (report.health.cause == Some(cause)).into()
        });
        METRICS.crowd.set_each(|label| {
            let state = match label {
                Alert::Normal => CrowdState::Normal,
                Alert::Alarm => CrowdState::Alarm,
                Alert::Detected => CrowdState::Detected,
            };
            (report.crowd.state == state).into()
        });
        METRICS.bursting.set(report.crowd.bursting);
        METRICS.demand_bytes_per_second.set(report.crowd.demand);
        METRICS
            .spread_objects
            .set(report.crowd.spread.iter().filter(|object| object.nodes > 1).count() as u64);
        METRICS.objects.set(report.objects);
        METRICS.evictions.mirror(report.counters.evictions);
        METRICS.disk_used_bytes.set(report.disk_used);
        METRICS.copy_bytes.set(blocking(|| self.cache.disks.copy_bytes()).await.0);
        METRICS.disk_size_bytes.set(report.disk_size);
        METRICS.memory_used_bytes.set(report.memory_used);
        METRICS.marks.set(report.invalidation.marks);
        METRICS.marks_waiting.set(report.invalidation.waiting);
        METRICS.catching_up.set(report.invalidation.catching_up);
        let lags = view.live_peers().filter_map(|peer| self.invalidator.lag_of(peer.id));
        METRICS.invalidation_backlog.set(lags.max().unwrap_or_default());
        let states: Vec<_> =
            describe_members(&view).into_iter().map(|member| member.state).collect();
        METRICS.members.set_each(|label| {
            let state = match label {
                MemberState::Alive => State::Alive,
                MemberState::Suspect => State::Suspect,
                MemberState::Down => State::Down,
                MemberState::Draining => State::Draining,
                MemberState::Drained => State::Drained,
            };
            states.iter().filter(|&&other| other == state).count() as u64
        });
    }
}
