//! Turning an origin's URLs into Shoal's.
//!
//! A link to another host becomes `/_shoal/MAC/SCHEME/HOST/…`. The MAC shows that one of the site's
//! own indexes named that host, so clients cannot use such paths to reach any other.

use std::{borrow::Cow, sync::Arc};

use http::{HeaderMap, HeaderValue, StatusCode, Uri, header};
use percent_encoding::percent_decode_str;

use super::{
    Site,
    issued_links::{IssuedLink, IssuedLinks},
    routing::SiteRef,
};
use crate::message::{
    error::HttpError,
    url::{LINKED, escape, resolve, split_url},
};

#[derive(Clone)]
pub(crate) struct LinkKeys {
    /// The first signs, and all are accepted.
    pub(crate) keys: Vec<[u8; 32]>,
    pub(crate) issued: Arc<IssuedLinks>,
}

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
        if mac.is_ok_and(|mac| self.accepts(mac, site, scheme, host)) && site.links_to(host) {
            Ok(format!("{LINKED}{scheme}/{host}/{path}"))
        } else {
            Err(HttpError::new(StatusCode::FORBIDDEN, "no index of this site links there"))
        }
    }

    /// A link that is in use is remembered too, since an earlier release may have issued it.
    fn accepts(&self, mac: u128, site: &Site, scheme: &str, host: &str) -> bool {
        let link = issued_link(mac, site, scheme, host);
        if self.keys.iter().any(|key| mac == sign(key, site, scheme, host)) {
            self.issued.add(link);
            return true;
        }
        self.issued.contains(&link)
    }

    fn issue(&self, site: &Site, scheme: &str, host: &str) -> Option<u128> {
        let mac = sign(self.keys.first()?, site, scheme, host);
        self.issued.add(issued_link(mac, site, scheme, host));
        Some(mac)
    }
}

fn issued_link(mac: u128, site: &Site, scheme: &str, host: &str) -> IssuedLink {
    IssuedLink {
        site: site.name.clone(),
        scheme: scheme.to_owned(),
        host: host.to_owned(),
        digest: blake3::hash(&mac.to_le_bytes()).to_hex().to_string(),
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

/// Where an index lies at its origin, for the links that are relative to it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(crate) struct PageUrl {
    pub(crate) url: Uri,
    /// A redirect has led there, so the client takes it to lie elsewhere.
    pub(crate) has_moved: bool,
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

    /// Points the `Link` to the next page of a listing at Shoal.
    pub(crate) fn relocate_pages(&self, headers: &mut HeaderMap) {
        let relocated = |line: &HeaderValue| {
            let mut parts = line.to_str().ok()?.split('<');
            let mut text = parts.next()?.to_owned();
            for part in parts {
                let (url, rest) = part.split_once('>')?;
                text += &format!("<{}>{rest}", self.own(url).as_deref().unwrap_or(url));
            }
            HeaderValue::try_from(text).ok()
        };
        if let header::Entry::Occupied(mut lines) = headers.entry(header::LINK) {
            for line in lines.iter_mut() {
                *line = relocated(line).unwrap_or_else(|| line.clone());
            }
        }
    }

    /// What a link in the index at `page` becomes, if it must change.
    pub(crate) fn link(&self, link: &str, page: &PageUrl) -> Option<String> {
        let has_scheme = link.split(['/', '?', '#']).next()?.contains(':');
        if has_scheme || (link.starts_with('/') && !page.has_moved) {
            return self.through_shoal(link);
        }
        let (reference, fragment) = link.split_at(link.find('#').unwrap_or(link.len()));
        if reference.is_empty() || !(page.has_moved || reference.starts_with("../")) {
            return None;
        }
        let url = format!("{}{fragment}", resolve(&page.url, &escape(reference.as_bytes()))?);
        // The client resolves it rightly itself, unless it climbs out of the origin's path.
        if !page.has_moved && self.own(&url).is_some() {
            return None;
        }
        self.through_shoal(&url).or(page.has_moved.then_some(url))
    }

    fn through_shoal(&self, url: &str) -> Option<String> {
        self.own(url).or_else(|| {
            let url = self.absolute(url)?;
            let (scheme, host, path) =
                split_url(&url).filter(|(_, host, _)| self.site.links_to(host))?;
            let mac = self.keys.issue(&self.site, scheme, host)?;
            let base = &self.base;
            let prefix = self.site.mount();
            Some(format!("{base}{prefix}{LINKED}{mac:032x}/{scheme}/{host}{path}"))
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
