//! The life of the process: start, signals, and a clean stop.
//!
//! This is the only layer that knows every part. It puts them together, and decides nothing about requests.

mod logging;
mod node;
mod reload;

use std::{
    net::{SocketAddr, TcpListener},
    time::Duration,
};

use anyhow::{Context, Result};
use logging::start_logging;
use node::{Node, PeerPorts};
use shoal_membership::Transport;
use tokio::{
    runtime,
    signal::unix::{SignalKind, signal},
};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{
    base::{
        config::{BulkPath, Config, Flags},
        disk_threads::BLOCKING_THREADS,
        tcp::bind,
    },
    front::{Door, listen},
    service::AccessLog,
    site::CheckedConfig,
};

/// The ports, which are claimed before anything is written.
struct Ports {
    http: TcpListener,
    https: Option<TcpListener>,
    admin: TcpListener,
    peers: PeerPorts,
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
    start_logging(&checked.config.log);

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
    let (node, outcome) = runtime.block_on(serve(flags, checked, ports, work))?;
    runtime.shutdown_timeout(Duration::from_secs(5));
    node.close();
    info!("stopped");
    outcome
}

async fn serve(
    flags: &Flags,
    checked: CheckedConfig,
    ports: Ports,
    work: impl AsyncFnOnce(Door) -> Result<()>,
) -> Result<(Node, Result<()>)> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hang_up = signal(SignalKind::hangup())?;

    let Ports { http, https, admin, peers } = ports;
    let http_addr = http.local_addr()?;
    let admin_addr = admin.local_addr()?;
    let node = Node::start(flags, checked, peers, http_addr)?;
    let stopping = CancellationToken::new();
    listen(node.service, http, false, stopping.clone())?;
    https.map(|https| listen(node.service, https, true, stopping.clone())).transpose()?;
    node.admin.listen(admin)?;
    let me = node.cluster.membership.view().me.clone();
    info!(name = me.profile.name, id = %me.id, http = %http_addr, peer = %me.addr, admin = %admin_addr, "started");

    let mut work = std::pin::pin!(work(Door(node.service)));
    let outcome = loop {
        tokio::select! {
            outcome = &mut work => break outcome,
            _ = terminate.recv() => break Ok(()),
            _ = interrupt.recv() => break Ok(()),
            _ = hang_up.recv() => drop(tokio::spawn(node.admin.reload_here())),
        }
    };
    tokio::select! {
        () = node.stop(&stopping) => {}
        _ = interrupt.recv() => warn!("interrupted again; stopping at once"),
    }
    node.cluster.membership.transport().close().await;
    Ok((node, outcome))
}

impl Ports {
    fn claim(config: &Config) -> Result<Self> {
        let claim = |addr: SocketAddr, whom: &str| {
            bind(addr).with_context(|| format!("cannot listen for {whom} on {addr}"))
        };
        let http = claim(config.listen.0, "clients")?;
        let https = config.tls.listen.map(|addr| claim(addr.0, "TLS clients")).transpose()?;
        let admin = claim(config.admin_listen.0, "admin requests")?;
        let quic = Transport::bind(config.peer_listen.0)?;
        let bulk = match config.cluster.bulk {
            BulkPath::Quic => None,
            BulkPath::Tcp => Some(claim(quic.local_addr()?, "the bulk path over TCP")?),
        };
        Ok(Self { http, https, admin, peers: PeerPorts { quic, bulk } })
    }
}
