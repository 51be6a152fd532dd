//! Debian's docker-registry, set up as the public registries are.

use std::{net::SocketAddr, path::Path};

use serde_json::json;
use shoal_testnet::*;

use super::issuer::{Issuer, NAME};
use crate::stage::Folder;

/// Dropping it stops all three servers.
pub(super) struct Registry {
    pub(super) addr: SocketAddr,
    pub(super) cdn: Origin,
    _issuer: Issuer,
    _process: Process,
}

impl Registry {
    pub(super) async fn start() -> Result<Self> {
        let files = Folder::new()?;
        let addr = Addresses::random().http;
        let issuer = Issuer::start().await?;
        let cdn = Origin::with(&files, async |seen, files| files.serve(&seen, &seen.path)).await?;
        let config = json!({
            "version": "0.1",
            "http": {"addr": addr},
            "storage": {"filesystem": {"rootdirectory": files.path("")}},
            "middleware": {"storage": [{"name": "redirect", "options": {"baseurl": cdn.url}}]},
            "auth": {"token": {
                "realm": format!("{}/token", issuer.server.url), "service": NAME, "issuer": NAME,
                "rootcertbundle": files.path("issuer.pem"),
            }},
        });
        files.write("issuer.pem", &issuer.certificate)?;
        files.write("config.yml", config.to_string())?;

        let mut command = tethered("docker-registry")?;
        let log = files.path("log");
        command.args(["serve", &files.path("config.yml")]);
        let process = Process::spawn(&mut command, Path::new(&log))?;
        let ping = format!("http://{addr}/v2/");
        let challenges = async || Ok(Call::new("GET", &ping).await?.status == 401);
        eventually("docker-registry demands a token", challenges).await?;
        Ok(Self { addr, cdn, _issuer: issuer, _process: process })
    }
}
