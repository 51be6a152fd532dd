//! The cluster under test, and what it owes its clients at each moment.

use std::{
    cell::{Cell, RefCell},
    fmt,
    net::Ipv4Addr,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use shoal_api::Span;
use shoal_testnet::{Cluster, Network, Origin, Volume, skip};
use tokio::net::TcpListener;

use super::site::{OBJECTS, Site};

/// Five run, and one is the spare that is added next.
pub(super) const HOSTS: usize = 6;
const VOLUME_SIZE: u64 = 128 << 20;
const TTI: Duration = Duration::from_secs(1);
/// What delivery may add to the TTI, once nothing is in its way.
pub(super) const SETTLING: Duration = TTI.saturating_add(Duration::from_secs(2));

pub(super) struct World {
    pub(super) cluster: Cluster,
    pub(super) network: Option<Network>,
    pub(super) has_bulk_path: bool,
    /// One for each host, or none. They go after the cluster does.
    pub(super) volumes: Vec<Volume>,
    pub(super) site: Arc<Site>,
    /// How often the origin has begun to lie.
    pub(super) round: Cell<u64>,
    /// Since when each node, and the origin, has been healthy. `None` while it is not.
    pub(super) healthy: [Cell<Option<Instant>>; HOSTS],
    pub(super) origin_healthy: Cell<Option<Instant>>,
    /// Since when no fault has kept marks from any node, and none has been in the network.
    pub(super) calm: Cell<Option<Instant>>,
    pub(super) connected: Cell<Option<Instant>>,
    pub(super) spare: Cell<usize>,
    /// For each object, the oldest version that each node may serve.
    floors: RefCell<[[u64; HOSTS]; OBJECTS]>,
    /// Acknowledged versions that not every node need know of yet.
    in_transit: RefCell<Vec<(usize, u64, Instant)>>,
    pub(super) tally: RefCell<Tally>,
    _origin: Origin,
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) reads: u64,
    pub(super) hits: u64,
    pub(super) bytes: u64,
    pub(super) writes: u64,
    pub(super) purges: u64,
    /// Reads of an object that had been invalidated, for which an old version would be a breach.
    pub(super) promised: u64,
    /// Failures through a node, or with an origin, that was under a fault.
    pub(super) excused: u64,
    /// Transfers that broke because their version could no longer be had.
    pub(super) outdated: u64,
    /// The longest that a read through a healthy node waited for its head, with a healthy origin.
    pub(super) longest_wait: Duration,
    /// What the origin has sent of packages, the first fill included.
    pub(super) package_bytes: u64,
    pub(super) violations: Vec<String>,
}

impl World {
    pub(super) async fn start(loopback: bool, shoald: Option<&Path>) -> Result<Self> {
        let mut network = None;
        let mut volumes = Vec::new();
        if !loopback {
            match Network::enter(HOSTS).await {
                Ok(entered) => network = Some(entered),
                Err(error) => skip(format!("the network's faults need namespaces: {error:#}"))?,
            }
            match hangable_volumes().await {
                Ok(mounted) => volumes = mounted,
                Err(error) => skip(format!("the disks' faults need mounts: {error:#}"))?,
            }
        }
        let ip = if network.is_some() { Network::HUB } else { Ipv4Addr::LOCALHOST };
        let site = Site::new();
        let listener = TcpListener::bind((ip, 0)).await?;
        let answering = site.clone();
        let origin = Origin::on(listener, None, move |request| answering.clone().answer(request))?;

        // Small enough that objects leave memory, and dead ones the disk.
        let plan = Cluster::configured(Site::config(&origin.url))
            .flag("--disk-size", "64MiB")
            .flag("--memory-size", "2MiB");
        let plan = plan.flag("--tti", Span(TTI)).flag("--threads", 2);
        // Marks leave the log within a minute, and a lost copy is soon made again.
        let plan = plan.set("invalidation.log_marks", 500).set("cluster.copy_interval", "1s");
        let plan = plan.data_in(volumes.iter().map(Volume::path).collect());
        // An earlier release does not know the setting.
        let has_bulk_path = shoald.is_none();
        let plan = if has_bulk_path { plan.set("cluster.bulk", "tcp") } else { plan };
        let plan = shoald.into_iter().fold(plan, |plan, shoald| plan.program(shoald));
        let mut cluster =
            network.iter().fold(plan, |plan, network| network.host(plan)).start(HOSTS - 1).await?;
        let spare = cluster.prepare();
        // Once it has joined, bodies take both paths.
        if has_bulk_path {
            spare.flags.extend(["--set".into(), "cluster.bulk=quic".into()]);
        }
        // A mark that matches everything, for a reboot or a new node to stumble over.
        cluster.node(0).purge(&["--all"]).await?;

        let now = || Cell::new(Some(Instant::now()));
        Ok(Self {
            cluster,
            network,
            has_bulk_path,
            volumes,
            site,
            round: Cell::new(0),
            healthy: std::array::from_fn(|n| if n < HOSTS - 1 { now() } else { Cell::new(None) }),
            origin_healthy: now(),
            calm: now(),
            connected: now(),
            spare: Cell::new(HOSTS - 1),
            floors: RefCell::new([[0; HOSTS]; OBJECTS]),
            in_transit: RefCell::default(),
            tally: RefCell::default(),
            _origin: origin,
        })
    }

    /// From now on `nodes` owe this version. The others owe it once things have settled.
    pub(super) fn acknowledge(
        &self,
        object: usize,
        version: u64,
        nodes: impl IntoIterator<Item = usize>,
    ) {
        for node in nodes {
            let floor = &mut self.floors.borrow_mut()[object][node];
            *floor = version.max(*floor);
        }
        self.in_transit.borrow_mut().push((object, version, Instant::now()));
    }

    pub(super) fn floor(&self, object: usize, node: usize) -> u64 {
        let mut floors = self.floors.borrow_mut();
        self.in_transit.borrow_mut().retain(|&(object, version, at)| {
            let is_due = self.calm.get().is_some_and(|since| since.max(at).elapsed() >= SETTLING);
            if is_due {
                floors[object] = floors[object].map(|floor| floor.max(version));
            }
            !is_due
        });
        floors[object][node]
    }
}

async fn hangable_volumes() -> Result<Vec<Volume>> {
    let mut volumes = Vec::new();
    for _ in 0..HOSTS {
        volumes.push(Volume::new(VOLUME_SIZE).await?);
    }
    // Tried now, so that a lack of FUSE does not end the run halfway.
    volumes[0].make_hangable().await?;
    volumes[0].make_plain()?;
    Ok(volumes)
}

/// Whether a state has held without a break since `began`.
pub(super) fn held(state: &Cell<Option<Instant>>, began: Instant) -> bool {
    state.get().is_some_and(|since| since <= began)
}

impl Tally {
    /// A run in which the checks had nothing to check proves nothing.
    pub(super) fn is_meaningful(&self) -> Result<()> {
        ensure!(self.violations.is_empty(), "the cluster broke a promise");
        ensure!(
            [self.hits, self.writes, self.purges, self.promised].iter().all(|&n| n >= 20),
            "too little was checked"
        );
        Ok(())
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { reads, hits, writes, purges, promised, excused, outdated, longest_wait, .. } =
            self;
        let bytes = shoal_api::ByteSize(self.bytes);
        writeln!(
            f,
            "Checked {reads} reads ({hits} hits, {bytes}) byte by byte, among {writes} writes and {purges} purges."
        )?;
        writeln!(f, "In {promised} of them an old version would have broken a promise.")?;
        writeln!(f, "Failed under a fault of their own node or the origin: {excused}.")?;
        writeln!(f, "Cut because the origin no longer had their version: {outdated}.")?;
        writeln!(f, "Longest wait for a response through a healthy node: {longest_wait:.2?}.")?;
        writeln!(
            f,
            "Packages from the origin, in all: {}.",
            shoal_api::ByteSize(self.package_bytes)
        )?;
        write!(f, "Wrong bodies, broken promises and other failures: {}.", self.violations.len())?;
        self.violations.iter().take(20).try_for_each(|violation| write!(f, "\n  {violation}"))
    }
}
