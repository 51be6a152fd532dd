//! The configuration together with all that is read or derived from it: sites, TLS and keys.

use std::{collections::BTreeMap, sync::Arc};

use anyhow::Result;
use arc_swap::ArcSwap;
use shoal_api::Secret;
use shoal_membership::{ClusterKey, Keys};
use shoal_policy::invalidation::CookieKey;

use super::{
    issued_links::IssuedLinks,
    links::LinkKeys,
    routing::{SiteRef, Sites},
    tls::tls_config,
};
use crate::base::config::Config;

/// The settings that are in force.
pub(crate) type LiveSettings = ArcSwap<Settings>;

/// The configuration and all that is made from it. A reload replaces it in one step.
pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) sites: Sites,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    /// The node's own first, then any that it also accepts.
    secrets: Vec<Secret>,
    pub(crate) cookie_keys: Vec<CookieKey>,
    pub(crate) link_keys: LinkKeys,
    /// A digest of what must be the same on every node.
    pub(crate) sites_digest: String,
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
        Self::after(config, &[])
    }

    /// The same for a reload. What is known of the origins of the `earlier` sites is kept.
    pub(crate) fn after(config: Config, earlier: &[SiteRef]) -> Result<Self> {
        let read =
            |path: &Option<std::path::PathBuf>| path.as_deref().map(Secret::read).transpose();
        Ok(Self {
            secret: read(&config.secret_file)?,
            also_accepted: read(&config.cluster.also_accept_secret_file)?,
            sites: Sites::new(&config, earlier)?,
            tls: tls_config(&config.tls.certificates)?,
            config,
        })
    }

    pub(crate) fn with_secret(self, secret: Secret, issued: Arc<IssuedLinks>) -> Settings {
        let secrets: Vec<_> = std::iter::once(secret).chain(self.also_accepted).collect();
        Settings {
            cookie_keys: secrets.iter().map(|s| CookieKey(s.derive("write cookie"))).collect(),
            link_keys: LinkKeys {
                keys: secrets.iter().map(|s| s.derive("links")).collect(),
                issued,
            },
            sites_digest: sites_digest(&self.config),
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
}

fn sites_digest(config: &Config) -> String {
    let sites: BTreeMap<_, _> =
        config.sites.iter().map(|(name, site)| (name, site.for_digest())).collect();
    let json = serde_json::to_vec(&(sites, config.cache.set_cookie)).unwrap_or_default();
    blake3::hash(&json).to_hex()[..12].to_owned()
}
