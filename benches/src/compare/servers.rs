//! Starting each cache on loopback, on one core, with its best settings.

use std::{fs, net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use clap::ValueEnum;
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use serde::Serialize;
use shoal_testnet::{
    Addresses, Certificates, Client, Cluster, Node, Origin, Plan, Process, Usage, listens,
    system_program, tethered,
};
use tempfile::TempDir;

use super::work::Work;

pub(super) const TLS_PORT: u16 = 17443;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Kind {
    Shoal,
    /// For large relays, where `Shoal` has `cluster.bulk = "tcp"`.
    ShoalOverQuic,
    Nginx,
    NginxCopying,
    Varnish,
    TrafficServer,
}

/// This process, and so the load and the origin, keep off the servers' core.
#[derive(Clone, Copy)]
pub(crate) struct Cores {
    server: usize,
}

pub(crate) struct Server {
    pub(super) kind: Kind,
    pub(super) http: SocketAddr,
    pub(super) client: Client,
    pub(crate) cluster: Option<Cluster>,
    processes: Vec<Process>,
    certificates: Certificates,
    pub(super) dir: TempDir,
}

impl Kind {
    pub(super) fn is_shoal(self) -> bool {
        matches!(self, Self::Shoal | Self::ShoalOverQuic)
    }

    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Shoal => "Shoal",
            Self::ShoalOverQuic => "Shoal, over QUIC",
            Self::Nginx => "nginx, sendfile",
            Self::NginxCopying => "nginx, no sendfile",
            Self::Varnish => "Varnish",
            Self::TrafficServer => "Traffic Server",
        }
    }
}

/// One process of another cache.
#[derive(Clone, Copy)]
struct Hop {
    name: &'static str,
    listen: SocketAddr,
    upstream: SocketAddr,
    caches: bool,
}

impl Hop {
    /// The one next to the origin first.
    fn chain(work: Work, listen: SocketAddr, origin: SocketAddr) -> Vec<Self> {
        let cache = Self { name: "cache", listen, upstream: origin, caches: true };
        if !work.is_relayed() {
            return vec![cache];
        }
        let upstream = Addresses::random().http;
        let front = Self { name: "front", listen, upstream, caches: false };
        vec![Self { listen: upstream, ..cache }, front]
    }
}

impl Cores {
    pub(crate) fn divide() -> Result<Self> {
        let [server, load] = Self::two()?;
        Self::move_to(load).map(|()| Self { server })
    }

    /// The first and the last that the calling thread may use.
    pub(crate) fn two() -> Result<[usize; 2]> {
        let allowed = sched_getaffinity(None)?;
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core));
        Ok(cores.next().zip(cores.next_back()).context("this needs two cores")?.into())
    }

    /// Moves the calling thread.
    pub(crate) fn move_to(core: usize) -> Result<()> {
        let mut only = CpuSet::new();
        only.set(core);
        Ok(sched_setaffinity(None, &only)?)
    }

    /// Moves the calling thread to the servers' core.
    pub(crate) fn join_servers(self) -> Result<()> {
        Self::move_to(self.server)
    }

    pub(crate) fn pin(self, plan: Plan) -> Plan {
        plan.through(&["taskset", "-c", &self.server.to_string()])
    }
}

impl Server {
    pub(crate) async fn start(
        kind: Kind,
        work: Work,
        origin: &Origin,
        cores: Cores,
    ) -> Result<Self> {
        let mut server = Self {
            kind,
            http: Addresses::random().http,
            client: Client::default(),
            cluster: None,
            processes: Vec::new(),
            certificates: Certificates::new("localhost")?,
            dir: tempfile::Builder::new().prefix("shoal-bench-").tempdir()?,
        };
        match kind {
            Kind::Shoal | Kind::ShoalOverQuic => server.shoal(work, origin, cores).await?,
            Kind::Varnish => server.varnish(origin, cores)?,
            Kind::Nginx | Kind::NginxCopying | Kind::TrafficServer => {
                for hop in Hop::chain(work, server.http, origin.addr) {
                    match kind {
                        Kind::TrafficServer => server.traffic_server(hop, cores)?,
                        _ => server.nginx(hop, work, cores)?,
                    }
                    server.wait_until_listening(hop.listen).await?;
                }
            }
        }
        server.wait_until_listening(server.http).await?;
        Ok(server)
    }

    async fn wait_until_listening(&self, addr: SocketAddr) -> Result<()> {
        listens(addr).await.with_context(|| {
            let log = fs::read_to_string(self.dir.path().join("log")).unwrap_or_default();
            format!("{} did not start: {log}", self.kind.title())
        })
    }

    pub(super) fn usage(&self) -> Usage {
        let nodes = self.cluster.iter().flat_map(Cluster::nodes).map(Node::usage);
        nodes.chain(self.processes.iter().map(Process::usage)).fold(Usage::default(), |a, b| a + b)
    }

    /// The CPU time used, once the work that a load has left behind, such as compaction, is done.
    pub(super) async fn settled_cpu(&self) -> Duration {
        const GLANCE: Duration = Duration::from_millis(200);
        let mut cpu = self.usage().cpu;
        for _ in 0..100 {
            tokio::time::sleep(GLANCE).await;
            let before = std::mem::replace(&mut cpu, self.usage().cpu);
            if cpu - before <= GLANCE / 10 {
                break;
            }
        }
        cpu
    }

    async fn shoal(&mut self, work: Work, origin: &Origin, cores: Cores) -> Result<()> {
        let plan = cores.pin(Cluster::before(origin));
        let mut cluster = match work {
            // The third node, which neither owns the object nor gets its copy, is the way in.
            Work::Relay => plan.set("cluster.local_cache", false).start(3).await?,
            Work::RelayMedium | Work::RelayLarge => {
                let path = if self.kind == Kind::Shoal { "tcp" } else { "quic" };
                plan.set("cluster.bulk", path).start(3).await?
            }
            // Room for 20,000 objects with their records, beside the local cache.
            Work::Zipf => plan.flag("--memory-size", "136MiB").start(1).await?,
            _ => plan.start(1).await?,
        };
        self.http = match work {
            _ if work.is_relayed() => {
                cluster.roles(&format!("{}0", work.folder())).await?[2].at.http
            }
            _ => cluster.node(0).at.http,
        };
        if work == Work::Tls {
            let node = &mut cluster.nodes_mut()[0];
            let listen = format!("tls.listen={}:{TLS_PORT}", self.http.ip());
            let certificates = format!("tls.certificates=[{}]", self.certificates.setting());
            node.flags.extend(["--set".into(), listen, "--set".into(), certificates]);
            node.start().await?;
        }
        self.cluster = Some(cluster);
        Ok(())
    }

    fn nginx(&mut self, hop: Hop, work: Work, cores: Cores) -> Result<()> {
        let Hop { name, listen, upstream, caches } = hop;
        let switch = |on| if on { "on" } else { "off" };
        let config = self.fill(include_str!("nginx.conf"), listen, upstream);
        let config = config.replace("$SENDFILE", switch(self.kind == Kind::Nginx));
        let config =
            config.replace("$CACHE", if caches { "main" } else { "off" }).replace("$NAME", name);
        let is_large_relay = !caches && work != Work::Relay;
        let config = config.replace("$BUFFERS", if is_large_relay { NGINX_RELAY } else { "" });
        let path = self.dir.path().join(format!("{name}.conf"));
        fs::write(&path, config)?;
        self.spawn(
            cores,
            &[&system_program("nginx")?, "-e", "stderr", "-c", &path.to_string_lossy()],
        )
    }

    fn varnish(&mut self, origin: &Origin, cores: Cores) -> Result<()> {
        let listen = self.http.to_string();
        let dir = self.dir.path().join("varnish");
        let place = ["-a", &listen, "-b", &origin.addr.to_string(), "-n", &dir.to_string_lossy()];
        // One pool for one core, and no request log in shared memory.
        let tuning = ["-s", "malloc,256m", "-p", "thread_pools=1", "-p", VARNISH_UNLOGGED];
        self.spawn(
            cores,
            &[
                &[&system_program("varnishd")?, "-j", "none", "-F", "-T", "none"],
                &place[..],
                &tuning,
            ]
            .concat(),
        )
    }

    fn traffic_server(&mut self, hop: Hop, cores: Cores) -> Result<()> {
        let dir = self.dir.path().join(hop.name);
        fs::create_dir(&dir)?;
        let files = [
            ("records.config", include_str!("records.config")),
            ("remap.config", "map / http://$UPSTREAM/\n"),
            ("storage.config", "$DIR 512M\n"),
            ("ssl_multicert.config", "dest_ip=* ssl_cert_name=$CERT ssl_key_name=$KEY\n"),
            (
                "ip_allow.yaml",
                "ip_allow: [{apply: in, ip_addrs: 127.0.0.0/8, action: allow, methods: ALL}]\n",
            ),
        ];
        for (name, text) in files {
            let text = text.replace("$DIR", &dir.to_string_lossy());
            let text = text.replace("$CACHE", if hop.caches { "1" } else { "0" });
            fs::write(dir.join(name), self.fill(&text, hop.listen, hop.upstream))?;
        }
        let config = format!("PROXY_CONFIG_CONFIG_DIR={}", dir.display());
        self.spawn(cores, &["env", &config, &system_program("traffic_server")?])
    }

    fn fill(&self, template: &str, listen: SocketAddr, upstream: SocketAddr) -> String {
        let values = [
            ("$DIR", self.dir.path().display().to_string()),
            ("$IP", listen.ip().to_string()),
            ("$PORT", listen.port().to_string()),
            ("$TLS_PORT", TLS_PORT.to_string()),
            ("$UPSTREAM", upstream.to_string()),
            ("$CERT", self.certificates.cert_file.display().to_string()),
            ("$KEY", self.certificates.key_file.display().to_string()),
        ];
        values.iter().fold(template.to_owned(), |text, (name, value)| text.replace(name, value))
    }

    fn spawn(&mut self, cores: Cores, words: &[&str]) -> Result<()> {
        let mut command = tethered("taskset")?;
        command.args(["-c", &cores.server.to_string()]).args(words);
        self.processes.push(Process::spawn(&mut command, &self.dir.path().join("log"))?);
        Ok(())
    }
}

/// By default nginx relays in pieces of 4 KiB, and spools what its client has not taken to a file.
const NGINX_RELAY: &str =
    "proxy_buffer_size 128k; proxy_buffers 4 128k; proxy_max_temp_file_size 0;";

const VARNISH_UNLOGGED: &str = "vsl_mask=-ReqHeader,-RespHeader,-ReqUnset,-RespUnset,-Timestamp,\
    -VCL_call,-VCL_return,-ReqAcct,-ReqStart,-ReqMethod,-ReqURL,-ReqProtocol,-RespProtocol,\
    -RespStatus,-RespReason,-Hit,-Filters";
