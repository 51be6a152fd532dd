//! Egress proxies: which one a URL goes through, and opening a tunnel with `CONNECT`.
//!
//! A proxy's URL may hold a password, so no error repeats it.

use std::io;

use anyhow::{Context, Result, bail, ensure};
use http::{HeaderMap, HeaderValue, StatusCode, Uri};
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use crate::{
    base::config::SiteConfig,
    origin::error::{ConnectStage, NetworkCause, OriginError},
};

const MAX_HEAD: usize = 16 << 10;

pub(super) struct Proxies(Matcher);

impl Proxies {
    pub(super) fn new(site: &SiteConfig) -> Result<Self> {
        Self::within(site, |name| std::env::var(name).ok())
    }

    fn within(site: &SiteConfig, env: impl Fn(&str) -> Option<String>) -> Result<Self> {
        let mut exempt = site.no_proxy.as_deref().unwrap_or_default().to_vec();
        let mut matcher = Matcher::builder();
        match site.proxy.as_deref().map(str::trim) {
            None | Some("") => {}
            Some("env") => {
                let variable = |name: &str| {
                    let spellings = [name.to_owned(), name.to_ascii_uppercase()];
                    let mut values = spellings.into_iter().filter_map(|name| env(&name));
                    values.find(|value| !value.trim().is_empty())
                };
                let proxy = |name: &str| -> Result<String> {
                    let Some(url) = variable(name) else { return Ok(String::new()) };
                    checked(url.trim()).with_context(|| format!("the variable {name}"))
                };
                matcher = matcher.http(proxy("http_proxy")?).https(proxy("https_proxy")?);
                exempt.extend(variable("no_proxy"));
            }
            Some(url) => {
                ensure!(
                    url.contains(':'),
                    "proxy must be `env`, or a URL such as http://proxy:3128"
                );
                matcher = matcher.all(checked(url).context("proxy")?);
            }
        }
        let exempt = exempt.join(",");
        let mut exempt: Vec<_> = exempt.split(',').map(str::trim).collect();
        // The matcher knows `.example.org` for subdomains, and takes `*` for names only.
        exempt.iter_mut().for_each(|host| *host = host.strip_prefix("*.").unwrap_or(host));
        if exempt.contains(&"*") {
            return Ok(Self(Matcher::builder().build()));
        }
        Ok(Self(matcher.no(exempt.join(",")).build()))
    }

    pub(super) fn for_url(&self, uri: &Uri) -> Option<Intercept> {
        self.0.intercept(uri)
    }
}

/// The matcher would ignore a URL that it cannot use, and requests would then go around the proxy.
fn checked(url: &str) -> Result<String> {
    let url = if url.contains("://") { url.to_owned() } else { format!("http://{url}") };
    let parsed = url.parse::<Uri>().ok().filter(|uri| {
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        let address = authority.split_once('@').map_or(authority, |(_, address)| address);
        let host = uri.host().unwrap_or_default();
        let has_valid_port = address == host || uri.port().is_some();
        !host.is_empty() && !address.contains('@') && has_valid_port && uri.path() == "/"
    });
    let Some(uri) = parsed else {
        bail!(
            "it is not a URL such as http://user:password@proxy:3128; \
             percent-encode any @, / or # in the login"
        );
    };
    ensure!(uri.scheme_str() == Some("http"), "only a proxy with an http:// URL can be used");
    Ok(url)
}

/// Asks the proxy at the other end of `io` to connect it to `to`, which is `HOST:PORT`.
pub(super) async fn open_tunnel(
    io: &mut (impl AsyncRead + AsyncWrite + Unpin),
    to: &str,
    login: Option<&HeaderValue>,
) -> io::Result<()> {
    let mut request = format!("CONNECT {to} HTTP/1.1\r\nHost: {to}\r\n").into_bytes();
    if let Some(login) = login {
        request.extend([b"Proxy-Authorization: ", login.as_bytes(), b"\r\n"].concat());
    }
    request.extend(b"\r\n");
    io.write_all(&request).await?;

    // The client speaks first in a tunnel, so nothing follows the head of a success.
    let mut head = Vec::with_capacity(1024);
    while head.len() < MAX_HEAD && io.read_buf(&mut head).await? > 0 {
        let mut fields = [httparse::EMPTY_HEADER; 64];
        let mut response = httparse::Response::new(&mut fields);
        if response.parse(&head).map_err(io::Error::other)?.is_complete() {
            let status = response.code.and_then(|code| StatusCode::from_u16(code).ok());
            return match status.ok_or(io::ErrorKind::InvalidData)? {
                status if status.is_success() => Ok(()),
                status => Err(io::Error::other(format!("it answered {status} to CONNECT"))),
            };
        }
    }
    Err(io::Error::other("it gave no complete answer to CONNECT"))
}

/// The failure behind a response to a forwarded request, if the proxy has made it and not the origin.
///
/// A client has no part in this proxy, and must not be asked to log in to it.
pub(super) fn own_error(status: StatusCode, headers: &HeaderMap) -> Option<OriginError> {
    let has = |name: &str, text: &str| {
        let mut values = headers.get_all(name).into_iter().filter_map(|value| value.to_str().ok());
        values.any(|value| value.contains(text))
    };
    // Nothing in HTTP tells the two apart, but Squid and tinyproxy sign their own pages.
    let is_signed = has("x-squid-error", "") || (has("server", "tinyproxy") && !has("via", ""));
    let cause = |text| NetworkCause { text, is_timeout: status == StatusCode::GATEWAY_TIMEOUT };
    match status.as_u16() {
        401 if !is_signed => None,
        401 | 407 => {
            Some(OriginError::Connect(ConnectStage::Proxy, cause(format!("it answered {status}"))))
        }
        400.. if is_signed => {
            Some(OriginError::Closed(cause(format!("the proxy answered {status}"))))
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn proxies(site: &str, env: &[(&str, &str)]) -> Result<Proxies> {
        let find =
            |name: &str| env.iter().find(|(key, _)| *key == name).map(|(_, v)| v.to_string());
        Proxies::within(&toml::from_str(site)?, find)
    }

    #[test]
    fn the_environment_counts_only_if_the_site_says_so() {
        let env = [
            ("http_proxy", "lower:1"),
            ("HTTP_PROXY", "upper:1"),
            ("HTTPS_PROXY", "http://secure:2/"),
            ("no_proxy", "inside.example, 10.0.0.0/8"),
        ];
        for (site, url, proxy) in [
            ("", "http://a/", None),
            ("proxy = 'env'", "http://a/", Some("lower")),
            ("proxy = 'env'", "https://a/", Some("secure")),
            ("proxy = 'env'", "https://deep.inside.example/", None),
            ("proxy = 'env'", "http://10.1.2.3/", None),
            ("proxy = 'env'\nno_proxy = 'a'", "http://a/", None),
            ("proxy = 'http://own:3'", "https://inside.example/", Some("own")),
            ("proxy = 'http://own:3'\nno_proxy = '*.b'", "https://a.b/", None),
            ("proxy = 'http://own:3'\nno_proxy = '*'", "https://10.1.2.3/", None),
        ] {
            let chosen = proxies(site, &env).unwrap().for_url(&url.parse().unwrap());
            assert_eq!(
                chosen.as_ref().and_then(|chosen| chosen.uri().host()),
                proxy,
                "{site} {url}"
            );
        }
    }

    #[test]
    fn an_unusable_url_is_refused_without_being_repeated() {
        for url in [
            "socks5://u:hunter2@p:1",
            "https://u:hunter2@p",
            "http://u:hunter2@x@p",
            "http://u:hunter2/@p",
            "http://u:hunter2@p:port",
            "hunter2",
        ] {
            let error = proxies(&format!("proxy = '{url}'"), &[]).err().expect(url);
            assert!(!format!("{error:#}").contains("hunter2"), "{error:#}");
        }
    }
}
