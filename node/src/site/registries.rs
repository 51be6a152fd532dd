//! One mirror for several container registries.
//!
//! containerd sends every registry's requests to the same paths, and names the registry in the query
//! field `ns`. Other clients name none.

use std::borrow::Cow;

use anyhow::{Result, ensure};
use http::StatusCode;
use percent_encoding::percent_decode_str;

use super::{
    Site,
    routing::{Destination, SiteRef},
};
use crate::{
    base::config::{Preset, SiteConfig},
    message::{
        error::HttpError,
        url::{path_of, query_fields},
    },
};

/// What Docker means when it asks a mirror.
const DOCKER_HUB: &str = "docker.io";

type Routed<'s, 'a> = (&'s SiteRef, Cow<'a, str>);

pub(super) fn listed_by(site: &SiteConfig) -> Result<Vec<String>> {
    let names = site.registries.as_deref().unwrap_or_default();
    for name in names {
        ensure!(
            !name.is_empty() && !name.contains(['/', '*', ' ']),
            "registries has {name:?}, which is not a registry's name, such as docker.io"
        );
    }
    Ok(names.iter().map(|name| name.to_ascii_lowercase()).collect())
}

/// The site for a request, once any site lists registries. `usual` is the first that takes its host
/// and its path.
pub(super) fn choose<'s, 'a>(
    sites: &'s [SiteRef],
    to: Destination<'a>,
    usual: Option<Routed<'s, 'a>>,
) -> Result<Option<Routed<'s, 'a>>, HttpError> {
    let named = query_fields(to.target).find(|(name, _)| *name == "ns");
    let named = named.filter(|_| !to.by_proxy && path_of(to.target).contains("/v2/"));
    let Some((_, name)) = named else { return without_name(sites, to, usual) };
    let name = percent_decode_str(name).decode_utf8_lossy().to_ascii_lowercase();
    let is_at_root = to.target.starts_with("/v2/");
    let listing = sites.iter().filter(|site| site.registries.contains(&name));
    let fitting = listing.clone().find_map(|site| Some((site, site.target_for(to)?)));
    // A site that keeps its prefix is confined to it.
    let mut unconfined = listing.filter(|site| site.strip_prefix || site.prefix.is_empty());
    let chosen =
        fitting.or_else(|| Some((unconfined.next().filter(|_| is_at_root)?, to.target.into())));
    match (chosen, usual) {
        (Some((site, target)), _) => Ok(Some((site, without_ns(&target).into()))),
        // To another kind of site, the field may mean something else.
        (None, Some((site, target))) if !site.is_registry() && !is_at_root => {
            Ok(Some((site, target)))
        }
        (None, _) => Err(not_found("no site lists that registry in `registries`")),
    }
}

/// To guess among several registries could give the client another's image of the same name.
fn without_name<'s, 'a>(
    sites: &'s [SiteRef],
    to: Destination<'a>,
    usual: Option<Routed<'s, 'a>>,
) -> Result<Option<Routed<'s, 'a>>, HttpError> {
    let Some((first, target)) = usual else { return Ok(None) };
    let is_named_by_url = to.by_proxy && !first.hosts.contains(to.host);
    let is_alike = |site: &&SiteRef| site.prefix == first.prefix && site.hosts == first.hosts;
    let mut alike = sites.iter().filter(is_alike);
    if first.registries.is_empty() || is_named_by_url || alike.clone().count() == 1 {
        return Ok(Some((first, target)));
    }
    match alike.find(|site| site.registries.iter().any(|name| name == DOCKER_HUB)) {
        Some(hub) => Ok(hub.target_for(to).map(|target| (hub, target))),
        None if target == "/v2/" => Ok(Some((first, target))),
        None => Err(not_found("several registries are mirrored here, and the request has no ?ns=")),
    }
}

impl Site {
    fn is_registry(&self) -> bool {
        self.preset == Some(Preset::Oci) || !self.registries.is_empty()
    }
}

fn without_ns(target: &str) -> String {
    let Some((path, query)) = target.split_once('?') else { return target.to_owned() };
    let kept: Vec<_> = query.split('&').filter(|it| it.split('=').next() != Some("ns")).collect();
    if kept.is_empty() { path.to_owned() } else { format!("{path}?{}", kept.join("&")) }
}

fn not_found(reason: &'static str) -> HttpError {
    HttpError::new(StatusCode::NOT_FOUND, reason)
}
