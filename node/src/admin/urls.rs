//! From the URL that an operator types to its site and its target.

use http::StatusCode;

use crate::{
    message::{
        error::HttpError,
        url::{LINKED, below, split_url},
    },
    site::{Destination, Settings, SiteRef},
};

/// A URL, or the start of one, as its site knows it.
pub(super) struct ResolvedUrl {
    pub(super) site: SiteRef,
    pub(super) host: String,
    pub(super) target: String,
}

impl ResolvedUrl {
    /// `url` is as a client would ask for it, or as the origin has it, or a bare path.
    pub(super) fn resolve(
        settings: &Settings,
        url: &str,
        site: Option<&str>,
    ) -> Result<Self, HttpError> {
        let url = as_clients_send(url.trim().split('#').next().unwrap_or_default());
        let (host, path) = match split_url(&url) {
            Some((_, host, path)) => (host, below("", path).unwrap_or_default()),
            None if url.starts_with('/') => ("", url.as_str().into()),
            None => {
                return Err(HttpError::bad_request(format!(
                    "{url:?} is neither a URL nor a path that starts with /"
                )));
            }
        };
        let sites = &settings.sites;
        let only = match (site, sites.all()) {
            (Some(name), _) => Some(site_named(settings, name)?),
            (None, [only]) if host.is_empty() => Some(only),
            _ => None,
        };
        let route = |by_proxy| sites.route(Destination { host, target: &path, by_proxy }).ok();
        let found = match only {
            Some(site) => Some((site, below(site.mount(), &path).unwrap_or(path.clone()))),
            None => route(true).or_else(|| route(false)),
        };
        let (site, target) = found.ok_or_else(|| {
            let names: Vec<_> = sites.all().iter().map(|site| site.name.as_str()).collect();
            let hint =
                format!("give the whole URL, or one of these with --site: {}", names.join(", "));
            HttpError::new(StatusCode::NOT_FOUND, format!("no site serves {url}; {hint}"))
        })?;
        let opened =
            target.starts_with(LINKED).then(|| settings.link_keys.open(site, &target).ok());
        let target = opened.flatten().unwrap_or_else(|| target.into_owned());
        Ok(Self { site: site.clone(), host: host.to_owned(), target })
    }

    /// With the site's rules for queries applied, as for a whole URL.
    pub(super) fn canonical(self) -> Self {
        Self {
            target: self.site.rules_for(&self.target).canonical(&self.target).into_owned(),
            ..self
        }
    }
}

/// Escapes what no client sends as it is.
fn as_clients_send(url: &str) -> String {
    const UNSENDABLE: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b' ');
    percent_encoding::utf8_percent_encode(url, UNSENDABLE).to_string()
}

pub(super) fn site_named<'a>(settings: &'a Settings, name: &str) -> Result<&'a SiteRef, HttpError> {
    let unknown =
        || HttpError::new(StatusCode::NOT_FOUND, format!("there is no site named {name:?}"));
    settings.sites.named(name).ok_or_else(unknown)
}
