//! How a client addressed Shoal.

use http::HeaderValue;

use crate::site::{Links, Settings, SiteRef};

#[derive(Clone)]
pub(super) struct PublicUrl {
    /// The client used TLS, if need be as a trusted proxy reports it.
    pub(super) is_secure: bool,
    pub(super) host: HeaderValue,
    /// The client takes Shoal for a proxy, and wants the origin's own URLs.
    pub(super) by_proxy: bool,
}

impl PublicUrl {
    pub(super) fn scheme(&self) -> &'static str {
        if self.is_secure { "https" } else { "http" }
    }

    pub(super) fn host(&self) -> &str {
        self.host.to_str().unwrap_or_default()
    }

    /// The URLs that this client should be given in place of the site's origin's.
    pub(super) fn links(&self, site: &SiteRef, settings: &Settings) -> Links {
        let base = format!("{}://{}", self.scheme(), self.host());
        Links { site: site.clone(), keys: settings.link_keys.clone(), base }
    }
}
