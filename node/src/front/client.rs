//! Who is at the other end of a connection, and for whom they may speak.

use std::{
    net::{IpAddr, SocketAddr},
    sync::{Arc, OnceLock},
};

use http::{HeaderMap, HeaderName, HeaderValue};
use shoal_policy::cache::fields;

use super::socket::Activity;
use crate::{config::Network, node::Settings};

pub(super) const X_FORWARDED_FOR: HeaderName = HeaderName::from_static("x-forwarded-for");

pub(super) struct Client {
    pub(super) ip: IpAddr,
    pub(super) local: SocketAddr,
    pub(super) is_secure: bool,
    pub(super) activity: Arc<Activity>,
    ip_text: OnceLock<Option<HeaderValue>>,
}

impl Client {
    pub(super) fn new(ip: IpAddr, local: SocketAddr, is_secure: bool) -> Self {
        Self { ip, local, is_secure, activity: Arc::default(), ip_text: OnceLock::new() }
    }

    pub(super) fn is_trusted(&self, settings: &Settings) -> bool {
        Network::any_contains(&settings.config.http.trusted_proxies, self.ip)
    }

    /// The nearest address on the request's way that is not a trusted proxy's.
    pub(super) fn address(&self, settings: &Settings, request: &HeaderMap) -> IpAddr {
        if !self.is_trusted(settings) {
            return self.ip;
        }
        let (trusted, mut nearest) = (&settings.config.http.trusted_proxies, self.ip);
        let mut named: Vec<_> = fields::members(request, &X_FORWARDED_FOR).collect();
        while Network::any_contains(trusted, nearest)
            && let Some(Ok(further)) = named.pop().map(|ip| String::from_utf8_lossy(ip).parse())
        {
            nearest = further;
        }
        nearest
    }

    /// The client's address, after those that it has named if it is a trusted proxy.
    pub(super) fn forwarded_for(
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
