//! Making a connection: the name, TCP, a proxy's tunnel and TLS, all within `connect_timeout`.

use std::{
    io,
    net::IpAddr,
    time::{Duration, Instant},
};

use anyhow::Result;
use http::{HeaderValue, Uri, uri::Scheme};
use tokio::{io::BufReader, time::timeout_at};

use super::{
    proxy::{self, Proxies},
    resolver::{self, Addresses},
    tcp,
    tls::Tls,
};
use crate::{
    base::{config::SiteConfig, tcp::ByteStream},
    origin::error::{ConnectStage, NetworkCause, OriginError},
};

/// A proxy resolves the origin's name only when it opens a tunnel, so a tunnel must not last.
const TUNNEL_LIFETIME: Duration = Duration::from_secs(60);

/// rustls reads a record or less at a time, which would take a system call apiece.
const TLS_READ: usize = 128 << 10;

pub(super) struct Connector {
    proxies: Proxies,
    tls: Tls,
    timeout: Duration,
    offers_http2: bool,
}

/// How a URL is reached. Requests with the same route can share connections.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Route {
    origin: Endpoint,
    is_secure: bool,
    pub(super) may_use_http2: bool,
    proxy: Option<ProxyHop>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct ProxyHop {
    endpoint: Endpoint,
    login: Option<HeaderValue>,
    /// If not, the proxy is sent each request with its whole URL.
    is_tunnel: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
struct Endpoint {
    /// As in a URL, so an IPv6 address has its brackets.
    host: String,
    port: u16,
}

pub(super) struct Connected {
    pub(super) io: Box<dyn ByteStream>,
    pub(super) is_http2: bool,
    pub(super) link: Link,
}

/// Where a connection leads.
#[derive(Clone, Copy, Debug)]
pub(super) struct Link {
    peer: IpAddr,
    expires: Option<Instant>,
}

/// The time by which all the stages of one connection must be over.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    at: Instant,
    timeout: Duration,
}

impl Connector {
    /// Reads the files that the site names. Blocks.
    pub(super) fn new(site: &SiteConfig) -> Result<Self> {
        Ok(Self {
            proxies: Proxies::new(site)?,
            tls: Tls::new(site.ca_file.as_deref())?,
            timeout: site.connect_timeout.0,
            offers_http2: site.http2 != Some(false),
        })
    }

    /// A request that `upgrades` needs HTTP/1.1, from end to end.
    pub(super) fn route(
        &self,
        uri: &Uri,
        upgrades: bool,
        suits_http2: bool,
    ) -> Result<Route, OriginError> {
        let is_secure = uri.scheme() == Some(&Scheme::HTTPS);
        let proxy = self.proxies.for_url(uri).map(|proxy| {
            Ok(ProxyHop {
                endpoint: Endpoint::of(proxy.uri())?,
                login: proxy.basic_auth().cloned(),
                is_tunnel: is_secure || upgrades,
            })
        });
        Ok(Route {
            origin: Endpoint::of(uri)?,
            is_secure,
            may_use_http2: is_secure && self.offers_http2 && suits_http2 && !upgrades,
            proxy: proxy.transpose()?,
        })
    }

    pub(super) fn deadline(&self) -> Deadline {
        Deadline { at: Instant::now() + self.timeout, timeout: self.timeout }
    }

    /// `addresses` are those of the route's first hop.
    pub(super) async fn connect(
        &self,
        route: &Route,
        addresses: &[IpAddr],
        offers_http2: bool,
        deadline: Deadline,
    ) -> Result<Connected, OriginError> {
        let first_hop = route.first_hop();
        let stage = if route.proxy.is_some() { ConnectStage::Proxy } else { ConnectStage::Tcp };
        let connected = deadline.run(stage, tcp::connect(addresses, first_hop.port)).await;
        let (mut stream, peer) = connected.inspect_err(|_| resolver::doubt(first_hop.name()))?;

        let mut link = Link { peer, expires: None };
        if let Some(proxy) = route.proxy.as_ref().filter(|proxy| proxy.is_tunnel) {
            let Endpoint { host, port } = &route.origin;
            let to = format!("{host}:{port}");
            let opening = proxy::open_tunnel(&mut stream, &to, proxy.login.as_ref());
            deadline.run(ConnectStage::Proxy, opening).await?;
            link.expires = Some(Instant::now() + TUNNEL_LIFETIME);
        }
        if !route.is_secure {
            return Ok(Connected { io: Box::new(stream), is_http2: false, link });
        }
        let handshake = self.tls.handshake(
            BufReader::with_capacity(TLS_READ, stream),
            route.origin.name(),
            offers_http2,
        );
        let stream = deadline.run(ConnectStage::Tls, handshake).await?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
        Ok(Connected { io: Box::new(stream), is_http2, link })
    }
}

impl Route {
    /// The addresses of the proxy if there is one, and else those of the origin.
    pub(super) async fn resolve(&self, deadline: Deadline) -> Result<Addresses, OriginError> {
        let stage = if self.proxy.is_some() { ConnectStage::Proxy } else { ConnectStage::Dns };
        deadline.run(stage, resolver::resolve(self.first_hop().name())).await
    }

    /// Whether a proxy reads the requests, and answers in the origin's place if it must.
    pub(super) fn is_forwarded(&self) -> bool {
        self.proxy.as_ref().is_some_and(|proxy| !proxy.is_tunnel)
    }

    /// The `Proxy-Authorization` for each request. It never goes into a tunnel.
    pub(super) fn proxy_login(&self) -> Option<&HeaderValue> {
        self.proxy.as_ref().filter(|proxy| !proxy.is_tunnel)?.login.as_ref()
    }

    fn first_hop(&self) -> &Endpoint {
        self.proxy.as_ref().map_or(&self.origin, |proxy| &proxy.endpoint)
    }
}

impl Endpoint {
    fn of(uri: &Uri) -> Result<Self, OriginError> {
        let host = uri.host().ok_or(OriginError::BadUrl)?.to_ascii_lowercase();
        Ok(Self { host, port: uri.port_u16().unwrap_or(default_port(uri)) })
    }

    fn name(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

impl Link {
    /// Whether it still leads to where the name now does.
    pub(super) fn is_current(&self, addresses: &[IpAddr], now: Instant) -> bool {
        addresses.contains(&self.peer) && self.expires.is_none_or(|expires| now < expires)
    }
}

impl Deadline {
    pub(super) async fn run<T>(
        self,
        stage: ConnectStage,
        work: impl Future<Output = io::Result<T>>,
    ) -> Result<T, OriginError> {
        let cause = match timeout_at(self.at.into(), work).await {
            Ok(Ok(done)) => return Ok(done),
            Ok(Err(error)) => NetworkCause::of(&error),
            Err(_) => NetworkCause {
                text: format!("no answer within the connect_timeout of {:?}", self.timeout),
                is_timeout: true,
            },
        };
        Err(OriginError::Connect(stage, cause))
    }
}

/// The host and port of a URL as `Host` has them: with no login, and no default port.
pub(super) fn host_field(uri: &Uri) -> Option<HeaderValue> {
    let host = uri.host()?;
    match uri.port_u16().filter(|&port| port != default_port(uri)) {
        Some(port) => format!("{host}:{port}").try_into().ok(),
        None => host.try_into().ok(),
    }
}

fn default_port(uri: &Uri) -> u16 {
    if uri.scheme() == Some(&Scheme::HTTPS) { 443 } else { 80 }
}
