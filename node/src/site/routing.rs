//! All the sites of a node, and finding the one that takes a request.

use std::{borrow::Cow, cmp::Reverse, sync::Arc};

use anyhow::{Context, Result};
use http::StatusCode;

use super::{Site, prefix_of};
use crate::{
    base::{
        config::Config,
        stripe::{STRIPES, stripe},
    },
    message::{
        error::HttpError,
        url::{below, path_of},
    },
    origin::OriginHealth,
};

/// In the order in which they are tried: those with hosts first, then by the longest prefix.
pub(crate) struct Sites([Vec<SiteRef>; STRIPES]);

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
            let earlier = earlier.iter().find(|earlier| earlier.name == *name);
            let known = earlier.map(|earlier| earlier.origin.health()).unwrap_or_default();
            let site =
                Site::new(name, site, config, known).with_context(|| format!("sites.{name}"))?;
            sites.push(Arc::new(site));
        }
        let has_wildcard =
            |site: &Site| config.sites[&site.name].hosts.iter().any(|h| h.contains('*'));
        sites.sort_by_key(|site| {
            (site.hosts.is_empty(), has_wildcard(site), Reverse(site.prefix.len()))
        });
        let refs =
            |_| sites.iter().map(|site| SiteRef(Arc::new(CacheLine(site.clone())))).collect();
        Ok(Self(std::array::from_fn(refs)))
    }

    pub(crate) fn all(&self) -> &[SiteRef] {
        &self.0[stripe()]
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
        let (site, target) = (self.all().iter())
            .find_map(|site| Some((site, site.target_for(to)?)))
            .ok_or_else(|| self.error_for(to))?;
        let confined =
            !site.prefix.is_empty() || !site.rules.is_empty() || site.origin_urls.has_base();
        if confined && has_dot_segment(path_of(&target)) {
            return Err(HttpError::new(StatusCode::BAD_REQUEST, "the path has a . or .. segment"));
        }
        Ok((site, target))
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
    fn answers_for(&self, to: Destination<'_>) -> bool {
        (self.hosts.is_empty() && !to.by_proxy) || self.hosts.contains(to.host)
    }

    fn target_for<'a>(&self, to: Destination<'a>) -> Option<Cow<'a, str>> {
        let under_prefix = below(&self.prefix, to.target).filter(|_| self.answers_for(to));
        match under_prefix {
            Some(rest) if self.strip_prefix => Some(rest),
            Some(_) => Some(to.target.into()),
            None if to.by_proxy => self.origin_urls.target_of(to.host, to.target),
            None => None,
        }
    }
}

/// Whether an origin might resolve the path to one outside the place that it seems to name.
fn has_dot_segment(path: &str) -> bool {
    let path = percent_encoding::percent_decode_str(path).decode_utf8_lossy();
    path.split(['/', '\\']).any(|segment| matches!(segment.split(';').next(), Some("." | "..")))
}
