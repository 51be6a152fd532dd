//! Who a client is to the crowd detectors, and whether it can follow a redirect.

use std::net::IpAddr;

use http::{Method, header, request::Parts};
use shoal_policy::crowd::ClientId;
use wildmatch::WildMatch;
use xxhash_rust::xxh3::{xxh3_64, xxh3_64_with_seed};

use super::{client::Client, visit::RequestContext};
use crate::{
    config::Network,
    crowd::{Audience, Redirect},
    node::Settings,
};

impl RequestContext {
    /// The user agent tells some of the clients behind one address apart.
    pub(super) fn client_id(&self, settings: &Settings, client: &Client) -> ClientId {
        let headers = &self.ask.headers;
        let address = match client.address(settings, headers) {
            IpAddr::V4(address) => xxh3_64(&address.octets()),
            IpAddr::V6(address) => xxh3_64(&address.octets()),
        };
        let agent = headers.get(header::USER_AGENT).map(|agent| agent.as_bytes());
        ClientId(xxh3_64_with_seed(agent.unwrap_or_default(), address))
    }

    pub(super) fn introduce(&mut self, settings: &Settings, client: &Client, head: &Parts) {
        if self.ask.audience == Audience::Referred {
            return;
        }
        let size =
            settings.config.offload.redirect_above.filter(|_| self.can_follow(settings, client));
        let target = size.and(head.uri.path_and_query());
        self.ask.redirect = target.and_then(|target| {
            Redirect::new(
                settings,
                self.approach.host.as_bytes(),
                target.as_str(),
                self.approach.scheme == "https",
            )
        });
        self.ask.audience = Audience::Client {
            id: self.client_id(settings, client),
            redirect_above: size.map(|size| size.0),
        };
    }

    fn can_follow(&self, settings: &Settings, client: &Client) -> bool {
        let (ask, offload) = (&self.ask, &settings.config.offload);
        let agent = ask
            .headers
            .get(header::USER_AGENT)
            .and_then(|agent| agent.to_str().ok())
            .unwrap_or_default();
        let is_exempt =
            offload.no_redirect_agents.iter().any(|it| WildMatch::new(it).matches(agent))
                || Network::any_contains(
                    &offload.no_redirect_from,
                    client.address(settings, &ask.headers),
                );
        // Clients do not take credentials to another host, and a proxy's client would come back to it.
        let is_bound = ask.headers.contains_key(header::AUTHORIZATION)
            || ask.headers.contains_key(header::COOKIE)
            || self.approach.by_proxy;
        ask.method == Method::GET
            && ask.terms.redirect
            && ask.terms.rewrite_links.is_none()
            && !self.was_redirected
            && !is_exempt
            && !is_bound
    }
}
