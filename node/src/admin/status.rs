//! What a node says about itself, and the status of the cluster that is made from that.

use serde::{Deserialize, Serialize};
use shoal_api::{
    ByteSize, Counters, Crowd, CrowdState, NodeStatus, Report, Shortage, SpreadObject, State,
    Status,
};
use shoal_membership::{Liveness, Member, Role, View};
use shoal_policy::invalidation::VersionVector;

use super::command::Command;
use crate::{
    disk_threads::{blocking, is_hung, reading},
    metrics::{Alert, Cause, METRICS, MemberState, Tier},
    node::Node,
};

#[derive(Serialize, Deserialize)]
pub(super) struct SelfReport {
    report: Report,
    vector: VersionVector,
}

pub(super) fn by_name(view: &View) -> Vec<&Member> {
    let mut members: Vec<_> = view.members().collect();
    members.sort_by_key(|member| (&member.profile.name, member.id));
    members
}

pub(super) fn members(view: &View) -> Vec<shoal_api::Member> {
    by_name(view).into_iter().map(describe).collect()
}

pub(super) fn describe(member: &Member) -> shoal_api::Member {
    let profile = member.profile.clone();
    shoal_api::Member {
        state: match (member.liveness, profile.role) {
            (Liveness::Down, _) => State::Down,
            (Liveness::Suspect, _) => State::Suspect,
            (_, Role::Draining) => State::Draining,
            (_, Role::Drained) => State::Drained,
            (_, Role::Serving | Role::Warming) => State::Alive,
        },
        name: profile.name,
        id: member.id.to_string(),
        http: profile.url,
        peer: member.addr,
        zone: profile.zone,
        weight: profile.weight.get(),
    }
}

pub(super) async fn status(node: &'static Node) -> Status {
    let view = node.membership.view();
    let answers = Command::Report.on_all::<SelfReport>(node, &view).await;
    let reports = || answers.iter().filter_map(|(_, answer)| answer.as_ref().ok());
    let mut newest = VersionVector::default();
    reports().for_each(|answer| newest.merge(&answer.vector));
    let agreeing =
        |digest: &String| reports().filter(|other| other.report.sites == *digest).count();
    let usual = reports().map(|answer| agreeing(&answer.report.sites)).max().unwrap_or_default();

    let nodes = answers.iter().map(|(member, answer)| {
        let answer = answer.as_ref().ok();
        let report = answer.map(|answer| {
            let (mut report, agreeing) = (answer.report.clone(), agreeing(&answer.report.sites));
            if agreeing < usual || 2 * agreeing <= reports().count() {
                report.warnings.push("its sites differ from those of other nodes".into());
            }
            report
        });
        let lag = answer.map(|answer| answer.vector.behind(&newest));
        NodeStatus {
            member: describe(member),
            lag: lag.or_else(|| node.invalidator.lag_of(member.id)),
            report,
        }
    });
    Status { asked: view.me.profile.name.clone(), nodes: nodes.collect() }
}

pub(super) async fn report(node: &'static Node) -> SelfReport {
    let stats = blocking(|| node.store.stats()).await;
    let crowd = crowd(node).await;
    let settings = node.settings.load();
    let mut warnings = Vec::new();
    if is_hung() {
        warnings.push("its disk does not answer; other nodes serve its objects".to_owned());
    } else if stats.disk_failing {
        warnings.push("its disk is full or failing; it caches in memory only".to_owned());
    } else if let Some(room) = node.store.shortfall() {
        let (room, size) = (ByteSize(room.0), settings.config.disk_size);
        warnings.push(format!(
            "its volume has room for only {room} of its disk_size of {size}, beside min_free"
        ));
    }
    if !node.invalidator.is_saving() {
        warnings.push("it cannot save invalidations to its disk".to_owned());
    }
    let health = *node.monitor.health.lock();
    warnings.extend(health.cause.map(|cause| format!("it is saturated: {cause}")));
    warnings.extend(
        node.reload_error
            .lock()
            .iter()
            .map(|error| format!("its last reload was refused: {error}")),
    );
    warnings.extend(node.invalidator.missed_members(node).into_iter().map(|name| {
        format!("it revalidates what it stored earlier until {name} is back, or is removed")
    }));
    let report = Report {
        version: env!("CARGO_PKG_VERSION").into(),
        uptime_seconds: node.started.elapsed().as_secs(),
        ready: node.unready().is_none(),
        objects: stats.objects,
        disk_used: stats.disk_used.0,
        disk_size: settings.config.disk_size.0,
        memory_used: stats.memory_used.0 + node.cache.local_used().0,
        memory_size: settings.config.memory_size.0,
        connections: node.load.connections().into(),
        health,
        rates: node.monitor.history.lock().back().copied().unwrap_or_default(),
        drain: node.drain.progress(node),
        counters: Counters {
            requests: METRICS.requests.sum(|_| true),
            hits: METRICS.requests.sum(Tier::is_hit),
            bytes_served: METRICS.served_bytes.sum(|_| true),
            origin_requests: METRICS.origin_requests.get(),
            origin_bytes: METRICS.origin_bytes.get(),
            copies: METRICS.copies.get(),
            evictions: stats.evictions,
        },
        invalidation: node.invalidator.report(),
        crowd,
        sites: settings.sites_digest(),
        warnings,
    };
    METRICS.damaged_bodies.mirror(stats.damaged);
    METRICS.disk_failing.set(stats.disk_failing);
    METRICS.disk_hung.set(is_hung());
    SelfReport { report, vector: node.invalidator.vector() }
}

async fn crowd(node: &'static Node) -> Crowd {
    let snapshot = node.crowds.snapshot().clone();
    let describe = |(key, width)| {
        let object = node.store.inspect(&key)?;
        let facts = &object.entries.first()?.meta.facts;
        let path = node.settings.load().sites.path_of(&facts.site, &facts.target);
        Some(SpreadObject { site: facts.site.clone(), path, nodes: width })
    };
    let widths: Vec<_> = snapshot.widths.iter().map(|(&key, &width)| (key, width)).collect();
    let spread = match widths.is_empty() {
        true => Vec::new(),
        false => reading(move || widths.into_iter().filter_map(describe).collect())
            .await
            .unwrap_or_default(),
    };
    Crowd {
        state: snapshot.state(),
        demand: snapshot.demand.rate as u64,
        threshold: snapshot.threshold().map(|rate| rate as u64),
        bursting: snapshot.is_bursting,
        spread,
    }
}

/// Brings the gauges up to date.
pub(super) async fn take_readings(node: &'static Node) {
    let (report, view) = (report(node).await.report, node.membership.view());
    METRICS.ready.set(report.ready);
    METRICS.connections.set(report.connections);
    METRICS.reload_failed.set(node.reload_error.lock().is_some());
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
    METRICS.spread_objects.set(report.crowd.spread.iter().filter(|it| it.nodes > 1).count() as u64);
    METRICS.objects.set(report.objects);
    METRICS.evictions.mirror(report.counters.evictions);
    METRICS.disk_used_bytes.set(report.disk_used);
    METRICS.disk_size_bytes.set(report.disk_size);
    METRICS.memory_used_bytes.set(report.memory_used);
    METRICS.marks.set(report.invalidation.marks);
    METRICS.marks_waiting.set(report.invalidation.waiting);
    METRICS.catching_up.set(report.invalidation.catching_up);
    let lags = view.live_peers().filter_map(|peer| node.invalidator.lag_of(peer.id));
    METRICS.invalidation_backlog.set(lags.max().unwrap_or_default());
    let states: Vec<_> = members(&view).into_iter().map(|member| member.state).collect();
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
