//! Sites: which one a request belongs to, and what it says about that request.

mod digest;
mod hosts;
mod links;
mod pattern;
mod rewrite;
mod terms;

use std::{borrow::Cow, cmp::Reverse, sync::Arc};

use anyhow::{Context, Result, ensure};
pub(crate) use digest::NamedDigest;
pub(crate) use hosts::Hosts;
use http::StatusCode;
pub(crate) use links::{LINKED, LinkKeys, Links, split_url};
pub(crate) use rewrite::rewrite_links;
use shoal_membership::Slot;
use shoal_policy::invalidation::{Conflicts, WriteRule};
use shoal_storage::Key;
use terms::RuleSet;
pub(crate) use terms::{PathRules, path_of};

use crate::{
    config::{Config, SiteConfig},
    origin::HttpOrigin,
    refusal::HttpError,
    stripe::{STRIPES, stripe},
};

pub(crate) struct Site {
    pub(crate) name: String,
    pub(crate) upstream: Arc<HttpOrigin>,
    pub(crate) conflicts: Conflicts,
    pub(crate) pass_host: bool,
    hosts: Hosts,
    link_hosts: Hosts,
    /// Empty, or a path without its last slash.
    prefix: String,
    strip_prefix: bool,
    rules: RuleSet,
}

/// In the order in which they are tried: those with hosts first, then by the longest prefix.
pub(crate) struct Sites([Vec<SiteRef>; STRIPES]);

/// Every request counts a reference to its site, so each thread has a count of its own.
#[derive(Clone)]
pub(crate) struct SiteRef(Arc<OwnLine>);

#[repr(align(64))]
struct OwnLine(Arc<Site>);

/// Where a request is addressed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Address<'a> {
    pub(crate) host: &'a str,
    pub(crate) target: &'a str,
    /// The client named the whole URL, as it does to a proxy.
    pub(crate) by_proxy: bool,
}

impl Sites {
    /// Reads the files that the sites name. Blocks.
    pub(crate) fn new(config: &Config) -> Result<Self> {
        let mut sites = Vec::new();
        for (name, site) in &config.sites {
            let twin =
                config.sites.iter().take_while(|(other, _)| *other != name).find(|(_, other)| {
                    let any_host = site.hosts.is_empty() && other.hosts.is_empty();
                    prefix_of(other) == prefix_of(site)
                        && (any_host || site.hosts.iter().any(|host| other.hosts.contains(host)))
                });
            if let Some((twin, _)) = twin {
                anyhow::bail!(
                    "the sites {twin:?} and {name:?} take the same requests; \
                     give them different hosts or prefixes"
                );
            }
            let site = Site::new(name, site, config).with_context(|| format!("sites.{name}"))?;
            sites.push(Arc::new(site));
        }
        let has_wildcard =
            |site: &Site| config.sites[&site.name].hosts.iter().any(|h| h.contains('*'));
        sites.sort_by_key(|site| {
            (site.hosts.is_empty(), has_wildcard(site), Reverse(site.prefix.len()))
        });
        let refs = |_| sites.iter().map(|site| SiteRef(Arc::new(OwnLine(site.clone())))).collect();
        Ok(Self(std::array::from_fn(refs)))
    }

    pub(crate) fn all(&self) -> &[SiteRef] {
        &self.0[stripe()]
    }

    pub(crate) fn named(&self, name: &str) -> Option<&SiteRef> {
        self.all().iter().find(|site| site.name == name)
    }

    /// The path by which clients ask for a site's target.
    pub(crate) fn path_of(&self, site: &str, target: &str) -> String {
        [self.named(site).map_or("", |site| site.mount()), target].concat()
    }

    /// The site that takes a request, and the target as that site knows it.
    pub(crate) fn route<'a>(&self, to: Address<'a>) -> Result<(&SiteRef, Cow<'a, str>), HttpError> {
        let (site, target) = (self.all().iter())
            .find_map(|site| Some((site, site.take(to)?)))
            .ok_or_else(|| self.why_not(to))?;
        let confined =
            !site.prefix.is_empty() || !site.rules.is_empty() || site.upstream.has_base();
        if confined && climbs(path_of(&target)) {
            return Err(HttpError::new(StatusCode::BAD_REQUEST, "the path has a . or .. segment"));
        }
        Ok((site, target))
    }

    fn why_not(&self, to: Address<'_>) -> HttpError {
        if self.all().iter().any(|site| site.answers_for(to)) {
            HttpError::new(StatusCode::NOT_FOUND, "no site serves this path")
        } else if to.by_proxy {
            HttpError::new(StatusCode::FORBIDDEN, "no site lists this host; Shoal is no open proxy")
        } else {
            HttpError::new(StatusCode::MISDIRECTED_REQUEST, "no site lists this host")
        }
    }
}

impl std::ops::Deref for SiteRef {
    type Target = Site;

    fn deref(&self) -> &Site {
        &self.0.0
    }
}

impl Site {
    fn new(name: &str, site: &SiteConfig, config: &Config) -> Result<Self> {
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
        Ok(Self {
            name: name.to_owned(),
            upstream: Arc::new(HttpOrigin::new(site)?),
            conflicts: Conflicts::new(&site.reads, &writes.collect::<Vec<_>>())?,
            pass_host: site.pass_host,
            hosts: Hosts::new(&site.hosts).context("hosts")?,
            link_hosts: Hosts::new(site.link_hosts.as_deref().unwrap_or_default())
                .context("link_hosts")?,
            prefix: prefix.to_owned(),
            strip_prefix: site.strip_prefix,
            rules: RuleSet::new(config, site)?,
        })
    }

    pub(crate) fn terms(&self, target: &str) -> PathRules {
        self.rules.terms(target)
    }

    /// What clients put before a target.
    pub(crate) fn mount(&self) -> &str {
        if self.strip_prefix { &self.prefix } else { "" }
    }

    /// The key of a read. `query` is the content type and the body of a `POST` or `QUERY`.
    pub(crate) fn key(&self, host: &str, target: &str, query: &[&[u8]]) -> Key {
        key_of(&self.name, if self.pass_host { host } else { "" }, target, query)
    }

    pub(crate) fn slot(&self, key: &Key, target: &str, terms: &PathRules) -> Slot {
        Slot(terms.placed_by(target).map_or(*key, |prefix| self.key("", prefix, &[])).short())
    }

    fn answers_for(&self, to: Address<'_>) -> bool {
        (self.hosts.is_empty() && !to.by_proxy) || self.hosts.contains(to.host)
    }

    fn take<'a>(&self, to: Address<'a>) -> Option<Cow<'a, str>> {
        let under_prefix = below(&self.prefix, to.target).filter(|_| self.answers_for(to));
        match under_prefix {
            Some(rest) if self.strip_prefix => Some(rest),
            Some(_) => Some(to.target.into()),
            None if to.by_proxy => self.upstream.target_of(to.host, to.target),
            None => None,
        }
    }
}

/// Where a `GET` falls for placement, on a site with no rules and without `pass_host`.
pub fn slot_of(site: &str, target: &str) -> Slot {
    Slot(key_of(site, "", target, &[]).short())
}

fn key_of(site: &str, host: &str, target: &str, query: &[&[u8]]) -> Key {
    let mut hasher = blake3::Hasher::new();
    hasher.update(site.as_bytes()).update(b"\n").update(host.to_ascii_lowercase().as_bytes());
    hasher.update(b"\n").update(target.as_bytes());
    for part in query {
        hasher.update(b"\n").update(&(part.len() as u64).to_le_bytes()).update(part);
    }
    Key(hasher.finalize().into())
}

fn prefix_of(site: &SiteConfig) -> &str {
    site.prefix.as_deref().unwrap_or_default().trim_end_matches('/')
}

/// What is left of `target` below the path `base`, which ends at a segment's end.
pub(crate) fn below<'a>(base: &str, target: &'a str) -> Option<Cow<'a, str>> {
    match target.strip_prefix(base)? {
        rest if rest.starts_with('/') => Some(rest.into()),
        rest if rest.is_empty() || rest.starts_with('?') => Some(format!("/{rest}").into()),
        _ => None,
    }
}

/// Whether an origin might resolve the path to one outside the place that it seems to name.
fn climbs(path: &str) -> bool {
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\']).any(|segment| matches!(segment.split(';').next(), Some("." | "..")))
}
