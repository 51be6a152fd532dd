//! Several nodes that share a secret and a temporary directory.

use std::{
    env,
    fmt::Display,
    fs,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail};
use futures_util::future::try_join_all;
use shoal_api::{Location, Member, Secret, State};
use tempfile::TempDir;

use crate::{Addresses, Node, Origin, eventually};

/// Dropping it kills the nodes and deletes their data.
pub struct Cluster {
    nodes: Vec<Node>,
    plan: Plan,
    dir: TempDir,
}

/// What all nodes of a cluster are started with.
#[derive(Clone)]
pub struct Plan {
    flags: Vec<String>,
    /// Nodes take them in turn.
    wrappers: Vec<Vec<String>>,
    config: Option<String>,
    program: Option<PathBuf>,
    /// Nodes take them in turn. With none, they keep their data in the cluster's directory.
    data_roots: Vec<PathBuf>,
    addresses: fn(usize) -> Addresses,
}

impl Cluster {
    /// One site, in front of `origin`.
    pub fn before(origin: &Origin) -> Plan {
        Self::plan().flag("--origin", &origin.url)
    }

    /// With this config file.
    pub fn configured(config: impl Into<String>) -> Plan {
        Plan { config: Some(config.into()), ..Self::plan() }
    }

    pub fn plan() -> Plan {
        Plan {
            flags: Vec::new(),
            wrappers: vec![Vec::new()],
            config: None,
            data_roots: Vec::new(),
            // Shows that a new test fails on an earlier build.
            program: env::var_os("TESTNET_SHOALD").map(PathBuf::from),
            addresses: |_| Addresses::random(),
        }
    }

    pub fn nodes(&self) -> &[Node] {
        &self.nodes
    }

    pub fn nodes_mut(&mut self) -> &mut [Node] {
        &mut self.nodes
    }

    /// The first `N` nodes, to give them names.
    pub fn first<const N: usize>(&self) -> [&Node; N] {
        std::array::from_fn(|n| &self.nodes[n])
    }

    /// Takes turns: any `n` gives a node.
    pub fn node(&self, n: usize) -> &Node {
        &self.nodes[n % self.nodes.len()]
    }

    pub fn named(&self, name: &str) -> Result<&Node> {
        self.nodes
            .iter()
            .find(|node| node.name == name)
            .with_context(|| format!("there is no {name}"))
    }

    pub fn dir(&self) -> &Path {
        self.dir.path()
    }

    /// Replaces the config file that all nodes share.
    pub fn write_config(&self, text: &str) -> Result<()> {
        Ok(fs::write(self.dir().join("shoal.toml"), text)?)
    }

    /// One more node, which has no seeds and is not running.
    pub fn prepare(&mut self) -> &mut Node {
        let number = self.nodes.len() + 1;
        let at = (self.plan.addresses)(number);
        let flags = self.plan.flags.clone();
        let mut node = Node::new(format!("node{number}"), at, self.dir.path(), flags);
        node.wrapper.clone_from(&self.plan.wrappers[(number - 1) % self.plan.wrappers.len()]);
        if let Some(root) = self.plan.data_roots.iter().cycle().nth(number - 1) {
            node.data_dir = root.join(&node.name);
        }
        node.install(self.plan.program.as_deref());
        self.nodes.push_mut(node)
    }

    /// Starts more nodes at once, with the earlier ones as seeds, and waits until all agree.
    pub async fn grow(&mut self, count: usize) -> Result<()> {
        let first = self.nodes.len();
        for _ in 0..count {
            self.prepare();
        }
        let seeds: Vec<_> =
            self.nodes.iter().take(3).map(|node| node.at.peer.to_string()).collect();
        for node in &mut self.nodes[first..] {
            node.flags.extend(["--seed".to_owned(), seeds.join(",")]);
            node.spawn()?;
        }
        try_join_all(self.nodes[first..].iter().map(Node::ready)).await?;
        self.agree().await
    }

    /// Waits until every running node sees every other as up.
    pub async fn agree(&self) -> Result<()> {
        eventually("the nodes agree", async || self.agrees().await).await
    }

    pub async fn agrees(&self) -> Result<bool> {
        let running: Vec<_> = self.nodes.iter().filter(|node| node.is_running()).collect();
        for node in &running {
            let members: Vec<Member> = node.api("/v1/members").await?;
            let is_up = |member: &&Member| !matches!(member.state, State::Down | State::Suspect);
            let sees =
                |other: &&Node| members.iter().filter(is_up).any(|m| m.peer == other.at.peer);
            if !running.iter().all(sees) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    pub async fn locate(&self, path: &str) -> Result<Location> {
        let node = self.nodes.iter().find(|node| node.is_running()).context("no node runs")?;
        node.api(&format!("/v1/locate?url={path}")).await
    }

    /// The primary of `path`, its secondary, and the last of the other nodes.
    pub async fn roles(&self, path: &str) -> Result<[&Node; 3]> {
        let Location { primary, secondary, .. } = self.locate(path).await?;
        let secondary = secondary.context("there is no secondary")?;
        let other = self.nodes.iter().rfind(|node| node.name != primary && node.name != secondary);
        Ok([
            self.named(&primary)?,
            self.named(&secondary)?,
            other.context("there is no third node")?,
        ])
    }

    /// A path under `prefix` whose primary is `node`.
    pub async fn path_on(&self, node: &Node, prefix: &str) -> Result<String> {
        for path in (0..1000).map(|n| format!("{prefix}{n}")) {
            if self.locate(&path).await?.primary == node.name {
                return Ok(path);
            }
        }
        bail!("{} owns nothing", node.name)
    }

    /// Waits until `path` is held by so many nodes.
    pub async fn copies_reach(&self, path: &str, count: usize) -> Result<()> {
        let has_them = async || Ok(self.locate(path).await?.holders.len() == count);
        eventually(&format!("{count} nodes hold {path}"), has_them).await
    }

    /// A metric, summed over the running nodes.
    pub async fn total(&self, series: &str) -> Result<f64> {
        let running = self.nodes.iter().filter(|node| node.is_running());
        Ok(try_join_all(running.map(|node| node.metric(series))).await?.into_iter().sum())
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for node in &self.nodes {
            let log = node.log();
            // The test harness shows this only if the test has failed.
            if std::thread::current().name() != Some("main") {
                eprintln!("--- {} ---\n{log}", node.name);
            }
            assert!(
                std::thread::panicking() || !log.contains("panicked at"),
                "{} panicked",
                node.name
            );
        }
    }
}

impl Plan {
    pub fn flag(mut self, flag: &str, value: impl Display) -> Self {
        self.flags.extend([flag.to_owned(), value.to_string()]);
        self
    }

    pub fn set(self, key: &str, value: impl Display) -> Self {
        self.flag("--set", format!("{key}={value}"))
    }

    /// Sets a key of the site that [`Cluster::before`] makes.
    pub fn site(self, key: &str, value: impl Display) -> Self {
        self.set(&format!("sites.default.{key}"), value)
    }

    /// Puts each node's data directory in one of these folders, in turn.
    pub fn data_in(self, data_roots: Vec<PathBuf>) -> Self {
        Self { data_roots, ..self }
    }

    /// Runs this `shoald` in place of the one of this build.
    pub fn program(self, shoald: impl Into<PathBuf>) -> Self {
        Self { program: Some(shoald.into()), ..self }
    }

    /// Starts each node through a command, such as `taskset -c 0`.
    pub fn through(self, command: &[&str]) -> Self {
        self.each_through(vec![command.iter().map(ToString::to_string).collect()])
    }

    pub(crate) fn each_through(self, wrappers: Vec<Vec<String>>) -> Self {
        Self { wrappers, ..self }
    }

    /// Chooses each node's addresses by its number, from 1.
    pub fn at(self, addresses: fn(usize) -> Addresses) -> Self {
        Self { addresses, ..self }
    }

    pub async fn start(self, nodes: usize) -> Result<Cluster> {
        let dir = tempfile::Builder::new().prefix("shoal-").tempdir()?;
        fs::write(dir.path().join("secret"), Secret::generate().expose())?;
        let plan = match &self.config {
            Some(_) => self.flag("--config", dir.path().join("shoal.toml").display()),
            None => self,
        };
        let mut cluster = Cluster { nodes: Vec::new(), plan, dir };
        cluster.plan.config.iter().try_for_each(|text| cluster.write_config(text))?;
        cluster.grow(nodes).await?;
        Ok(cluster)
    }
}
