//! Turning an origin's URLs into Shoal's.
//!
//! A link to another host becomes `/_shoal/MAC/SCHEME/HOST/…`. The MAC shows that one of the site's
//! own indexes named that host, so clients cannot use such paths to reach any other.

use std::borrow::Cow;

use http::{HeaderMap, HeaderValue, StatusCode, header};
use percent_encoding::percent_decode_str;

use super::{Site, routing::SiteRef};
use crate::message::{
    error::HttpError,
    url::{LINKED, escape, split_url},
};

/// The first signs, and all are accepted.
#[derive(Clone)]
pub(crate) struct LinkKeys(pub(crate) Vec<[u8; 32]>);

impl LinkKeys {
    /// Checks a linked target, and returns it without its MAC, which is no part of its key.
    pub(crate) fn open(&self, site: &Site, target: &str) -> Result<String, HttpError> {
        let mut parts = target.strip_prefix(LINKED).unwrap_or_default().splitn(4, '/');
        let mut next = || parts.next().unwrap_or_default();
        let mac = u128::from_str_radix(next(), 16);
        let scheme = next();
        let host = next();
        let path = next();
        // pip escapes the colon before a port.
        let host = &*percent_decode_str(host).decode_utf8_lossy();
        let signed = self.0.iter().any(|key| mac == Ok(sign(key, site, scheme, host)));
        if signed && site.links_to(host) {
            Ok(format!("{LINKED}{scheme}/{host}/{path}"))
        } else {
            Err(HttpError::new(StatusCode::FORBIDDEN, "no index of this site links there"))
        }
    }
}

fn sign(key: &[u8; 32], site: &Site, scheme: &str, host: &str) -> u128 {
    let mut mac = [0; 16];
    let message = format!("{}\n{scheme}\n{host}", site.name);
    blake3::Hasher::new_keyed(key).update(message.as_bytes()).finalize_xof().fill(&mut mac);
    u128::from_le_bytes(mac)
}

impl Site {
    fn links_to(&self, host: &str) -> bool {
        self.link_hosts.contains(host)
    }
}

/// The URLs that one client should be given.
pub(crate) struct Links {
    pub(crate) site: SiteRef,
    pub(crate) keys: LinkKeys,
    /// The scheme and the authority by which the client reached Shoal.
    pub(crate) base: String,
}

impl Links {
    /// Points redirects to the origin's own address at Shoal.
    pub(crate) fn relocate(&self, headers: &mut HeaderMap) {
        for name in [header::LOCATION, header::CONTENT_LOCATION] {
            let url = headers.get(&name).and_then(|url| self.own(&escape(url.as_bytes())));
            if let Some(url) = url.and_then(|url| HeaderValue::try_from(url).ok()) {
                headers.insert(name, url);
            }
        }
    }

    /// Shoal's URL for a link in an index, if it should have one.
    pub(crate) fn link(&self, url: &str) -> Option<String> {
        self.own(url).or_else(|| {
            let url = self.absolute(url)?;
            let (scheme, host, path) = split_url(&url)?;
            let mac = sign(self.keys.0.first()?, &self.site, scheme, host);
            let base = &self.base;
            let prefix = self.site.mount();
            (self.site.links_to(host))
                .then(|| format!("{base}{prefix}{LINKED}{mac:032x}/{scheme}/{host}{path}"))
        })
    }

    /// The client would resolve a link that starts with a slash against Shoal, not the origin.
    fn absolute<'a>(&self, url: &'a str) -> Option<Cow<'a, str>> {
        if !url.starts_with('/') {
            return Some(url.into());
        }
        let origin = self.site.origin_urls.uri("/")?;
        let scheme = origin.scheme()?;
        let host = origin.authority()?;
        Some(if url.starts_with("//") {
            format!("{scheme}:{url}").into()
        } else {
            format!("{scheme}://{host}{url}").into()
        })
    }

    fn own(&self, url: &str) -> Option<String> {
        let origin_urls = &self.site.origin_urls;
        let prefix = self.site.mount();
        match split_url(url) {
            Some((_, host, path)) => {
                let target = origin_urls.target_of(host, path)?;
                // A bare origin is often a base to which the client appends a path.
                let bare = target == "/" && !path.ends_with('/');
                Some(format!("{}{prefix}{}", self.base, if bare { "" } else { &target }))
            }
            None if url.starts_with('/') && !url.starts_with("//") => {
                Some(format!("{prefix}{}", origin_urls.target_of_path(url)?))
            }
            None => None,
        }
    }
}
