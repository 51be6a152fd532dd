//! Keeping one client from taking the node: its connections, its requests and its bandwidth.

use std::{
    convert::Infallible,
    net::{IpAddr, Ipv6Addr},
    num::NonZeroU32,
    sync::Arc,
    time::Duration,
};

use bytes::Bytes;
use dashmap::{DashMap, Entry};
use futures_util::{FutureExt, TryStreamExt, stream};
use http::StatusCode;
use parking_lot::Mutex;
use quick_cache::{DefaultHashBuilder, sync::Cache};
use shoal_api::Bandwidth;
use shoal_policy::{Stamp, duplication::Pacer, rate::RateLimiter};
use tokio::time::sleep;

use super::{Client, ClientRequest, Pending, Reply, Service};
use crate::{
    base::{
        clock::Clock,
        config::{Config, Limits, Network},
        metrics::METRICS,
    },
    message::{body::Body, error::HttpError},
    site::Settings,
};

/// Beyond these the quietest are forgotten, which only gives them a fresh start.
const METERED_CLIENTS: usize = 65_536;
/// A paced body goes out in so many pieces a second, unless they would be larger than this.
const PIECES_PER_SECOND: u64 = 50;
const MAX_PIECE: u64 = 256 << 10;

pub(crate) struct ClientLimits {
    connections: Counts,
    /// Requests that wait for the disk, a peer or an origin.
    waiting: Counts,
    meters: Cache<ClientKey, Arc<Meter>>,
}

/// An IPv4 address, or the first half of an IPv6 one, since a machine may use any second half.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(super) struct ClientKey(Ipv6Addr);

/// Has only clients with a count above 0, so the node's own limits bound it.
#[derive(Default)]
struct Counts(DashMap<ClientKey, u32, DefaultHashBuilder>);

/// One of a client's connections or waiting requests. It counts until it is dropped.
pub(crate) struct ClientSlot {
    counts: &'static Counts,
    client: ClientKey,
}

#[derive(Default)]
struct Meter {
    requests: Mutex<RateLimiter>,
    bytes: Mutex<Pacer>,
}

impl Service {
    #[inline]
    pub(super) fn handle_within_limits(
        &'static self,
        client: &Arc<Client>,
        request: ClientRequest,
    ) -> Reply {
        let settings = self.settings.load();
        let Limits { client_connections, client_rate, client_bandwidth, .. } =
            settings.config.limits;
        if client_connections.is_none() && client_rate.is_none() && client_bandwidth.is_none() {
            return self.route(&settings, client, request);
        }
        self.route_metered(&settings, client, request).unwrap_or_else(|error| {
            METRICS.refused.add(1);
            self.reject(error)
        })
    }

    fn route_metered(
        &'static self,
        settings: &Arc<Settings>,
        client: &Arc<Client>,
        request: ClientRequest,
    ) -> Result<Reply, HttpError> {
        let limits = &settings.config.limits;
        let address = client.address(settings, &request.head.headers);
        let meter = self.client_limits.admit_request(limits, address, self.clock.now())?;
        let reply = match (self.route(settings, client, request), limits.client_connections) {
            // Nothing of it has begun yet.
            (Reply::Later(Pending { response, interims }), Some(most)) => {
                let slot = self.client_limits.admit_waiter(most, address)?;
                Reply::Later(Pending {
                    response: Box::pin(response.inspect(|_| drop(slot))),
                    interims,
                })
            }
            (reply, _) => reply,
        };
        Ok(match limits.client_bandwidth {
            Some(rate) => reply.map_body(self, move |body| meter.pace(body, rate, self.clock)),
            None => reply,
        })
    }
}

impl Default for ClientLimits {
    fn default() -> Self {
        Self {
            connections: Counts::default(),
            waiting: Counts::default(),
            meters: Cache::new(METERED_CLIENTS),
        }
    }
}

impl ClientLimits {
    /// `None` if it is not counted. A trusted proxy's connections carry many clients.
    pub(crate) fn admit_connection(
        &'static self,
        config: &Config,
        address: IpAddr,
    ) -> Result<Option<ClientSlot>, HttpError> {
        let is_proxy = || Network::any_contains(&config.http.trusted_proxies, address);
        let most = config.limits.client_connections.filter(|_| !is_proxy());
        most.map(|most| self.connections.take(address, most)).transpose()
    }

    /// Over HTTP/2, one connection could otherwise take hundreds of the node's places for waiting.
    fn admit_waiter(
        &'static self,
        most: NonZeroU32,
        address: IpAddr,
    ) -> Result<ClientSlot, HttpError> {
        self.waiting.take(address, most)
    }

    fn admit_request(
        &self,
        limits: &Limits,
        address: IpAddr,
        now: Stamp,
    ) -> Result<Arc<Meter>, HttpError> {
        let new = || Ok::<_, Infallible>(Arc::default());
        let Ok(meter) = self.meters.get_or_insert_with(&ClientKey::of(address), new);
        if let Some(rate) = limits.client_rate {
            let admitted = meter.requests.lock().admit(rate, now);
            admitted.map_err(|wait| too_many("client_rate", rate.get(), wait))?;
        }
        Ok(meter)
    }
}

impl Counts {
    fn take(&'static self, address: IpAddr, most: NonZeroU32) -> Result<ClientSlot, HttpError> {
        let client = ClientKey::of(address);
        let mut count = self.0.entry(client).or_default();
        if *count >= most.get() {
            return Err(too_many("client_connections", most.get(), Duration::from_secs(1)));
        }
        *count += 1;
        Ok(ClientSlot { counts: self, client })
    }
}

fn too_many(key: &str, most: u32, wait: Duration) -> HttpError {
    HttpError::limit(StatusCode::TOO_MANY_REQUESTS, key, most).with_retry_after(wait)
}

impl Meter {
    /// Each piece waits for its turn among all that this client is being sent.
    fn pace(self: Arc<Self>, body: Body, rate: Bandwidth, clock: &'static Clock) -> Body {
        let length = body.left();
        if length == Some(0) {
            return body;
        }
        let most = (rate.0 / PIECES_PER_SECOND).clamp(1, MAX_PIECE) as usize;
        let pieces = stream::try_unfold((self, body, Bytes::new()), move |state| async move {
            let (meter, mut body, mut rest) = state;
            if rest.is_empty() {
                let Some(next) = body.try_next().await? else { return Ok(None) };
                rest = next;
            }
            let piece = rest.split_to(rest.len().min(most));
            let wait = meter.bytes.lock().book(piece.len() as u64, rate.0, clock.now());
            if !wait.is_zero() {
                sleep(wait).await;
            }
            Ok(Some((piece, (meter, body, rest))))
        });
        Body::stream(pieces, length)
    }
}

impl ClientKey {
    pub(super) fn of(address: IpAddr) -> Self {
        Self(match address.to_canonical() {
            IpAddr::V4(address) => address.to_ipv6_mapped(),
            IpAddr::V6(address) => Ipv6Addr::from_bits(address.to_bits() >> 64 << 64),
        })
    }

    pub(super) fn bytes(self) -> [u8; 16] {
        self.0.octets()
    }
}

impl Drop for ClientSlot {
    fn drop(&mut self) {
        if let Entry::Occupied(mut open) = self.counts.0.entry(self.client) {
            *open.get_mut() -= 1;
            if *open.get() == 0 {
                open.remove();
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_client_is_an_ipv4_address_or_an_ipv6_network() {
        let key = |text: &str| ClientKey::of(text.parse().unwrap());
        assert_eq!(key("2001:db8::1"), key("2001:db8::ffff:2"));
        assert_ne!(key("2001:db8::1"), key("2001:db8:0:1::1"));
        assert_eq!(key("::ffff:192.0.2.1"), key("192.0.2.1"));
        assert_ne!(key("::ffff:192.0.2.1"), key("::ffff:192.0.2.2"));
    }
}
