//! The parts of a running node. There is one, and it lives as long as the process.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::Result;
use arc_swap::ArcSwap;
use shoal_api::Secret;
use shoal_membership::{ClusterKey, Keys, Membership, NodeId};
use shoal_policy::invalidation::CookieKey;
use shoal_storage::{DataDir, Store};
use tokio::sync::SetOnce;
use tokio_util::task::TaskTracker;

use crate::{
    cache::{Cache, CacheName, Drain, Duplicator, Record},
    clock::Clock,
    config::{Config, Flags},
    crowd::Crowds,
    daemon::Identity,
    disk_threads::is_hung,
    front::{self, AccessLog, Load},
    invalidation::Invalidator,
    monitor::Monitor,
    site::{LinkKeys, Sites},
};

pub(crate) struct Node {
    pub(crate) id: NodeId,
    pub(crate) signature: CacheName,
    pub(crate) settings: ArcSwap<Settings>,
    pub(crate) dir: DataDir,
    pub(crate) clock: Clock,
    pub(crate) store: Store<Record>,
    pub(crate) membership: Membership,
    pub(crate) invalidator: Invalidator,
    pub(crate) cache: Cache,
    pub(crate) crowds: Crowds,
    pub(crate) duplicator: Duplicator,
    pub(crate) drain: Drain,
    pub(crate) load: Load,
    pub(crate) access_log: AccessLog,
    pub(crate) monitor: Monitor,
    /// As last saved.
    pub(crate) identity: tokio::sync::Mutex<Identity>,
    /// What a reload starts from.
    pub(crate) flags: Flags,
    pub(crate) reload_error: parking_lot::Mutex<Option<String>>,
    /// Work that a clean stop waits for.
    pub(crate) tasks: TaskTracker,
    pub(crate) started: Instant,
    /// Set once the node has found its cluster, or has given up waiting for it.
    pub(crate) has_joined: SetOnce<()>,
    pub(crate) is_stopping: AtomicBool,
}

/// The configuration and all that is made from it. A reload replaces it in one step.
pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) sites: Sites,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    /// The node's own first, then any that it also accepts.
    secrets: Vec<Secret>,
    pub(crate) cookie_keys: Vec<CookieKey>,
    pub(crate) link_keys: LinkKeys,
}

/// Settings of which all but the node's own secret has been read and checked.
pub(crate) struct CheckedConfig {
    pub(crate) config: Config,
    pub(crate) secret: Option<Secret>,
    also_accepted: Option<Secret>,
    sites: Sites,
    tls: Option<Arc<rustls::ServerConfig>>,
}

impl CheckedConfig {
    /// Reads every file that `config` names, and changes nothing. Blocks.
    pub(crate) fn new(config: Config) -> Result<Self> {
        let read =
            |path: &Option<std::path::PathBuf>| path.as_deref().map(Secret::read).transpose();
        Ok(Self {
            secret: read(&config.secret_file)?,
            also_accepted: read(&config.cluster.also_accept_secret_file)?,
            sites: Sites::new(&config)?,
            tls: front::tls_config(&config.tls.certificates)?,
            config,
        })
    }

    pub(crate) fn with_secret(self, secret: Secret) -> Settings {
        let secrets: Vec<_> = std::iter::once(secret).chain(self.also_accepted).collect();
        Settings {
            cookie_keys: secrets.iter().map(|s| CookieKey(s.derive("write cookie"))).collect(),
            link_keys: LinkKeys(secrets.iter().map(|s| s.derive("links")).collect()),
            secrets,
            config: self.config,
            sites: self.sites,
            tls: self.tls,
        }
    }
}

impl Settings {
    pub(crate) fn peer_keys(&self) -> Keys {
        let key = |secret: &Secret| ClusterKey(secret.derive("peers"));
        Keys {
            own: key(&self.secrets[0]),
            also_accepted: self.secrets[1..].iter().map(key).collect(),
        }
    }

    /// Whether the request carries the admin token.
    pub(crate) fn is_admin(&self, request: &http::HeaderMap) -> bool {
        let proof = request.get(http::header::AUTHORIZATION).map(|value| value.as_bytes());
        proof.and_then(|proof| proof.split_at_checked(7)).is_some_and(|(scheme, token)| {
            scheme.eq_ignore_ascii_case(b"bearer ")
                && self.secrets.iter().any(|secret| secret.accepts_token(token.trim_ascii()))
        })
    }

    /// A digest of what must be the same on every node.
    pub(crate) fn sites_digest(&self) -> String {
        let mut sites = self.config.sites.clone();
        for site in sites.values_mut() {
            (site.ca_file, site.credentials_file) = (None, None);
        }
        let json = serde_json::to_vec(&(sites, self.config.cache.set_cookie)).unwrap_or_default();
        blake3::hash(&json).to_hex()[..12].to_owned()
    }
}

impl Node {
    /// Until then, a miss would go to the origin for what a peer may have.
    pub(crate) async fn joined(&self) {
        self.has_joined.wait().await;
    }

    /// Why a load balancer should not send requests here, if there is a reason.
    pub(crate) fn unready(&self) -> Option<&'static str> {
        if self.is_stopping.load(Relaxed) {
            Some("stopping")
        } else if !self.has_joined.initialized() {
            Some("starting")
        } else if is_hung() {
            Some("the disk does not answer")
        } else if !self.membership.glance().me.profile.role.owns_keys() {
            Some("drained")
        } else {
            None
        }
    }
}
