//! Accepting clients, and finding out what they speak.

use std::{
    io::{self, Write},
    net::{IpAddr, SocketAddr, TcpListener, TcpStream},
    sync::Arc,
    time::Duration,
};

use bytes::BytesMut;
use futures_util::{FutureExt, future::join};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{
    deferral::Deferral,
    http1, http2,
    linger::lingering_close,
    plain::PlainStream,
    socket::{Activity, ClientStream, Socket},
    stop_signal::{GRACE, StopSignal},
};
use crate::{
    base::{
        config::Limits,
        metrics::METRICS,
        tcp::{BACKLOG, ByteStream, Listener},
    },
    message::error::HttpError,
    service::{Client, ClientSlot, Service},
};

const CLOSING_TIME: Duration = Duration::from_millis(100);
const REFUSAL_WAIT: Duration = Duration::from_millis(500);

/// The way into a node for connections that its own listeners did not accept.
#[derive(Clone, Copy)]
pub struct Door(pub(crate) &'static Service);

impl Door {
    /// Speaks HTTP/1 with a client that counts as local.
    pub async fn serve(self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let Self(service) = self;
        let local = SocketAddr::from(([127, 0, 0, 1], 0));
        let client = Client::new(local.ip(), local, false);
        let context = ConnectionContext::new(service, client, CancellationToken::new());
        context.serve_boxed(Box::new(io), false).await;
    }
}

/// Accepts clients until `stopping` is cancelled.
pub(crate) fn listen(
    service: &'static Service,
    listener: TcpListener,
    is_secure: bool,
    stopping: CancellationToken,
) -> io::Result<()> {
    let bound = listener.local_addr()?;
    let listener = Listener::new(listener)?;
    let port = Port { service, bound, is_secure, stopping };
    service.lifecycle.tasks.spawn(port.serve(listener));
    Ok(())
}

#[derive(Clone)]
struct Port {
    service: &'static Service,
    bound: SocketAddr,
    is_secure: bool,
    stopping: CancellationToken,
}

impl Port {
    async fn serve(self, listener: Listener) {
        let mut deferral = Deferral::new(&listener);
        let accepting = join(self.accept_all(&listener), deferral.follow_load());
        self.stopping.run_until_cancelled(accepting).await;
        // Those that are deferred or in the backlog have connected already, and would be reset.
        if deferral.end() {
            let _ = timeout(GRACE, self.accept_all(&listener)).await;
        }
        for (stream, from) in (0..BACKLOG).map_while(|_| listener.accept_now().ok()) {
            self.admit(stream, from);
        }
    }

    /// Never returns.
    async fn accept_all(&self, listener: &Listener) {
        loop {
            let (stream, from) = listener.accept().await;
            self.admit(stream, from);
        }
    }

    fn admit(&self, stream: TcpStream, from: SocketAddr) {
        let address = from.ip().to_canonical();
        match self.count(address) {
            Ok(counted) => self.open(stream, address, counted),
            Err(error) => match self.service.admission.admit_refusal() {
                Some(slot) => {
                    drop(tokio::spawn(slot.during(self.clone().admit_late(stream, address))))
                }
                // The response may be lost, but this client must not take the last descriptors.
                None => {
                    METRICS.refused.add(1);
                    what_has_come(&stream);
                    let _ = (!self.is_secure).then(|| (&stream).write(&error.to_http1()));
                }
            },
        }
    }

    /// For a client that is over its limit. It may have closed a connection that still counts here.
    async fn admit_late(self, stream: TcpStream, address: IpAddr) {
        sleep(CLOSING_TIME).await;
        let error = match self.count(address) {
            Ok(counted) => return self.open(stream, address, counted),
            Err(error) => error,
        };
        METRICS.refused.add(1);
        if !self.is_secure {
            let mut stream = PlainStream::new(stream);
            // Many clients take a response that comes before their request for a broken connection.
            let _ = timeout(REFUSAL_WAIT, stream.read_u8()).await;
            lingering_close(&mut stream, &error.to_http1()).await;
        }
    }

    fn count(&self, address: IpAddr) -> Result<Option<ClientSlot>, HttpError> {
        self.service.client_limits.admit_connection(&self.service.settings.load().config, address)
    }

    fn open(&self, stream: TcpStream, address: IpAddr, counted: Option<ClientSlot>) {
        let Self { service, bound, is_secure, .. } = *self;
        let local = if bound.ip().is_unspecified() { stream.local_addr() } else { Ok(bound) };
        let Ok(local) = local else { return };
        match service.admission.admit_connection(&service.settings.load().config.limits) {
            Ok(slot) => {
                let client = Client::new(address, local, is_secure);
                let served = connection(service, stream, client, self.stopping.child_token());
                // Boxed, or each wrapper on the way to the runtime would copy all of it.
                service.lifecycle.tasks.spawn(Box::pin(served).inspect(|()| drop((slot, counted))));
            }
            Err(_) if is_secure => {}
            Err(error) => {
                let mut stream = PlainStream::new(stream);
                tokio::spawn(async move { lingering_close(&mut stream, &error.to_http1()).await });
            }
        }
    }
}

async fn connection(
    service: &'static Service,
    stream: TcpStream,
    client: Client,
    stopping: CancellationToken,
) {
    let tls = client.is_secure.then(|| service.settings.load().tls.clone()).flatten();
    let context = ConnectionContext::new(service, client, stopping);
    METRICS.connections_opened.add(1);
    match tls {
        Some(tls) => Box::pin(context.serve_tls(stream, tls.into())).await,
        None => context.serve_plain(stream).await,
    }
    METRICS.connections_closed.add(1);
}

/// What a connection has beside its socket.
pub(super) struct ConnectionContext {
    pub(super) service: &'static Service,
    pub(super) client: Arc<Client>,
    pub(super) activity: Arc<Activity>,
    pub(super) limits: Limits,
    pub(super) stopping: StopSignal,
}

impl ConnectionContext {
    fn new(service: &'static Service, client: Client, stopping: CancellationToken) -> Self {
        let limits = service.settings.load().config.limits.clone();
        Self {
            service,
            client: Arc::new(client),
            activity: Arc::default(),
            limits,
            stopping: StopSignal::new(service.lifecycle, stopping),
        }
    }

    async fn serve_tls(mut self, stream: TcpStream, acceptor: TlsAcceptor) {
        let Ok(stream) = tokio::net::TcpStream::from_std(stream) else { return };
        let handshake = timeout(self.limits.header_timeout.0, acceptor.accept(stream));
        if let Some(Ok(Ok(stream))) = self.stopping.unless(Box::pin(handshake)).await {
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            self.serve_boxed(Box::new(stream), is_http2).await;
        }
    }

    async fn serve_plain(mut self, stream: TcpStream) {
        let mut input = what_has_come(&stream);
        let mut stream = PlainStream::new(stream);
        if input.is_empty() {
            let first_bytes = timeout(self.limits.idle_timeout.0, stream.read_buf(&mut input));
            let Some(Ok(Ok(1..))) = self.stopping.unless(first_bytes).await else { return };
        }
        if input.starts_with(b"PRI") {
            stream.put_back(input.freeze());
            let socket = self.socket(stream);
            Box::pin(http2::serve(self, socket)).await
        } else {
            let socket = self.socket(stream);
            http1::serve(self, socket, input).await
        }
    }

    async fn serve_boxed(self, io: Box<dyn ByteStream>, is_http2: bool) {
        let socket = self.socket(io);
        if is_http2 {
            Box::pin(http2::serve(self, socket)).await
        } else {
            http1::serve(self, socket, BytesMut::new()).await
        }
    }

    fn socket<T: ClientStream>(&self, io: T) -> Socket<T> {
        Socket::new(io, self.activity.clone(), self.limits.idle_timeout.0)
    }
}

/// Reads without waiting. If that fails, so will the next read.
fn what_has_come(stream: &TcpStream) -> BytesMut {
    let mut input = Vec::with_capacity(http1::HEAD_READ);
    let _ = rustix::io::read(stream, rustix::buffer::spare_capacity(&mut input));
    bytes::Bytes::from(input).into()
}
