//! A small file system of a test's own, which can be filled up or made to hang.
//!
//! It is mounted in a namespace that lives as long as one process, and is reached through that
//! process's root. So nothing is left behind, and the machine's own mounts are never touched.

use std::{
    fs::{self, File},
    io::{ErrorKind, Write},
    path::{Path, PathBuf},
    process::Command,
};

use anyhow::{Context, Result, bail, ensure};
use parking_lot::Mutex;
use rustix::process::Signal;
use tempfile::TempDir;

use crate::{
    Process, eventually,
    namespace::{self, run},
    tethered,
};

const BALLAST: &str = "ballast";

pub struct Volume {
    /// The FUSE server through which all access goes while the volume can be made to hang.
    relay: Mutex<Option<Process>>,
    holder: Process,
    mount_point: TempDir,
}

/// Ends the hang even if the test fails: a process that waits for the volume cannot be killed.
pub struct Hang<'a>(&'a Volume);

impl Drop for Hang<'_> {
    fn drop(&mut self) {
        let _ = self.0.signal(Signal::CONT);
    }
}

impl Volume {
    /// Fails without the privilege to mount.
    pub async fn new(size: u64) -> Result<Self> {
        run(Command::new("unshare").arg("--mount"), "true").context("this needs to mount")?;
        let volume = Self {
            relay: Mutex::new(None),
            holder: namespace::hold("--mount").await?,
            mount_point: tempfile::tempdir()?,
        };
        volume.run(&format!("mount -t tmpfs -o size={size} none"))?;
        Ok(volume)
    }

    /// Where any process finds it.
    pub fn path(&self) -> PathBuf {
        format!("/proc/{}/root{}", self.holder.id(), self.mount_point.path().display()).into()
    }

    pub fn free(&self) -> Result<u64> {
        let stats = rustix::fs::statvfs(self.path())?;
        Ok(stats.f_bavail * stats.f_frsize)
    }

    /// Takes every free byte, as another program might. Called again, it takes what was freed.
    pub fn fill(&self) -> Result<()> {
        let mut ballast =
            File::options().create(true).append(true).open(self.path().join(BALLAST))?;
        let block = vec![1; 1 << 20];
        loop {
            match ballast.write_all(&block) {
                Ok(()) => {}
                Err(error) if error.kind() == ErrorKind::StorageFull => return Ok(()),
                Err(error) => bail!("cannot fill the volume: {error}"),
            }
        }
    }

    pub fn unfill(&self) -> Result<()> {
        Ok(fs::remove_file(self.path().join(BALLAST))?)
    }

    /// Puts bindfs in front of the volume. Only files that are opened from now on can hang.
    pub async fn make_hangable(&self) -> Result<()> {
        ensure!(Path::new("/dev/fuse").exists(), "this needs /dev/fuse");
        self.run("command -v bindfs && test -d").context("this needs bindfs")?;
        let mut command = tethered("nsenter")?;
        command.args(["--mount", "--target", &self.holder.id().to_string(), "bindfs", "-f"]);
        command.args([self.mount_point.path(), self.mount_point.path()]);
        *self.relay.lock() = Some(Process::spawn(&mut command, Path::new("/dev/null"))?);

        let mounts = format!("/proc/{}/mounts", self.holder.id());
        let line = format!("{} fuse", self.mount_point.path().display());
        eventually("bindfs is mounted", async || Ok(fs::read_to_string(&mounts)?.contains(&line)))
            .await
    }

    /// Takes bindfs away again. Nothing may have a file open.
    pub fn make_plain(&self) -> Result<()> {
        self.run("umount --lazy")?;
        drop(self.relay.lock().take());
        Ok(())
    }

    /// Every call on the volume waits until the result is dropped.
    pub fn hang(&self) -> Result<Hang<'_>> {
        self.signal(Signal::STOP).map(|()| Hang(self))
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        self.relay.lock().as_mut().context("the volume is not hangable")?.signal(signal)
    }

    /// Runs a command in the namespace, with the mount point as its last argument.
    fn run(&self, command: &str) -> Result<String> {
        let script = format!("{command} {}", self.mount_point.path().display());
        run(&mut namespace::inside("--mount", self.holder.id()), &script)
    }
}
