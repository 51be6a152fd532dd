//! A new machine for a client: an empty home, and none of this one's settings, caches or proxies.

use std::{env, ffi::OsStr, path::PathBuf, process::Stdio, time::Duration};

use anyhow::{Context, ensure};
use shoal_testnet::{Result, binary};
use tokio::{process::Command, time::timeout};

use super::Folder;

const TIMEOUT: Duration = Duration::from_secs(120);

pub(crate) struct Machine {
    pub(crate) home: Folder,
    variables: Vec<(&'static str, String)>,
}

impl Machine {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self { home: Folder::new()?, variables: Vec::new() })
    }

    pub(crate) fn set(&mut self, variable: &'static str, value: impl Into<String>) {
        self.variables.push((variable, value.into()));
    }

    /// Runs a program in the home, and returns its output. If it fails, the error is all it said.
    pub(crate) async fn run(
        &self,
        program: impl AsRef<OsStr>,
        arguments: &[&str],
    ) -> Result<String> {
        let home = self.home.path("");
        let mut command = Command::new(&program);
        command.args(arguments).current_dir(&home).stdin(Stdio::null()).kill_on_drop(true);
        command.env_clear().env("PATH", env::var("PATH")?).env("HOME", &home).env("TMPDIR", &home);
        command.envs(self.variables.iter().cloned());

        let call = format!("{} {}", program.as_ref().display(), arguments.join(" "));
        let output = (timeout(TIMEOUT, command.output()).await)
            .with_context(|| format!("{call} does not end"))?
            .with_context(|| format!("cannot run {call}; `make test-clients` installs it"))?;
        let [said, complained] =
            [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
        ensure!(output.status.success(), "{call} failed:\n{said}{complained}");
        Ok(said.into_owned())
    }
}

/// The Python that has the clients from PyPI.
pub(crate) fn python() -> Result<PathBuf> {
    installed("clients-venv/bin/python")
}

/// A program that `scripts/clients/install.sh` has put in the target directory.
pub(crate) fn installed(path: &str) -> Result<PathBuf> {
    let shoald = binary("shoald")?;
    let target = shoald.ancestors().nth(2).context("shoald is not in a target directory")?;
    let program = target.join(path);
    ensure!(program.exists(), "there is no {path}; `make test-clients` installs it");
    Ok(program)
}
