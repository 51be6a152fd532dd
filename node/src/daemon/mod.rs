//! The life of the process: start, signals, and a clean stop.

mod address;
mod identity;
mod logging;
mod reload;
mod roster;

use std::{
    net::{SocketAddr, TcpListener, UdpSocket},
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
pub(crate) use identity::Identity;
pub(crate) use reload::reload;
use shoal_membership::{Membership, Transport};
use shoal_storage::{DataDir, Size, Store};
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
    time::timeout,
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    admin,
    cache::{self, Cache, CacheName, Duplicator},
    clock::{self, Clock},
    config::{Config, Flags},
    crowd::{self, Crowds},
    disk_threads::{self, BLOCKING_THREADS, is_hung, saving},
    front::{self, AccessLog, Door, Load},
    invalidation::{self, Invalidator},
    monitor,
    node::{CheckedConfig, Node},
    peer,
};

/// The ports, which are claimed before anything is written.
struct Ports {
    http: TcpListener,
    https: Option<TcpListener>,
    admin: TcpListener,
    peers: UdpSocket,
}

/// Reads and checks the whole configuration, and changes nothing.
pub fn check(flags: &Flags) -> Result<()> {
    CheckedConfig::new(Config::load(flags)?).map(drop)
}

/// Runs a node until it is told to stop.
pub fn run(flags: &Flags) -> Result<()> {
    run_while(flags, async |_| std::future::pending().await)
}

/// Runs a node within another program, until it is told to stop or `work` ends. Once per process.
pub fn run_while(flags: &Flags, work: impl AsyncFnOnce(Door) -> Result<()>) -> Result<()> {
    let checked = CheckedConfig::new(Config::load(flags)?)?;
    let ports = Ports::claim(&checked.config)?;
    AccessLog::check(&checked.config.log)?;
    logging::start(&checked.config.log);

    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let mut builder = match checked.config.threads.map_or(cores, |threads| threads.get().into()) {
        1 => runtime::Builder::new_current_thread(),
        threads => {
            let mut builder = runtime::Builder::new_multi_thread();
            builder.worker_threads(threads);
            builder
        }
    };
    let runtime = builder.max_blocking_threads(BLOCKING_THREADS).enable_all().build()?;
    let (node, outcome) = runtime.block_on(live(flags, checked, ports, work))?;
    runtime.shutdown_timeout(Duration::from_secs(5));
    node.access_log.close();
    // Closing would wait for ever. The next start finds them as it would after a crash.
    if !is_hung() {
        node.invalidator.close();
        node.store.close();
    }
    info!("stopped");
    outcome
}

async fn live(
    flags: &Flags,
    checked: CheckedConfig,
    ports: Ports,
    work: impl AsyncFnOnce(Door) -> Result<()>,
) -> Result<(&'static Node, Result<()>)> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let Ports { http, https, admin, peers } = ports;
    let (http_addr, admin_addr) = (http.local_addr()?, admin.local_addr()?);
    let node = start(flags, checked, peers, http_addr)?;
    let closing = CancellationToken::new();
    front::listen(node, http, false, closing.clone())?;
    https.map(|https| front::listen(node, https, true, closing.clone())).transpose()?;
    admin::listen(node, admin)?;
    let me = node.membership.view().me.clone();
    info!(name = me.profile.name, id = %me.id, http = %http_addr, peer = %me.addr, admin = %admin_addr, "started");

    let mut work = std::pin::pin!(work(Door(node)));
    let outcome = loop {
        tokio::select! {
            outcome = &mut work => break outcome,
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            _ = hang_up.recv() => drop(tokio::spawn(reload(node))),
        }
    };
    tokio::select! {
        () = stop(node, &closing) => {}
        _ = interrupt.recv() => warn!("interrupted again; stopping at once"),
    }
    node.membership.transport().close().await;
    Ok((node, outcome))
}

/// Opens the data directory, puts the node together and starts its chores. Blocks.
fn start(
    flags: &Flags,
    mut checked: CheckedConfig,
    socket: UdpSocket,
    http: SocketAddr,
) -> Result<&'static Node> {
    let bound = socket.local_addr()?;
    let advertised = address::advertised(&checked.config, bound)?;
    let path = checked.config.data_dir.clone().or_else(shoal_api::default_data_dir);
    let dir = DataDir::open(&path.context("there is no home directory; give --data-dir")?)?;
    let unwritable = || format!("cannot write to the data directory {}", dir.path().display());
    let secret = checked.secret.take().map_or_else(|| identity::own_secret(&dir), Ok)?;
    let settings = checked.with_secret(secret);
    let config = &settings.config;

    let (identity, had_identity) = Identity::resume(&dir).with_context(unwritable)?;
    let (clock, had_clock) = Clock::resume(&dir, had_identity).with_context(unwritable)?;
    let local_size = if config.cluster.local_cache { config.memory_size.0 / 8 } else { 0 };
    // First, because the store takes a share of the limit on open files, which this raises.
    let load = Load::new();
    let store = Store::open(
        &dir,
        shoal_storage::Options {
            disk_size: Size(config.disk_size.0),
            memory_size: Size(config.memory_size.0 - local_size),
            policy: config.cache.eviction.into(),
        },
    )?;
    store.set_min_free(config.min_free.map(|size| Size(size.0)));
    let remembered = identity.peers.iter().map(|peer| peer.id);
    let invalidator =
        Invalidator::open(&dir, config, &clock, had_identity || had_clock, remembered)?;
    if had_identity != had_clock {
        warn!("the node's identity or its clock was lost; all that it holds will be revalidated");
        invalidator.doubt_until(clock.now());
    }

    let me = identity.member(config, advertised, http);
    let signature = CacheName::new(&me.profile.name);
    let seeds = config.seeds.iter().map(|seed| seed.0.clone()).collect();
    let options = shoal_membership::Options { me, seeds, remembered: identity.peers.clone() };
    let transport = Transport::new(socket, advertised, &settings.peer_keys())?;
    let (membership, callers) = Membership::start(transport, options);
    let (duplicator, offers) = Duplicator::new();
    duplicator.set_interval(config.cluster.copy_interval.0);

    let node: &'static Node = Box::leak(Box::new(Node {
        id: identity.id,
        signature,
        cache: Cache::new(Size(local_size)),
        crowds: Crowds::open(&dir, config)?,
        drain: Default::default(),
        load,
        access_log: AccessLog::start(&config.log)?,
        monitor: Default::default(),
        identity: identity.into(),
        flags: flags.clone(),
        reload_error: Default::default(),
        settings: ArcSwap::from_pointee(settings),
        dir,
        clock,
        store,
        membership,
        invalidator,
        duplicator,
        tasks: Default::default(),
        started: Instant::now(),
        has_joined: Default::default(),
        is_stopping: false.into(),
    }));
    node.invalidator.notice_repairs(node);
    node.invalidator.save_now();
    tokio::spawn(disk_threads::watchdog());
    tokio::spawn(peer::serve(node, callers));
    tokio::spawn(cache::send_offers(node, offers));
    tokio::spawn(invalidation::keep_watch(node));
    tokio::spawn(invalidation::track_overdue(node));
    tokio::spawn(invalidation::deliver(node));
    tokio::spawn(invalidation::sweep(node));
    tokio::spawn(roster::join(node));
    tokio::spawn(roster::follow(node));
    tokio::spawn(address::correct_while_alone(node, bound, http));
    tokio::spawn(cache::follow_placement(node));
    tokio::spawn(cache::write_back(node));
    tokio::spawn(cache::drain_when_told(node));
    tokio::spawn(monitor::watch(node));
    tokio::spawn(crowd::watch(node));
    tokio::spawn(renew_leases(node));
    Ok(node)
}

/// Peers hear first, so that they send nothing new while the requests in flight finish.
async fn stop(node: &'static Node, closing: &CancellationToken) {
    info!("stopping");
    node.is_stopping.store(true, SeqCst);
    closing.cancel();
    node.membership.leave().await;
    node.tasks.close();
    let time_limit = node.settings.load().config.http.shutdown_timeout.0;
    let (finished, ()) =
        tokio::join!(timeout(time_limit, node.tasks.wait()), node.invalidator.flush_all(node));
    if finished.is_err() {
        warn!(
            left = node.tasks.len(),
            "http.shutdown_timeout is over; cutting what is still in flight"
        );
    }
    node.invalidator.flush_all(node).await;
}

/// Renews the clock's lease and the journal's reserve. On an idle node this also finds a hung disk.
async fn renew_leases(node: &'static Node) {
    loop {
        tokio::time::sleep(clock::RENEWAL).await;
        // A disk that refuses this is reported by the store.
        let _ = saving(|| {
            node.invalidator.keep_reserve(&node.settings.load().config);
            node.clock.renew(&node.dir)
        })
        .await;
    }
}

impl Ports {
    fn claim(config: &Config) -> Result<Self> {
        let bind = |addr: SocketAddr, whom: &str| {
            front::bind(addr).with_context(|| format!("cannot listen for {whom} on {addr}"))
        };
        Ok(Self {
            http: bind(config.listen.0, "clients")?,
            https: config.tls.listen.map(|addr| bind(addr.0, "TLS clients")).transpose()?,
            admin: bind(config.admin_listen.0, "admin requests")?,
            peers: Transport::bind(config.peer_listen.0)?,
        })
    }
}
