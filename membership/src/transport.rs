//! The QUIC endpoint. One UDP socket carries two kinds of connection, told apart by ALPN.

use std::{
    collections::HashMap,
    io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use quinn::{
    ClientConfig, Connection, ConnectionError, Endpoint, EndpointConfig, ServerConfig,
    TransportConfig, TransportErrorCode, VarInt, crypto::rustls::HandshakeData,
};
use quinn_proto::HashedConnectionIdGenerator;
use tokio_util::sync::CancellationToken;
use tracing::warn;

use crate::{
    Keys, Unreachable,
    congestion::BoundedCubic,
    tls::{Credentials, SERVER_NAME, TlsError},
};

/// The protocol versions spoken, newest first. TLS picks the newest that both ends have.
const VERSIONS: &[u32] = &[1];
const SOCKET_BUFFER: usize = 8 << 20;
const MAX_CONNECTIONS: usize = 16_384;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
const COMPLAINT_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Debug, thiserror::Error)]
pub enum TransportError {
    #[error("cannot listen for peers on {0}: {1}")]
    Bind(SocketAddr, io::Error),
    #[error("cannot set up TLS for peers: {0}")]
    Tls(TlsError),
}

/// Gossip has a connection to itself, so that transfers cannot starve it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Channel {
    Gossip,
    Streams,
}

impl Channel {
    fn protocols(self) -> Vec<Vec<u8>> {
        let name = match self {
            Self::Gossip => "gossip",
            Self::Streams => "peer",
        };
        VERSIONS.iter().map(|version| format!("shoal-{name}/{version}").into_bytes()).collect()
    }
}

pub struct Transport {
    endpoint: Endpoint,
    clients: ArcSwap<Clients>,
    /// Cancelled, and replaced, when a key that was accepted no longer is.
    tenure: Mutex<(Keys, CancellationToken)>,
    complaints: Mutex<HashMap<IpAddr, Instant>>,
    socket_buffer: usize,
}

struct Clients {
    gossip: ClientConfig,
    streams: ClientConfig,
}

impl Transport {
    /// Claims the port. Apart from [`Self::new`], so that a busy port is found before anything else.
    pub fn bind(addr: SocketAddr) -> Result<std::net::UdpSocket, TransportError> {
        let socket = std::net::UdpSocket::bind(addr).map_err(|e| TransportError::Bind(addr, e))?;
        // Best effort: the kernel caps these at net.core.rmem_max and wmem_max.
        let options = socket2::SockRef::from(&socket);
        let _ = options.set_recv_buffer_size(SOCKET_BUFFER);
        let _ = options.set_send_buffer_size(SOCKET_BUFFER);
        Ok(socket)
    }

    pub fn new(
        socket: std::net::UdpSocket,
        advertised: SocketAddr,
        keys: &Keys,
    ) -> Result<Self, TransportError> {
        let (server, clients) = configure(keys).map_err(TransportError::Tls)?;
        let options = socket2::SockRef::from(&socket);
        let sizes = [options.recv_buffer_size(), options.send_buffer_size()];
        // The kernel reports twice the size, to cover its own bookkeeping.
        let socket_buffer =
            sizes.into_iter().flatten().min().map_or(SOCKET_BUFFER, |size| size / 2);
        let config = endpoint_config(advertised, keys);
        let endpoint = Endpoint::new(config, Some(server), socket, Arc::new(quinn::TokioRuntime))
            .map_err(|error| TransportError::Bind(advertised, error))?;
        Ok(Self {
            endpoint,
            clients: ArcSwap::from_pointee(clients),
            tenure: Mutex::new((keys.clone(), CancellationToken::new())),
            complaints: Mutex::default(),
            socket_buffer,
        })
    }

    /// The bytes that the kernel has granted for the smaller of the socket's two buffers.
    pub fn socket_buffer(&self) -> usize {
        self.socket_buffer
    }

    /// Uses `keys` from now on. If one is dropped, the connections made before are phased out.
    pub fn rekey(&self, keys: &Keys) -> Result<(), TransportError> {
        let (server, clients) = configure(keys).map_err(TransportError::Tls)?;
        self.endpoint.set_server_config(Some(server));
        self.clients.store(Arc::new(clients));
        let (old, tenure) = &mut *self.tenure.lock();
        let is_kept =
            |key: &crate::ClusterKey| *key == keys.own || keys.also_accepted.contains(key);
        if !is_kept(&old.own) || !old.also_accepted.iter().all(is_kept) {
            std::mem::take::<CancellationToken>(tenure).cancel();
        }
        old.clone_from(keys);
        Ok(())
    }

    /// Ends when a connection that is made now can no longer be trusted.
    pub(crate) fn tenure(&self) -> CancellationToken {
        self.tenure.lock().1.child_token()
    }

    /// Closes every connection, and gives the peers a moment to hear of it.
    pub async fn close(&self) {
        self.endpoint.close(VarInt::from_u32(0), b"shutting down");
        let _ = tokio::time::timeout(Duration::from_millis(200), self.endpoint.wait_idle()).await;
    }

    pub(crate) async fn dial(
        &self,
        addr: SocketAddr,
        channel: Channel,
        time_limit: Duration,
    ) -> Result<Connection, Unreachable> {
        let config = match channel {
            Channel::Gossip => self.clients.load().gossip.clone(),
            Channel::Streams => self.clients.load().streams.clone(),
        };
        let connecting = (self.endpoint.connect_with(config, addr, SERVER_NAME))
            .map_err(|error| Unreachable::Failed(error.to_string()))?;
        match tokio::time::timeout(time_limit, connecting).await {
            Ok(Ok(connection)) => Ok(connection),
            Ok(Err(error)) => Err(self.explain(addr, &error)),
            Err(_) => Err(Unreachable::Silent),
        }
    }

    /// The next attempt to connect, or `None` once the endpoint is closed.
    pub(crate) async fn incoming(&self) -> Option<quinn::Incoming> {
        loop {
            let incoming = self.endpoint.accept().await?;
            if self.endpoint.open_connections() < MAX_CONNECTIONS {
                return Some(incoming);
            }
            incoming.refuse();
        }
    }

    pub(crate) async fn admit(&self, incoming: quinn::Incoming) -> Option<(Channel, Connection)> {
        let addr = incoming.remote_address();
        let handshake = tokio::time::timeout(HANDSHAKE_TIMEOUT, incoming).await.ok()?;
        let connection = handshake.map_err(|error| self.explain(addr, &error)).ok()?;
        let protocol = connection.handshake_data()?.downcast::<HandshakeData>().ok()?.protocol?;
        let gossip = Channel::Gossip.protocols().contains(&protocol);
        Some((if gossip { Channel::Gossip } else { Channel::Streams }, connection))
    }

    /// Names the cause of a failed connection, and logs the causes that only an operator can mend.
    pub(crate) fn explain(&self, addr: SocketAddr, error: &ConnectionError) -> Unreachable {
        let code = match error {
            ConnectionError::TransportError(error) => Some(error.code),
            ConnectionError::ConnectionClosed(close) => Some(close.error_code),
            _ => None,
        };
        // TLS alerts, RFC 8446 §6: no_application_protocol; unknown_ca and bad_certificate.
        let alert = |number| code == Some(TransportErrorCode::crypto(number));
        let cause = if alert(120) {
            Unreachable::NoCommonVersion
        } else if alert(48) || alert(42) {
            Unreachable::WrongSecret
        } else {
            return Unreachable::Failed(error.to_string());
        };

        let mut complaints = self.complaints.lock();
        complaints.retain(|_, at| at.elapsed() < COMPLAINT_INTERVAL);
        if complaints.len() < 64 && !complaints.contains_key(&addr.ip()) {
            complaints.insert(addr.ip(), Instant::now());
            warn!(peer = %addr, "refused a peer: {cause}");
        }
        cause
    }
}

/// Both keys are the same after a restart, which lets the node reset its peers' old connections.
fn endpoint_config(advertised: SocketAddr, keys: &Keys) -> EndpointConfig {
    let material = [&keys.own.0[..], advertised.to_string().as_bytes()].concat();
    let reset = blake3::derive_key("shoal 1 stateless reset", &material);
    let [a, b, c, d, e, f, g, h, ..] = blake3::derive_key("shoal 1 connection ids", &material);
    let id_key = u64::from_le_bytes([a, b, c, d, e, f, g, h]);

    let mut config =
        EndpointConfig::new(Arc::new(ring::hmac::Key::new(ring::hmac::HMAC_SHA256, &reset)));
    config.cid_generator(move || Box::new(HashedConnectionIdGenerator::from_key(id_key)));
    config.min_reset_interval(Duration::from_millis(1));
    // Only fails outside 1,200 to 65,527.
    let _ = config.max_udp_payload_size(MAX_MTU);
    config
}

/// Above this, the kernel's segmentation offload drops whole batches.
pub const MAX_MTU: u16 = 6000;

fn configure(keys: &Keys) -> Result<(ServerConfig, Clients), TlsError> {
    let credentials = Credentials::new(keys)?;
    let protocols = [Channel::Gossip.protocols(), Channel::Streams.protocols()].concat();
    let mut server = ServerConfig::with_crypto(Arc::new(credentials.server(protocols)?));
    server.transport_config(Arc::new(tuning()));

    let client = |channel: Channel| -> Result<ClientConfig, TlsError> {
        let mut tuning = tuning();
        match channel {
            Channel::Gossip => tuning.mtu_discovery_config(None),
            Channel::Streams => tuning.keep_alive_interval(Some(Duration::from_secs(4))),
        };
        let mut config = ClientConfig::new(Arc::new(credentials.client(channel.protocols())?));
        config.transport_config(Arc::new(tuning));
        Ok(config)
    };
    Ok((server, Clients { gossip: client(Channel::Gossip)?, streams: client(Channel::Streams)? }))
}

fn tuning() -> TransportConfig {
    let mut mtu = quinn::MtuDiscoveryConfig::default();
    mtu.upper_bound(MAX_MTU);
    let mut config = TransportConfig::default();
    config
        .congestion_controller_factory(Arc::new(BoundedCubic))
        .initial_rtt(Duration::from_millis(20))
        .max_idle_timeout(Some(VarInt::from_u32(15_000).into()))
        .max_concurrent_bidi_streams(VarInt::from_u32(4096))
        .max_concurrent_uni_streams(VarInt::from_u32(0))
        .stream_receive_window(VarInt::from_u32(4 << 20))
        // A ceiling. Callers ration what each stream may have unread, so that it is never reached.
        .receive_window(VarInt::from_u32(384 << 20))
        .send_window(16 << 20)
        .datagram_receive_buffer_size(Some(256 << 10))
        .datagram_send_buffer_size(64 << 10)
        .mtu_discovery_config(Some(mtu));
    config
}
