//! Who a client is to the crowd detectors, and whether it can follow a redirect.

use std::net::IpAddr;

use http::{Method, header, request::Parts};
use shoal_policy::crowd::ClientId;
use wildmatch::WildMatch;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{client::Client, context::RequestContext};
use crate::{
    base::config::Network,
    model::{Audience, Redirect},
    site::Settings,
};

impl RequestContext {
    /// The user agent tells some of the clients behind one address apart.
    pub(super) fn client_id(&self, settings: &Settings, client: &Client) -> ClientId {
        let headers = &self.request.headers;
        let address = match client.address(settings, headers) {
            IpAddr::V4(address) => xxh3_64(&address.octets()),
            IpAddr::V6(address) => xxh3_64(&address.octets()),
        };
        let agent = headers.get(header::USER_AGENT).map(|agent| agent.as_bytes());
        ClientId(xxh3_64_with_seed(agent.unwrap_or_default(), address))
    }

    /// Tells the cache who the client is, and whether it may be sent to another node.
    pub(super) fn set_audience(&mut self, settings: &Settings, client: &Client, head: &Parts) {
        if self.request.audience == Audience::Referred {
            return;
        }
        let size =
            settings.config.offload.redirect_above.filter(|_| self.can_follow(settings, client));
        let target = size.and(head.uri.path_and_query());
        self.request.redirect = target.and_then(|target| {
            Redirect::signed(
                settings,
                self.public_url.host.as_bytes(),
                target.as_str(),
                self.public_url.is_secure,
            )
        });
        self.request.audience = Audience::Client {
            id: self.client_id(settings, client),
            redirect_above: size.map(|size| size.0),
        };
    }

    fn can_follow(&self, settings: &Settings, client: &Client) -> bool {
        let request = &self.request;
        let offload = &settings.config.offload;
        let agent = request
            .headers
            .get(header::USER_AGENT)
            .and_then(|agent| agent.to_str().ok())
            .unwrap_or_default();
        let is_exempt =
            offload.no_redirect_agents.iter().any(|pattern| WildMatch::new(pattern).matches(agent))
                || Network::any_contains(
                    &offload.no_redirect_from,
                    client.address(settings, &request.headers),
                );
        // Clients do not take credentials to another host, and a proxy's client would come back to it.
        let is_bound = request.headers.contains_key(header::AUTHORIZATION)
            || request.headers.contains_key(header::COOKIE)
            || self.has_own_login
            || self.public_url.by_proxy;
        request.method == Method::GET
            && request.rules.redirect
            && !self.filters.are_on()
            && !self.was_redirected
            && !is_exempt
            && !is_bound
    }
}
