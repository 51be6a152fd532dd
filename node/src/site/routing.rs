//! All the sites of a node, and finding the one that takes a request.

use std::{borrow::Cow, cmp::Reverse, sync::Arc};

use anyhow::{Context, Result};
use http::StatusCode;

use super::{LoginFile, Site, prefix_of, registries};
use crate::{
    base::{
        config::{Config, SiteConfig},
        stripe::{STRIPES, stripe},
    },
    message::{
        error::HttpError,
        url::{below, climbs, path_of, plain_path, without_dot_segments},
    },
    origin::{OriginHealth, target_in_bucket},
};

pub(crate) struct Sites {
    /// In the order in which they are tried: those with hosts first, then by the longest prefix.
    sites: [Vec<SiteRef>; STRIPES],
    /// Whether any site has a file of logins, lists registries, or restricts access under a prefix.
    pub(crate) has_logins: bool,
    has_registries: bool,
    has_guarded_prefix: bool,
}

/// Every request counts a reference to its site, so each thread has a count of its own.
#[derive(Clone)]
pub(crate) struct SiteRef(Arc<CacheLine>);

#[repr(align(64))]
struct CacheLine(Arc<Site>);

/// Where a request is addressed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Destination<'a> {
    pub(crate) host: &'a str,
    pub(crate) target: &'a str,
    /// The client named the whole URL, as it does to a proxy.
    pub(crate) by_proxy: bool,
}

impl Sites {
    /// Reads the files that the sites name. Blocks.
    pub(crate) fn new(config: &Config, earlier: &[SiteRef]) -> Result<Self> {
        let mut sites = Vec::new();
        for (name, site) in &config.sites {
            let mut before = config.sites.iter().take_while(|(other, _)| *other != name);
            if let Some((twin, _)) = before.find(|(_, other)| take_same_requests(site, other)) {
                anyhow::bail!(
                    "the sites {twin:?} and {name:?} take the same requests; \
                     give them different hosts, prefixes or registries"
                );
            }
            let earlier = earlier.iter().find(|earlier| earlier.name == *name);
            let known = earlier.map(|earlier| earlier.origin.health()).unwrap_or_default();
            let site =
                Site::new(name, site, config, known).with_context(|| format!("sites.{name}"))?;
            sites.push(Arc::new(site));
        }
        let has_wildcard =
            |site: &Site| config.sites[&site.name].hosts.iter().any(|h| h.contains('*'));
        sites.sort_by_key(|site| {
            let length = Reverse(site.prefix.len());
            (site.hosts.is_empty(), has_wildcard(site), length, !site.registries.is_empty())
        });
        let refs =
            |_| sites.iter().map(|site| SiteRef(Arc::new(CacheLine(site.clone())))).collect();
        Ok(Self {
            sites: std::array::from_fn(refs),
            has_logins: sites.iter().any(|site| site.login_files().next().is_some()),
            has_registries: sites.iter().any(|site| !site.registries.is_empty()),
            has_guarded_prefix: sites.iter().any(|it| it.access.is_some() && !it.prefix.is_empty()),
        })
    }

    pub(crate) fn all(&self) -> &[SiteRef] {
        &self.sites[stripe()]
    }

    pub(crate) fn login_files(&self) -> impl Iterator<Item = &LoginFile> {
        self.all().iter().flat_map(|site| site.login_files())
    }

    pub(crate) fn named(&self, name: &str) -> Option<&SiteRef> {
        self.all().iter().find(|site| site.name == name)
    }

    /// The origins of all sites, by the site's name.
    pub(crate) fn origins(&self) -> Vec<Arc<OriginHealth>> {
        let mut sites: Vec<_> = self.all().iter().collect();
        sites.sort_by_key(|site| &site.name);
        sites.into_iter().flat_map(|site| site.origin.health()).collect()
    }

    /// The path by which clients ask for a site's target.
    pub(crate) fn path_of(&self, site: &str, target: &str) -> String {
        [self.named(site).map_or("", |site| site.mount()), target].concat()
    }

    /// The site that takes a request, and the target as that site knows it.
    pub(crate) fn route<'a>(
        &self,
        to: Destination<'a>,
    ) -> Result<(&SiteRef, Cow<'a, str>), HttpError> {
        let mut found = self.first_for(to);
        if self.has_registries {
            found = registries::choose(self.all(), to, found)?;
        }
        let (site, target) = found.ok_or_else(|| self.error_for(to))?;
        if self.has_guarded_prefix && self.evades_a_guard(site, to) {
            return Err(HttpError::bad_request("the path is another spelling of a restricted one"));
        }
        let confined =
            !site.prefix.is_empty() || !site.rules.is_empty() || site.origin_urls.has_base();
        if confined && climbs(path_of(&target)) {
            return Err(HttpError::bad_request("the path has a .. segment"));
        }
        let target = match site.origin_urls.is_bucket {
            // There a dot is a part of the key.
            true => target_in_bucket(target, !site.link_hosts.is_empty()),
            false if confined => without_dot_segments(target),
            false => target,
        };
        Ok((site, target))
    }

    fn first_for<'a>(&self, to: Destination<'a>) -> Option<(&SiteRef, Cow<'a, str>)> {
        self.all().iter().find_map(|site| Some((site, site.target_for(to)?)))
    }

    /// Whether an origin that `site` shares with a restricted site might take the path for that one's.
    fn evades_a_guard(&self, site: &Site, to: Destination<'_>) -> bool {
        let plain = plain_path(to.target);
        let mut segments = Vec::new();
        for segment in plain.split(['/', '\\']).filter_map(|segment| segment.split(';').next()) {
            match segment {
                "" | "." => {}
                ".." => drop(segments.pop()),
                _ => segments.push(segment),
            }
        }
        let resolved = format!("/{}", segments.join("/"));
        let rerouted = self.first_for(Destination { target: &resolved, ..to });
        let is_under = |site: &Site| below(&site.prefix, &resolved).is_some();
        // A proxy's client names the origin's own URL, which any site with that origin may take.
        let has_better_claim = |other: &Site| {
            to.by_proxy
                && other.origin_urls.target_of(to.host, &resolved).is_some()
                && (!is_under(site) || other.prefix.len() > site.prefix.len())
        };
        self.all().iter().any(|other| {
            let is_rerouted = rerouted.as_ref().is_some_and(|(first, _)| first.name == other.name);
            let is_guarded = other.access.is_some() && !other.prefix.is_empty();
            is_guarded
                && other.prefix != site.prefix
                && is_under(other)
                && (is_rerouted || has_better_claim(other))
        })
    }

    fn error_for(&self, to: Destination<'_>) -> HttpError {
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
    fn login_files(&self) -> impl Iterator<Item = &LoginFile> {
        self.access.iter().flat_map(|access| access.login_files())
    }

    fn answers_for(&self, to: Destination<'_>) -> bool {
        (self.hosts.is_empty() && !to.by_proxy) || self.hosts.contains(to.host)
    }

    pub(super) fn target_for<'a>(&self, to: Destination<'a>) -> Option<Cow<'a, str>> {
        let under_prefix = below(&self.prefix, to.target).filter(|_| self.answers_for(to));
        match under_prefix {
            Some(rest) if self.strip_prefix => Some(rest),
            Some(_) => Some(to.target.into()),
            None if to.by_proxy => self.origin_urls.target_of(to.host, to.target),
            None => None,
        }
    }
}

fn take_same_requests(a: &SiteConfig, b: &SiteConfig) -> bool {
    let overlap = |a: &[String], b: &[String]| {
        (a.is_empty() && b.is_empty()) || a.iter().any(|name| b.contains(name))
    };
    let [first, second] = [a, b].map(|site| site.registries.as_deref().unwrap_or_default());
    prefix_of(a) == prefix_of(b) && overlap(&a.hosts, &b.hosts) && overlap(first, second)
}
