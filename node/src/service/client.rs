//! Who is at the other end of a connection, and for whom they may speak.

use std::{
    net::{IpAddr, SocketAddr},
    sync::OnceLock,
};

use http::{HeaderMap, HeaderName, HeaderValue};

use super::access::LastReader;
use crate::{base::config::Network, site::Settings};

pub(super) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");
pub(super) const X_FORWARDED_PROTO: HeaderName = HeaderName::from_static("x-forwarded-proto");

pub(crate) struct Client {
    pub(crate) ip: IpAddr,
    pub(crate) local: SocketAddr,
    pub(crate) is_secure: bool,
    pub(super) last_reader: LastReader,
    ip_text: OnceLock<Option<HeaderValue>>,
}

impl Client {
    pub(crate) fn new(ip: IpAddr, local: SocketAddr, is_secure: bool) -> Self {
        Self { ip, local, is_secure, last_reader: LastReader::default(), ip_text: OnceLock::new() }
    }

    pub(crate) fn is_trusted(&self, settings: &Settings) -> bool {
        Network::any_contains(&settings.config.http.trusted_proxies, self.ip)
    }

    /// A trusted proxy's word counts before that of the connection.
    pub(super) fn used_tls(&self, settings: &Settings, request: &HeaderMap) -> bool {
        let reported = self.is_trusted(settings).then(|| request.get(X_FORWARDED_PROTO)).flatten();
        reported.map_or(self.is_secure, |scheme| scheme == "https")
    }

    /// The nearest address on the request's way that is not a trusted proxy's.
    pub(crate) fn address(&self, settings: &Settings, request: &HeaderMap) -> IpAddr {
        if !self.is_trusted(settings) {
            return self.ip;
        }
        let trusted = &settings.config.http.trusted_proxies;
        let mut nearest = self.ip;
        // Not as a list with quoted strings: a quote from the client would hide what proxies append.
        let lines = request.get_all(X_FORWARDED_FOR).into_iter();
        let named = lines.flat_map(|line| line.as_bytes().split(|&byte| byte == b','));
        let mut named: Vec<_> = named.map(<[u8]>::trim_ascii).filter(|it| !it.is_empty()).collect();
        while Network::any_contains(trusted, nearest)
            && let Some(Some(further)) = named.pop().map(forwarded_address)
        {
            nearest = further;
        }
        nearest
    }

    /// The client's address, after those that it has named if it is a trusted proxy.
    pub(crate) fn forwarded_for(
        &self,
        settings: &Settings,
        request: &HeaderMap,
    ) -> Option<HeaderValue> {
        let own = self.ip_text.get_or_init(|| self.ip.to_string().try_into().ok()).as_ref()?;
        if !self.is_trusted(settings) {
            return Some(own.clone());
        }
        let all = request.get_all(X_FORWARDED_FOR).into_iter().chain([own]);
        let all: Vec<_> = all.map(HeaderValue::as_bytes).collect();
        HeaderValue::from_bytes(&all.join(&b", "[..])).ok()
    }
}

/// Some proxies add the port.
fn forwarded_address(member: &[u8]) -> Option<IpAddr> {
    let text = str::from_utf8(member).ok()?;
    let address = text.parse().or_else(|_| text.parse().map(|at: SocketAddr| at.ip()));
    address.ok().map(|address| address.to_canonical())
}
