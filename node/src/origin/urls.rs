//! The URLs of a site's origins, and how they map to and from its request targets.

use std::{borrow::Cow, fmt};

use anyhow::{Context, Result, ensure};
use http::{
    Uri,
    uri::{Authority, Scheme},
};

use crate::message::url::below;

pub(crate) struct OriginUrls {
    /// In failover order, and never empty.
    urls: Vec<OriginUrl>,
    /// The one URL is that of a bucket, or of a folder in one.
    pub(crate) is_bucket: bool,
}

#[derive(Clone)]
pub(super) struct OriginUrl {
    scheme: Scheme,
    authority: Authority,
    /// Empty, or a path without its last slash.
    base: String,
}

impl OriginUrls {
    pub(crate) fn parse(urls: &[String]) -> Result<Self> {
        ensure!(!urls.is_empty(), "it has no origin; set `origins`, or give --origin URL");
        let urls = urls.iter().map(|url| OriginUrl::parse(url)).collect::<Result<_>>()?;
        Ok(Self { urls, is_bucket: false })
    }

    pub(super) fn of_bucket(url: &str) -> Result<Self> {
        Ok(Self { urls: vec![OriginUrl::parse(url)?], is_bucket: true })
    }

    pub(super) fn iter(&self) -> impl Iterator<Item = &OriginUrl> {
        self.urls.iter()
    }

    /// Whether one of them has a path, out of which a request must not climb.
    pub(crate) fn has_base(&self) -> bool {
        self.iter().any(|url| !url.base.is_empty())
    }

    /// The target that stands for a URL of one of the origins.
    pub(crate) fn target_of<'a>(&self, authority: &str, path: &'a str) -> Option<Cow<'a, str>> {
        self.iter().filter(|url| url.is_at(authority)).find_map(|url| below(&url.base, path))
    }

    /// The same for a reference that names no host.
    pub(crate) fn target_of_path<'a>(&self, path: &'a str) -> Option<Cow<'a, str>> {
        self.iter().find_map(|url| below(&url.base, path))
    }

    /// The URL of `target` at the first origin.
    pub(crate) fn uri(&self, target: &str) -> Option<Uri> {
        self.urls.first()?.uri(target)
    }
}

impl OriginUrl {
    fn parse(url: &str) -> Result<Self> {
        ensure!(
            !url.split('/').nth(2).unwrap_or(url).contains('@'),
            "an origin's URL must not hold credentials; put them in credentials_file"
        );
        let wrong = || format!("the origin {url:?} is not a URL such as https://example.org");
        let uri: Uri = url.trim().parse().ok().with_context(wrong)?;
        let scheme = uri.scheme().filter(|&s| *s == Scheme::HTTP || *s == Scheme::HTTPS);
        let authority = uri.authority().filter(|authority| {
            let has_port = authority.as_str().len() > authority.host().len();
            !authority.host().is_empty() && (!has_port || authority.port().is_some())
        });
        ensure!(uri.query().is_none(), "the origin {url:?} must not have a query");
        Ok(Self {
            scheme: scheme.with_context(wrong)?.clone(),
            authority: authority.with_context(wrong)?.clone(),
            base: uri.path().trim_end_matches('/').to_owned(),
        })
    }

    pub(super) fn uri(&self, target: &str) -> Option<Uri> {
        let uri = Uri::builder().scheme(self.scheme.clone()).authority(self.authority.clone());
        uri.path_and_query([&self.base, target].concat()).build().ok()
    }

    pub(super) fn has_tls(&self) -> bool {
        self.scheme == Scheme::HTTPS
    }

    pub(super) fn is_at(&self, authority: &str) -> bool {
        let default_port = if self.has_tls() { ":443" } else { ":80" };
        let own = self.authority.as_str().trim_end_matches(default_port);
        own.eq_ignore_ascii_case(authority.trim_end_matches(default_port))
    }
}

impl fmt::Display for OriginUrl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}://{}{}", self.scheme, self.authority, self.base)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_of_any_origin_maps_back_to_its_target() {
        let urls = OriginUrls::parse(&["https://a/debian/".into(), "http://b:81".into()]).unwrap();
        assert_eq!(urls.uri("/pool").unwrap(), "https://a/debian/pool");
        for (authority, path, target) in [
            ("a", "/debian/pool", Some("/pool")),
            ("A:443", "/debian/pool", Some("/pool")),
            ("a", "/ubuntu/pool", None),
            ("b:81", "/pool", Some("/pool")),
            ("b", "/pool", None),
        ] {
            assert_eq!(urls.target_of(authority, path).as_deref(), target, "{authority}{path}");
        }
    }
}
