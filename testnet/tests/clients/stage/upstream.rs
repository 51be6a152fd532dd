//! A real server, behind a proxy that counts its requests and by which it can be cut off.

use std::{
    any::Any, fs, net::SocketAddr, os::unix::fs::PermissionsExt, path::Path, process::Command,
    time::Duration,
};

use anyhow::Context;
use shoal_testnet::*;

use super::Folder;

/// Some take long to start beside other tests.
const START_TIME: Duration = Duration::from_secs(90);

pub(crate) struct Upstream {
    pub(crate) origin: Origin,
    /// Of the server itself, for publishing.
    pub(crate) direct: SocketAddr,
    _server: Box<dyn Any>,
}

impl Upstream {
    /// nginx, serving these files.
    pub(crate) async fn of_files(files: &Folder) -> Result<Self> {
        let root = files.path("");
        fs::set_permissions(&root, fs::Permissions::from_mode(0o755))?;
        let nginx = Nginx::start(|addr, _| {
            format!(
                "types {{ text/xml xml pom; application/json json; }}
                 default_type application/octet-stream;
                 server {{ listen {addr}; root {root}; gzip on; gzip_vary on; gzip_proxied any; gzip_types *; }}"
            )
        });
        let nginx = nginx.await?;
        Self::before(nginx.addr, (nginx, files.clone())).await
    }

    /// Runs `command`, which listens at `addr`, in `files`.
    pub(crate) async fn run(
        mut command: Command,
        addr: SocketAddr,
        files: &Folder,
    ) -> Result<Self> {
        let log = files.path("log");
        command.env_clear().env("PATH", std::env::var("PATH")?).env("HOME", files.path(""));
        let process = Process::spawn(command.current_dir(files.path("")), Path::new(&log))?;
        let answers = async || Ok(Call::new("GET", &format!("http://{addr}/")).await.is_ok());
        let started = within(START_TIME, "the server answers", answers).await;
        started.with_context(|| fs::read_to_string(log).unwrap_or_default())?;
        Self::before(addr, (process, files.clone())).await
    }

    /// `server` is kept for as long as this is.
    pub(crate) async fn before(direct: SocketAddr, server: impl Any) -> Result<Self> {
        let origin = Origin::start(move |seen| async move {
            forward(seen, direct).await.unwrap_or_else(|error| Reply::text(error).status(502))
        });
        Ok(Self { origin: origin.await?, direct, _server: Box::new(server) })
    }

    /// The `GET`s whose paths have this in them.
    pub(crate) fn fetches_with(&self, part: &str) -> usize {
        let seen = self.origin.seen();
        seen.iter().filter(|seen| seen.method == "GET" && seen.path.contains(part)).count()
    }
}

/// With its `Host`, so that the server's links lead here, and signatures hold.
async fn forward(seen: Seen, to: SocketAddr) -> Result<Reply> {
    let mut call = Call::new(seen.method.as_str(), &format!("http://{to}{}", seen.path));
    for (name, value) in &seen.headers {
        call = call.header(name.as_str(), value.to_str()?);
    }
    let Got { status, mut headers, body } = call.body(seen.body).await?;
    headers.remove("transfer-encoding");
    let mut reply = Reply::bytes(body).status(status);
    *reply.0.headers_mut() = headers;
    Ok(reply)
}
