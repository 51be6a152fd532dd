//! What the operator has configured, made ready for use: sites, their rules, and the [`Settings`].
//!
//! All of it is immutable. A reload builds it anew, and requests in flight keep the old one.

mod access;
mod digest;
mod issued_links;
mod links;
mod logins;
mod pattern;
mod registries;
mod routing;
mod rules;
mod settings;
mod tls;

use std::sync::Arc;

pub(crate) use access::{Access, Edition};
use anyhow::{Context, Result, ensure};
pub(crate) use digest::NamedDigest;
pub(crate) use issued_links::{IssuedLink, IssuedLinks};
pub(crate) use links::{Links, PageUrl};
pub(crate) use logins::{Login, LoginFile, PasswordHash};
pub(crate) use routing::{Destination, SiteRef};
use rules::RuleSet;
pub(crate) use rules::{Edits, PathRules};
pub(crate) use settings::{CheckedConfig, LiveSettings, Settings};
use shoal_membership::Slot;
use shoal_policy::invalidation::{Conflicts, WriteRule};
use shoal_storage::Key;

use crate::{
    base::config::{Config, Preset, SiteConfig},
    message::hosts::Hosts,
    origin::{Origin, OriginHealth, OriginUrls, linked_url, open_origin},
};

pub(crate) struct Site {
    pub(crate) name: String,
    pub(crate) generation: Generation,
    pub(crate) origin: Box<dyn Origin>,
    pub(crate) origin_urls: OriginUrls,
    /// The reads that each kind of write invalidates.
    pub(crate) conflicts: Conflicts,
    pub(crate) preset: Option<Preset>,
    /// `None` if anybody may use the site.
    pub(crate) access: Option<Access>,
    pub(crate) has_credentials: bool,
    /// Shoal answers the request by which a registry's clients learn how to log in.
    pub(crate) answers_ping: bool,
    pub(crate) pass_host: bool,
    pub(crate) pass_informational: bool,
    hosts: Hosts,
    /// In lower case.
    registries: Vec<String>,
    link_hosts: Hosts,
    /// Empty, or a path without its last slash.
    prefix: String,
    strip_prefix: bool,
    rules: RuleSet,
}

/// Tells a site as it was before a reload from the same site after it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) struct Generation(u64);

impl Site {
    fn new(
        name: &str,
        site: &SiteConfig,
        config: &Config,
        known: Vec<Arc<OriginHealth>>,
    ) -> Result<Self> {
        let plain = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        ensure!(
            (1..=64).contains(&name.len()) && name.chars().all(plain),
            "a site's name is 1 to 64 letters, digits, dots, hyphens and underscores"
        );
        let prefix = prefix_of(site);
        ensure!(
            prefix.is_empty()
                || (prefix.starts_with('/')
                    && prefix.chars().all(|c| plain(c) || "/~+@".contains(c))),
            "the prefix {prefix:?} must be a plain path, such as /debian"
        );
        let writes = site.writes.iter().map(|write| WriteRule {
            request: &write.request,
            same: &write.invalidates,
            whole: &write.invalidates_all,
        });
        let (origin, origin_urls) = open_origin(name, site, &config.limits, known)?;
        let access = Access::of(site)?;
        let has_logins = access.as_ref().is_some_and(Access::has_logins);
        Ok(Self {
            name: name.to_owned(),
            generation: Generation(rand::random()),
            origin,
            preset: site.preset,
            access,
            has_credentials: site.credentials_file.is_some() || origin_urls.is_bucket,
            answers_ping: site.preset == Some(Preset::Oci)
                && (site.token_exchange == Some(true) || has_logins),
            registries: registries::listed_by(site)?,
            origin_urls,
            conflicts: Conflicts::new(&site.reads, &writes.collect::<Vec<_>>())?,
            pass_host: site.pass_host,
            pass_informational: site.pass_informational.unwrap_or(site.preset.is_none()),
            hosts: Hosts::new(&site.hosts).context("hosts")?,
            link_hosts: Hosts::new(site.link_hosts.as_deref().unwrap_or_default())
                .context("link_hosts")?,
            prefix: prefix.to_owned(),
            strip_prefix: site.strip_prefix,
            rules: RuleSet::new(config, site)?,
        })
    }

    pub(crate) fn rules_for(&self, target: &str) -> PathRules {
        self.rules.for_target(target)
    }

    /// The URL at the first origin, or on the host that a rewritten link names.
    pub(crate) fn url_of(&self, target: &str) -> Option<http::Uri> {
        match linked_url(target) {
            Some(url) => url.ok(),
            None => self.origin_urls.uri(target),
        }
    }

    /// What clients put before a target.
    pub(crate) fn mount(&self) -> &str {
        if self.strip_prefix { &self.prefix } else { "" }
    }

    /// The key of a read. `query` is the content type and the body of a `POST` or `QUERY`.
    pub(crate) fn key(&self, host: &str, target: &str, query: &[&[u8]]) -> Key {
        key_of(&self.name, if self.pass_host { host } else { "" }, target, query)
    }

    /// Where an object falls for placement.
    pub(crate) fn slot(&self, key: &Key, target: &str, rules: &PathRules) -> Slot {
        Slot(rules.placed_by(target).map_or(*key, |prefix| self.key("", prefix, &[])).short())
    }
}

/// Where a `GET` falls for placement, on a site with no rules and without `pass_host`.
pub fn slot_of(site: &str, target: &str) -> Slot {
    Slot(key_of(site, "", target, &[]).short())
}

fn key_of(site: &str, host: &str, target: &str, query: &[&[u8]]) -> Key {
    let host = host.to_ascii_lowercase();
    let pieces = [site, "\n", &host, "\n", target];
    if query.is_empty() {
        // Every hit does this, and one call costs half as much as a hasher.
        return Key(blake3::hash(pieces.concat().as_bytes()).into());
    }
    let mut hasher = blake3::Hasher::new();
    hasher.update(pieces.concat().as_bytes());
    for part in query {
        hasher.update(b"\n").update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    Key(hasher.finalize().into())
}

fn prefix_of(site: &SiteConfig) -> &str {
    site.prefix.as_deref().unwrap_or_default().trim_end_matches('/')
}
