//! Flash crowds and placement: measuring demand, and saying which node should serve a request.
//!
//! A request is counted by the first node that has its response, which is usually the primary. That
//! node sees the crowd whole and at once. It may refer the request to a further rank, where it is
//! served without being counted or referred again.

mod bulletin;
mod pins;
mod placement;
mod redirect;
mod referral;
mod watch;

use std::{collections::HashMap, sync::Arc};

use anyhow::Result;
use arc_swap::ArcSwap;
use bulletin::DemandReports;
use parking_lot::Mutex;
pub(crate) use placement::Placement;
pub(crate) use redirect::RedirectedRequest;
use shoal_api::CrowdState;
use shoal_membership::NodeId;
use shoal_policy::crowd::{Alert, Bursts, Demand, Meter, Targets, Thresholds};
use shoal_storage::Key;

use crate::{
    base::state_files::StateFiles, cluster::Cluster, invalidation::Invalidator, site::LiveSettings,
};

/// Demand is kept in so many parts by key, so that no lock is common to all hits.
const METERS: usize = 16;
const TRACKED_BY_EACH: usize = 64;
/// Holds the past demand, from which bursts are told.
const HISTORY_FILE: &str = "history.json";

pub(crate) struct Crowds {
    meters: [Mutex<Meter<Key>>; METERS],
    bursts: Mutex<Bursts<Key>>,
    /// The load of each node that requests may be referred to.
    targets: Mutex<Targets<NodeId>>,
    snapshot: ArcSwap<CrowdSnapshot>,
    reports: DemandReports,
    placement: &'static Placement,
    invalidator: &'static Invalidator,
    cluster: &'static Cluster,
    files: &'static StateFiles,
    settings: &'static LiveSettings,
}

/// What requests need to know of the last second, without a lock.
#[derive(Clone, Default)]
pub(crate) struct CrowdSnapshot {
    thresholds: Option<Thresholds>,
    /// The demand that peers have counted.
    elsewhere: HashMap<Key, Demand>,
    /// The bursting objects of all nodes, and how many nodes should serve each.
    pub(crate) widths: HashMap<Key, usize>,
    pub(crate) alert: Alert,
    pub(crate) is_bursting: bool,
    pub(crate) demand: Demand,
}

impl Crowds {
    /// Blocks.
    pub(crate) fn open(
        placement: &'static Placement,
        invalidator: &'static Invalidator,
        cluster: &'static Cluster,
        files: &'static StateFiles,
        settings: &'static LiveSettings,
    ) -> Result<Self> {
        let history = files.read_or_default(HISTORY_FILE)?;
        let bursts = Bursts::new(history, settings.load().config.offload.bandwidth());
        let snapshot =
            CrowdSnapshot { thresholds: bursts.thresholds(), ..CrowdSnapshot::default() };
        Ok(Self {
            meters: std::array::from_fn(|_| Mutex::new(Meter::new(TRACKED_BY_EACH))),
            bursts: Mutex::new(bursts),
            targets: Mutex::default(),
            snapshot: ArcSwap::from_pointee(snapshot),
            reports: DemandReports::default(),
            placement,
            invalidator,
            cluster,
            files,
            settings,
        })
    }

    pub(crate) fn snapshot(&self) -> arc_swap::Guard<Arc<CrowdSnapshot>> {
        self.snapshot.load()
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
