//! The system's nginx on a loopback address of its own, as an origin, a balancer or a rival.

use std::{
    fs,
    net::SocketAddr,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result};
use tempfile::TempDir;

use crate::{Addresses, Process, listens, system_program, tethered};

pub struct Nginx {
    pub addr: SocketAddr,
    _process: Process,
    dir: TempDir,
}

impl Nginx {
    /// `http` makes the inside of that block from the address, and from a folder for its files.
    pub async fn start(http: impl FnOnce(SocketAddr, &Path) -> String) -> Result<Self> {
        let addr = Addresses::random().http;
        Self::at(addr, |dir| http(addr, dir)).await
    }

    /// The same for a block that listens on `addr`.
    pub async fn at(addr: SocketAddr, http: impl FnOnce(&Path) -> String) -> Result<Self> {
        let dir = TempDir::new()?;
        // Its workers run as nobody.
        fs::set_permissions(dir.path(), fs::Permissions::from_mode(0o755))?;
        let base = dir.path().display();
        let temporary = ["proxy", "client_body", "fastcgi", "scgi", "uwsgi"]
            .map(|kind| format!("{kind}_temp_path {base}/{kind};"))
            .concat();
        let http = http(dir.path());
        let config = dir.path().join("nginx.conf");
        fs::write(
            &config,
            format!(
                "daemon off; pid {base}/pid; worker_rlimit_nofile 8192;
                 events {{ worker_connections 4096; }}
                 http {{ access_log off; {temporary} {http} }}"
            ),
        )?;

        let log = dir.path().join("log");
        let mut command = tethered(system_program("nginx")?)?;
        let process = Process::spawn(command.args(["-e", "stderr", "-c"]).arg(config), &log)?;
        listens(addr).await.with_context(|| fs::read_to_string(log).unwrap_or_default())?;
        Ok(Self { addr, _process: process, dir })
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }
}
