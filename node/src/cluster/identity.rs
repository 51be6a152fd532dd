//! What a node remembers about itself and its cluster, in small files in the data directory.

use std::{
    io,
    net::SocketAddr,
    time::{Duration, SystemTime},
};

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};
use shoal_api::Secret;
use shoal_membership::{Boot, Liveness, MAX_LABEL, Member, NodeId, Profile, Role, Weight};
use shoal_storage::DataDir;
use tracing::warn;

use crate::base::{
    config::Config,
    state_files::{SaveError, StateFiles},
};

const FILE: &str = "node.json";
const SECRET: &str = "secret";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(super) id: NodeId,
    /// Grows with each start.
    pub(super) boot: Boot,
    pub(super) role: Role,
    /// When the node first started, or last took up keys again.
    pub(super) since: SystemTime,
    pub(crate) peers: Vec<Member>,
}

impl Identity {
    /// Counts this start. Also says whether the directory had an identity. Blocks.
    pub(crate) fn resume(dir: &DataDir) -> io::Result<(Self, bool)> {
        let saved = dir.read(FILE)?.and_then(|json| {
            let damaged = |error| warn!(%error, "{FILE} is damaged; this node gets a new identity");
            serde_json::from_slice::<Self>(&json).map_err(damaged).ok()
        });
        let existed = saved.is_some();
        let now = SystemTime::now();
        let mut identity = saved.unwrap_or_else(|| Self {
            id: NodeId::random(),
            boot: Boot(0),
            role: Role::Warming,
            since: now,
            peers: Vec::new(),
        });
        // The clock keeps the number growing even if the directory is restored from a backup.
        let wall = now.duration_since(SystemTime::UNIX_EPOCH).unwrap_or(Duration::ZERO).as_secs();
        identity.boot = Boot(identity.boot.0.saturating_add(1).max(wall));
        // On a full disk, a node that has an identity can do without counting.
        match dir.write(FILE, &serde_json::to_vec_pretty(&identity)?) {
            Err(error) if !existed => Err(error),
            _ => Ok((identity, existed)),
        }
    }

    pub(super) async fn save(&self, files: &'static StateFiles) -> Result<(), SaveError> {
        files.save(FILE, serde_json::to_vec_pretty(self)?).await
    }

    /// This node as its peers are to see it.
    pub(crate) fn member(&self, config: &Config, addr: SocketAddr, http: SocketAddr) -> Member {
        let profile = Profile {
            name: config.name.clone().unwrap_or_else(host_name),
            zone: config.zone.clone(),
            weight: Weight::new(config.weight().0),
            role: self.role,
            url: super::address::public_url(config, addr, http),
        };
        Member { id: self.id, addr, boot: self.boot, liveness: Liveness::Alive, profile }
    }
}

/// The secret of a node that was given none. Blocks.
pub(crate) fn own_secret(dir: &DataDir) -> Result<Secret> {
    let path = dir.path().join(SECRET);
    if !path.exists() {
        let line = format!("{}\n", Secret::generate().expose());
        dir.write(SECRET, line.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(Secret::read(&path)?)
}

fn host_name() -> String {
    let mut name = rustix::system::uname().nodename().to_string_lossy().into_owned();
    name.truncate(name.floor_char_boundary(MAX_LABEL));
    name
}
