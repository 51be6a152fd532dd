//! The addresses by which peers and clients are told to reach a node that listens on a wildcard.

use std::{
    net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket},
    time::Duration,
};

use anyhow::{Context, Result};
use tracing::info;

use super::Cluster;
use crate::base::{blocking::blocking, config::Config};

const CHECK_INTERVAL: Duration = Duration::from_secs(2);

/// The address at which peers reach a node that listens on `bound`. Blocks.
pub(crate) fn advertised_address(config: &Config, bound: SocketAddr) -> Result<SocketAddr> {
    if let Some(address) = config.advertise {
        return Ok(address.0);
    } else if !bound.ip().is_unspecified() {
        return Ok(bound);
    }
    // Connecting a UDP socket sends nothing, but makes the kernel choose a route.
    let route_to = |peer: SocketAddr| -> Option<IpAddr> {
        let socket = UdpSocket::bind((bound.ip(), 0)).ok()?;
        socket.connect(peer).ok()?;
        socket.local_addr().ok().map(|at| at.ip().to_canonical())
    };
    let seeds: Vec<_> =
        config.seeds.iter().flat_map(|seed| seed.0.to_socket_addrs()).flatten().collect();
    let ip = choose(&seeds, bound.port(), route_to).with_context(|| {
        format!("cannot tell at which address peers reach {bound}; give it with --advertise")
    })?;
    Ok(SocketAddr::new(ip, bound.port()))
}

pub(super) fn public_url(config: &Config, advertised: SocketAddr, mut http: SocketAddr) -> String {
    if http.ip().is_unspecified() {
        http.set_ip(advertised.ip());
    }
    match &config.public_url {
        Some(url) => url.trim_end_matches('/').to_owned(),
        None => format!("http://{http}"),
    }
}

impl Cluster {
    /// Chooses the advertised address again and again, until a peer has answered and proved it right.
    ///
    /// The choice at the start may rest on names that did not resolve yet.
    pub(crate) async fn correct_address_while_alone(
        &'static self,
        bound: SocketAddr,
        http: SocketAddr,
    ) {
        if !bound.ip().is_unspecified() || self.settings.load().config.advertise.is_some() {
            return;
        }
        loop {
            tokio::time::sleep(CHECK_INTERVAL).await;
            let view = self.membership.view();
            if view.live_peers().next().is_some() {
                return;
            }
            let chosen =
                blocking(move || advertised_address(&self.settings.load_full().config, bound))
                    .await;
            if let Ok(addr) = chosen
                && addr != view.me.addr
            {
                info!(peer = %addr, "the route to the seeds has changed; advertising another address");
                let url = public_url(&self.settings.load().config, addr, http);
                self.membership.move_to(addr).await;
                self.membership.edit(move |me| me.url = url).await;
            }
        }
    }
}

/// The local address on the route to the other seeds, or else on the default route.
fn choose(
    seeds: &[SocketAddr],
    own_port: u16,
    route_to: impl Fn(SocketAddr) -> Option<IpAddr>,
) -> Option<IpAddr> {
    // Debian gives a machine's own name the address 127.0.1.1, at which no peer can reach it.
    let is_this_node = |seed: &SocketAddr| seed.ip().is_loopback() && seed.port() == own_port;
    let (own, others): (Vec<_>, Vec<_>) = seeds.iter().copied().partition(is_this_node);
    let best = |seeds: Vec<SocketAddr>| {
        seeds.into_iter().filter_map(&route_to).min_by_key(IpAddr::is_loopback)
    };
    // An address reserved for documentation, so the default route is the one that matches.
    let default_route = || route_to(([192, 0, 2, 1], 9).into());
    best(others).or_else(default_route).or_else(|| best(own))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_advertised_only_to_seeds_on_this_machine() {
        let route_to = |peer: SocketAddr| match peer.ip().to_string().as_str() {
            _ if peer.ip().is_loopback() => "127.0.0.1".parse().ok(),
            "10.0.0.2" => "10.0.0.1".parse().ok(),
            _ => "172.16.0.1".parse().ok(),
        };
        for (seeds, expected) in [
            (&["127.0.1.1:7946", "10.0.0.2:7946"][..], "10.0.0.1"),
            (&["127.0.1.1:7946"], "172.16.0.1"),
            (&[], "172.16.0.1"),
            (&["127.0.0.1:7946", "127.0.0.1:7948"], "127.0.0.1"),
        ] {
            let seeds: Vec<_> = seeds.iter().map(|seed| seed.parse().unwrap()).collect();
            assert_eq!(choose(&seeds, 7946, route_to), expected.parse().ok(), "{seeds:?}");
        }
    }
}
