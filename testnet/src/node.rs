//! One `shoald` process, which can be stopped, killed, frozen and started again.

use std::{
    fs,
    net::{Ipv4Addr, SocketAddr},
    path::{Path, PathBuf},
    process::ExitStatus,
};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use rustix::process::Signal;
use serde::de::DeserializeOwned;
use shoal_api::{Member, PurgeOutcome, Secret, State};

use crate::{Call, Client, Process, Usage, binary, eventually, tethered};

#[derive(Clone, Copy, Debug)]
pub struct Addresses {
    pub http: SocketAddr,
    pub peer: SocketAddr,
    pub admin: SocketAddr,
}

pub struct Node {
    pub name: String,
    pub at: Addresses,
    pub data_dir: PathBuf,
    pub secret_file: PathBuf,
    /// All flags but those that the other fields give.
    pub flags: Vec<String>,
    /// A command, such as `ip netns exec NAME`, through which the node is started.
    pub wrapper: Vec<String>,
    /// Another `shoald` than the one of this build.
    program: Mutex<Option<PathBuf>>,
    log: PathBuf,
    process: Mutex<Option<Process>>,
    client: Mutex<Client>,
}

impl Addresses {
    /// A loopback address of its own, so that no test can take another's port.
    pub fn random() -> Self {
        let [a, b, c] = std::array::from_fn(|_| rand::random_range(1..255));
        Self::on(Ipv4Addr::new(127, a, b, c))
    }

    /// With ports below the range that the kernel gives to clients.
    pub fn on(ip: Ipv4Addr) -> Self {
        Self { http: (ip, 17080).into(), peer: (ip, 17946).into(), admin: (ip, 17947).into() }
    }
}

impl Node {
    pub(crate) fn new(name: String, at: Addresses, dir: &Path, flags: Vec<String>) -> Self {
        Self {
            at,
            data_dir: dir.join(&name),
            secret_file: dir.join("secret"),
            flags,
            wrapper: Vec::new(),
            program: Mutex::new(None),
            log: dir.join(format!("{name}.log")),
            process: Mutex::new(None),
            client: Mutex::default(),
            name,
        }
    }

    /// From its next start on, the node runs this `shoald`, or with `None` the one of this build.
    pub fn install(&self, program: Option<&Path>) {
        *self.program.lock() = program.map(Path::to_owned);
    }

    /// Starts the process, and does not wait for it.
    pub fn spawn(&self) -> Result<()> {
        let program = self.program.lock().clone();
        let shoald = program.map_or_else(|| binary("shoald"), Ok)?.into_os_string();
        let mut words = self.wrapper.iter().map(Into::into).chain([shoald]);
        let mut command = tethered(words.next().unwrap_or_default())?;
        command.args(words).args(["--name", &self.name]);
        command.arg("--data-dir").arg(&self.data_dir).arg("--secret-file").arg(&self.secret_file);
        let Addresses { http, peer, admin } = self.at;
        for (flag, address) in
            [("--listen", http), ("--peer-listen", peer), ("--admin-listen", admin)]
        {
            command.arg(flag).arg(address.to_string());
        }
        let mut process = self.process.lock();
        drop(process.take());
        *process = Some(Process::spawn(command.args(&self.flags), &self.log)?);
        *self.client.lock() = Client::default();
        Ok(())
    }

    /// Starts the process, in place of the one that runs, and waits until it is ready.
    pub async fn start(&self) -> Result<()> {
        self.spawn()?;
        self.ready().await
    }

    pub async fn ready(&self) -> Result<()> {
        let settled = async || Ok(!self.is_running() || self.is_ready().await);
        eventually(&format!("{} is ready", self.name), settled).await?;
        ensure!(self.is_running(), "{}", self.log().lines().last().unwrap_or("shoald has exited"));
        Ok(())
    }

    pub async fn is_ready(&self) -> bool {
        let url = format!("http://{}/readyz", self.at.admin);
        Call::new("GET", &url).await.is_ok_and(|got| got.status == 200)
    }

    pub fn is_running(&self) -> bool {
        self.process.lock().as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// Running, and not frozen.
    pub fn is_awake(&self) -> bool {
        let status =
            self.pid().and_then(|pid| Ok(fs::read_to_string(format!("/proc/{pid}/status"))?));
        status.is_ok_and(|status| !status.contains("(stopped)")) && self.is_running()
    }

    pub fn pid(&self) -> Result<u32> {
        self.process.lock().as_ref().map(Process::id).context("it is not running")
    }

    /// With SIGKILL.
    pub fn kill(&self) {
        drop(self.process.lock().take());
    }

    /// With SIGTERM.
    pub async fn stop(&self) -> Result<ExitStatus> {
        let mut process = self.process.lock().take().context("it is not running")?;
        process.signal(Signal::TERM)?;
        process.exit().await
    }

    /// Stops the node, and starts it as if its machine had been booted in between.
    pub async fn reboot(&self) -> Result<()> {
        self.stop().await?;
        self.change_boot_id()?;
        self.start().await
    }

    /// Makes a stopped node believe that it last ran under another boot of the kernel.
    pub fn change_boot_id(&self) -> Result<()> {
        let path = self.data_dir.join("clock");
        let mut clock: serde_json::Value = serde_json::from_slice(&fs::read(&path)?)?;
        clock["boot_id"] = "an earlier boot".into();
        Ok(fs::write(path, clock.to_string())?)
    }

    pub fn freeze(&self) -> Result<()> {
        self.signal(Signal::STOP)
    }

    pub fn thaw(&self) -> Result<()> {
        self.signal(Signal::CONT)
    }

    pub fn signal(&self, signal: Signal) -> Result<()> {
        self.process.lock().as_mut().context("it is not running")?.signal(signal)
    }

    pub fn usage(&self) -> Usage {
        self.process.lock().as_ref().map(Process::usage).unwrap_or_default()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", self.at.http)
    }

    pub fn get(&self, path: &str) -> Call {
        self.request("GET", path)
    }

    pub fn request(&self, method: &str, path: &str) -> Call {
        self.client.lock().request(method, &self.url(path))
    }

    pub fn token(&self) -> Result<String> {
        Ok(Secret::read(&self.secret_file)?.admin_token())
    }

    /// A request to the admin port, with the token.
    pub fn admin(&self, method: &str, path: &str) -> Result<Call> {
        let call = self.client.lock().request(method, &format!("http://{}{path}", self.at.admin));
        Ok(call.header("authorization", format!("Bearer {}", self.token()?)))
    }

    pub async fn api<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let got = self.admin("GET", path)?.await?;
        serde_json::from_slice(&got.body).with_context(|| got.text())
    }

    /// `shoalctl`, aimed at this node.
    pub fn shoalctl(&self, arguments: &[&str]) -> Result<tokio::process::Command> {
        Ok(self.aim(&binary("shoalctl")?, arguments))
    }

    /// Any build of `shoalctl`, aimed at this node.
    pub fn aim(&self, shoalctl: &Path, arguments: &[&str]) -> tokio::process::Command {
        let mut command = tokio::process::Command::new(shoalctl);
        command
            .args(["--admin", &self.at.admin.to_string(), "--secret-file"])
            .arg(&self.secret_file);
        command.args(arguments).kill_on_drop(true);
        command
    }

    /// Runs `shoalctl --json`. If that fails, the error is what it said.
    pub async fn ctl<T: DeserializeOwned>(&self, arguments: &[&str]) -> Result<T> {
        let output = self.shoalctl(arguments)?.arg("--json").output().await?;
        if !output.status.success() {
            bail!("{}", String::from_utf8_lossy(&output.stderr));
        }
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    pub async fn purge(&self, selection: &[&str]) -> Result<PurgeOutcome> {
        self.ctl(&[&["purge"], selection].concat()).await
    }

    /// The state in which this node sees another.
    pub async fn sees(&self, other: &Self) -> Result<Option<State>> {
        let members: Vec<Member> = self.api("/v1/members").await?;
        Ok(members.iter().find(|member| member.name == other.name).map(|member| member.state))
    }

    /// The sum of the samples whose names, with their labels, start with `series`.
    pub async fn metric(&self, series: &str) -> Result<f64> {
        let text = self.admin("GET", "/metrics")?.await?.text();
        let samples = text.lines().filter(|line| line.starts_with(series));
        let values = samples.filter_map(|line| line.rsplit(' ').next()?.parse::<f64>().ok());
        values.reduce(|a, b| a + b).with_context(|| format!("there is no metric {series}"))
    }
}
