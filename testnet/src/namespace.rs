//! Linux namespaces that live only as long as a process that holds them.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};

use crate::{Process, eventually, tethered};

/// `kind` is the flag by which `unshare` knows it, such as `--net`.
pub(crate) async fn hold(kind: &str) -> Result<Process> {
    let mut command = tethered("unshare")?;
    let holder = Process::spawn(command.args([kind, "sleep", "infinity"]), Path::new("/dev/null"))?;
    let name = format!("/proc/{}/comm", holder.id());
    eventually("the namespace is made", async || Ok(fs::read_to_string(&name)? == "sleep\n"))
        .await?;
    Ok(holder)
}

pub(crate) fn inside(kind: &str, holder: u32) -> Command {
    let mut command = Command::new("nsenter");
    command.args([kind, "--target", &holder.to_string()]);
    command
}

/// Runs a shell script through `wrapper`, and returns its output.
pub(crate) fn run(wrapper: &mut Command, script: &str) -> Result<String> {
    let script = format!("PATH=$PATH:/usr/sbin:/sbin; {script}");
    let output = wrapper.args(["sh", "-ec", &script]).output().context("util-linux is missing")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).into_owned())
}
