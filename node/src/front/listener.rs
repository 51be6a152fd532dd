//! Accepting clients, and finding out what they speak.

use std::{io, net::SocketAddr, sync::Arc};

use futures_util::FutureExt;
use tokio::{
    io::{AsyncRead, AsyncWrite},
    net::{TcpListener, TcpStream},
    time::timeout,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use super::{
    http1, http2,
    linger::lingering_close,
    socket::{Activity, ClientStream, Socket},
    stop_signal::StopSignal,
};
use crate::{
    base::{
        config::Limits,
        metrics::METRICS,
        tcp::{ByteStream, accept},
    },
    service::{Client, Service},
};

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
        context.serve_http::<Box<dyn ByteStream>>(Box::new(io), false).await;
    }
}

/// Accepts clients until `stopping` is cancelled.
pub(crate) fn listen(
    service: &'static Service,
    listener: std::net::TcpListener,
    is_secure: bool,
    stopping: CancellationToken,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    service.lifecycle.tasks.spawn(async move {
        let admit = |(mut stream, from)| match service
            .admission
            .admit_connection(&service.settings.load().config.limits)
        {
            Ok(slot) => {
                let served = connection(service, stream, from, is_secure, stopping.child_token());
                service.lifecycle.tasks.spawn(slot.during(served));
            }
            Err(_) if is_secure => {}
            Err(error) => {
                tokio::spawn(async move { lingering_close(&mut stream, &error.to_http1()).await });
            }
        };
        while let Some(accepted) = stopping.run_until_cancelled(accept(&listener)).await {
            admit(accepted);
        }
        // Those in the backlog have connected already, and would be reset.
        while let Some(Ok(accepted)) = listener.accept().now_or_never() {
            admit(accepted);
        }
    });
    Ok(())
}

async fn connection(
    service: &'static Service,
    stream: TcpStream,
    from: SocketAddr,
    is_secure: bool,
    stopping: CancellationToken,
) {
    let tls = service.settings.load().tls.clone().filter(|_| is_secure);
    let Ok(local) = stream.local_addr() else { return };
    let client = Client::new(from.ip().to_canonical(), local, is_secure);
    let mut context = ConnectionContext::new(service, client, stopping);
    METRICS.connections_opened.add(1);

    if let Some(tls) = tls {
        let handshake =
            timeout(context.limits.header_timeout.0, TlsAcceptor::from(tls).accept(stream));
        if let Some(Ok(Ok(stream))) = context.stopping.unless(Box::pin(handshake)).await {
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            context.serve_http::<Box<dyn ByteStream>>(Box::new(stream), is_http2).await;
        }
    } else {
        let mut start = [0; 3];
        let first_bytes = timeout(context.limits.idle_timeout.0, stream.peek(&mut start));
        if let Some(Ok(Ok(1..))) = context.stopping.unless(first_bytes).await {
            context.serve_http(stream, &start == b"PRI").await;
        }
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

    async fn serve_http<T: ClientStream>(self, io: T, is_http2: bool) {
        let socket = Socket::new(io, self.activity.clone(), self.limits.idle_timeout.0);
        if is_http2 {
            Box::pin(http2::serve(self, socket)).await
        } else {
            http1::serve(self, socket).await
        }
    }
}
