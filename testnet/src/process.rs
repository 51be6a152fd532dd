//! Child processes that never outlive their owner.

use std::{
    env,
    ffi::OsStr,
    fs::{self, File},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process, kill_process_group};

use crate::eventually;

/// Dropping it kills it, and whatever it has started.
pub struct Process(Child);

/// What a process and its children have used.
#[derive(Clone, Copy, Debug, Default)]
pub struct Usage {
    pub cpu: Duration,
    /// Resident bytes, with shared pages counted once.
    pub memory: u64,
    /// Resident bytes, with shared pages counted in full.
    pub resident: u64,
    /// Resident bytes that no file backs.
    pub anonymous: u64,
}

/// One of Shoal's programs, from the same build as the running one.
pub fn binary(name: &str) -> Result<PathBuf> {
    let own = env::current_exe()?;
    let found =
        own.ancestors().skip(1).take(2).map(|dir| dir.join(name)).find(|path| path.is_file());
    found.with_context(|| {
        format!("{name} is not beside {}; build the whole workspace", own.display())
    })
}

/// An installed program. Servers are often in a folder that is not on a user's `PATH`.
pub fn system_program(name: &str) -> Result<String> {
    let path = env::var("PATH").unwrap_or_default() + ":/usr/sbin";
    let found = path.split(':').map(|dir| Path::new(dir).join(name)).find(|path| path.is_file());
    let missing =
        || format!("{name} is not installed; the `make` target that needs it installs it");
    Ok(found.with_context(missing)?.display().to_string())
}

/// A command that the kernel kills when the thread that spawns it ends, even by SIGKILL.
pub fn tethered(program: impl AsRef<OsStr>) -> Result<Command> {
    let mut command = Command::new(binary("shoal-testnet")?);
    command.arg("tether").arg(program);
    Ok(command)
}

impl Process {
    /// Its output is appended to `log`.
    pub fn spawn(command: &mut Command, log: &Path) -> Result<Self> {
        let log = File::options().create(true).append(true).open(log)?;
        // In a group of its own, so that a terminal's Ctrl-C reaches only the owner.
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).process_group(0);
        Ok(Self(command.spawn().with_context(|| format!("cannot run {command:?}"))?))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&mut self, signal: Signal) -> Result<()> {
        // Once it has been reaped, its id may be another process's.
        if self.exit_status().is_none() {
            kill_process(Pid::from_child(&self.0), signal)?;
        }
        Ok(())
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().ok().flatten()
    }

    pub async fn exit(&mut self) -> Result<ExitStatus> {
        eventually("the process exits", async || Ok(self.exit_status().is_some())).await?;
        Ok(self.0.wait()?)
    }

    pub fn usage(&self) -> Usage {
        Usage::of(self.id())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        if self.exit_status().is_none() {
            let _ = kill_process_group(Pid::from_child(&self.0), Signal::KILL);
            let _ = self.0.wait();
        }
    }
}

impl Usage {
    fn of(pid: u32) -> Self {
        let read =
            |file: &str| fs::read_to_string(format!("/proc/{pid}/{file}")).unwrap_or_default();
        let stat = read("stat");
        let pages = read("smaps_rollup");
        let after_name = stat.rsplit(')').next().unwrap_or_default();
        let ticks: u64 =
            after_name.split_whitespace().skip(11).take(2).flat_map(str::parse::<u64>).sum();
        let bytes = |key: &str| {
            let line = pages.lines().find_map(|line| line.strip_prefix(key)).unwrap_or_default();
            1024 * line.trim_end_matches("kB").trim().parse::<u64>().unwrap_or_default()
        };
        let own = Self {
            cpu: Duration::from_secs(ticks) / rustix::param::clock_ticks_per_second() as u32,
            memory: bytes("Pss:"),
            resident: bytes("Rss:"),
            anonymous: bytes("Anonymous:"),
        };
        let children = read(&format!("task/{pid}/children"));
        children.split_whitespace().flat_map(str::parse).map(Self::of).fold(own, |a, b| a + b)
    }
}

impl std::ops::Add for Usage {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self {
            cpu: self.cpu + other.cpu,
            memory: self.memory + other.memory,
            resident: self.resident + other.resident,
            anonymous: self.anonymous + other.anonymous,
        }
    }
}
