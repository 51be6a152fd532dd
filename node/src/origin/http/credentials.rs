//! How a node proves itself to an origin: by the site's credentials, or by a token got with them.

use std::{
    path::Path,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail};
use base64::{Engine, prelude::BASE64_STANDARD};
use http::{HeaderMap, HeaderValue, Uri, header};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use quick_cache::sync::Cache;
use serde::Deserialize;
use shoal_policy::cache::fields;

use super::signing::Signer;
use crate::base::config::{Preset, SiteConfig};

pub(in crate::origin) enum Credentials {
    None,
    /// A value of `Authorization`.
    Field(HeaderValue),
    Signature(Box<Signer>),
}

impl Credentials {
    /// Blocks.
    pub(in crate::origin) fn of(site: &SiteConfig) -> Result<Self> {
        let Some(path) = &site.credentials_file else { return Ok(Self::None) };
        read(path, site.preset == Some(Preset::Cargo)).map(Self::Field)
    }

    pub(super) fn field(&self) -> Option<HeaderValue> {
        match self {
            Self::Field(value) => Some(value.clone()),
            Self::None | Self::Signature(_) => None,
        }
    }
}

/// Blocks.
pub(super) fn read_text(path: &Path) -> Result<String> {
    shoal_api::text::read(path, 64 << 10)
        .with_context(|| format!("cannot read the credentials in {}", path.display()))
}

fn read(path: &Path, takes_bare_token: bool) -> Result<HeaderValue> {
    let shown = path.display();
    let value = match read_text(path)?.trim() {
        line if line.contains('\n') || line.is_empty() => None,
        line if line.starts_with("Bearer ") || line.starts_with("Basic ") => secret(line),
        line if line.contains(':') => secret(&format!("Basic {}", BASE64_STANDARD.encode(line))),
        line if takes_bare_token => secret(line),
        _ => None,
    };
    let Some(value) = value else {
        bail!("{shown} must be one line: user:password, or Bearer TOKEN")
    };
    Ok(value)
}

fn secret(value: &str) -> Option<HeaderValue> {
    let mut value = HeaderValue::from_str(value).ok()?;
    value.set_sensitive(true);
    Some(value)
}

/// The bearer tokens of an OCI registry, by repository.
pub(super) struct Tokens(Cache<String, (HeaderValue, Instant)>);

#[derive(Deserialize)]
struct Grant {
    token: Option<String>,
    access_token: Option<String>,
    expires_in: Option<u64>,
}

impl Tokens {
    pub(super) fn new() -> Self {
        Self(Cache::new(1024))
    }

    pub(super) fn get(&self, path: &str) -> Option<HeaderValue> {
        let (token, until) = self.0.get(repository(path))?;
        (Instant::now() < until).then_some(token)
    }

    /// Keeps the token in a token server's answer.
    pub(super) fn accept(&self, path: &str, answer: &[u8]) -> Option<HeaderValue> {
        let grant: Grant = serde_json::from_slice(answer).ok()?;
        let token = secret(&format!("Bearer {}", grant.token.or(grant.access_token)?))?;
        let lasts = Duration::from_secs(grant.expires_in.unwrap_or(60).min(86_400) * 9 / 10);
        self.0.insert(repository(path).to_owned(), (token.clone(), Instant::now() + lasts));
        Some(token)
    }
}

fn repository(path: &str) -> &str {
    let parts = ["/blobs/", "/manifests/", "/referrers/", "/tags/"];
    let end = parts.iter().filter_map(|part| path.rfind(part)).max();
    &path[..end.unwrap_or(path.len())]
}

/// Where to ask for the token that a 401 from `origin` demands.
pub(super) fn token_url(origin: &Uri, challenge: &HeaderMap) -> Option<Uri> {
    let parameters = fields::members(challenge, &header::WWW_AUTHENTICATE).filter_map(|member| {
        let (name, value) = str::from_utf8(member).ok()?.split_once('=')?;
        Some((name.to_ascii_lowercase(), value.trim_matches('"')))
    });
    let parameters: Vec<_> = parameters.collect();
    let find = |wanted: &str| {
        let is_wanted = |name: &str| name.trim_start_matches("bearer ").trim() == wanted;
        parameters.iter().find(|(name, _)| is_wanted(name)).map(|(_, value)| *value)
    };
    parameters.iter().find(|(name, _)| name.starts_with("bearer "))?;
    let mut url = find("realm")?.to_owned();
    for name in ["service", "scope"] {
        if let Some(value) = find(name) {
            let joint = if url.contains('?') { '&' } else { '?' };
            url = format!("{url}{joint}{name}={}", utf8_percent_encode(value, NON_ALPHANUMERIC));
        }
    }
    // The site's credentials go there, so not in the clear unless the origin itself is plain.
    let is_safe = |url: &Uri| url.scheme_str() == Some("https") || url.scheme() == origin.scheme();
    url.parse().ok().filter(is_safe)
}
