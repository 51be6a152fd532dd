//! Accepting clients, and finding out what they speak.

use std::{io, net::SocketAddr, sync::Arc, time::Duration};

use futures_util::FutureExt;
use socket2::{Domain, Type};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    sync::Semaphore,
    time::{sleep, timeout},
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tracing::debug;

use super::{
    client::Client,
    closing::StopSignal,
    http1, http2,
    socket::{ByteStream, ClientStream, Socket},
};
use crate::{config::Limits, metrics::METRICS, node::Node};

/// Unsent bytes that the kernel holds for one client. More would hide that a slow one reads.
pub(super) const UNSENT: u32 = 512 << 10;
/// Connections that are given time to read their last response.
static LINGERING: Semaphore = Semaphore::const_new(32);

/// The way into a node for connections that its own listeners did not accept.
#[derive(Clone, Copy)]
pub struct Door(pub(crate) &'static Node);

impl Door {
    /// Speaks HTTP/1 with a client that counts as local.
    pub async fn serve(self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let (Self(node), local) = (self, SocketAddr::from(([127, 0, 0, 1], 0)));
        let client = Client::new(local.ip(), local, false);
        let session = ConnectionContext::new(node, client, CancellationToken::new());
        session.speak::<Box<dyn ByteStream>>(Box::new(io), false).await;
    }
}

pub(crate) fn bind(addr: SocketAddr) -> io::Result<std::net::TcpListener> {
    let socket = socket2::Socket::new(Domain::for_address(addr), Type::STREAM, None)?;
    socket.set_reuse_address(true)?;
    socket.set_nonblocking(true)?;
    // Accepted sockets inherit these.
    socket.set_tcp_nodelay(true)?;
    let _ = socket.set_tcp_notsent_lowat(UNSENT);
    socket.bind(&addr.into())?;
    socket.listen(8192)?;
    Ok(socket.into())
}

pub(crate) async fn accept(listener: &TcpListener) -> (TcpStream, SocketAddr) {
    loop {
        match listener.accept().await {
            Ok(accepted) => return accepted,
            // Out of file descriptors, most likely. Connections wait in the backlog meanwhile.
            Err(error) => {
                METRICS.accept_failures.add(1);
                debug!(%error, "cannot accept a connection");
                sleep(Duration::from_millis(20)).await;
            }
        }
    }
}

pub(crate) fn listen(
    node: &'static Node,
    listener: std::net::TcpListener,
    is_secure: bool,
    closing: CancellationToken,
) -> io::Result<()> {
    let listener = TcpListener::from_std(listener)?;
    node.tasks.spawn(async move {
        let welcome = |(mut stream, from)| match node
            .load
            .admit_connection(&node.settings.load().config.limits)
        {
            Ok(place) => {
                let served = connection(node, stream, from, is_secure, closing.child_token());
                node.tasks.spawn(place.during(served));
            }
            Err(_) if is_secure => {}
            Err(refusal) => {
                tokio::spawn(
                    async move { lingering_close(&mut stream, &refusal.to_http1()).await },
                );
            }
        };
        while let Some(accepted) = closing.run_until_cancelled(accept(&listener)).await {
            welcome(accepted);
        }
        // Those in the backlog have connected already, and would be reset.
        while let Some(Ok(accepted)) = listener.accept().now_or_never() {
            welcome(accepted);
        }
    });
    Ok(())
}

async fn connection(
    node: &'static Node,
    stream: TcpStream,
    from: SocketAddr,
    is_secure: bool,
    closing: CancellationToken,
) {
    let tls = node.settings.load().tls.clone().filter(|_| is_secure);
    let Ok(local) = stream.local_addr() else { return };
    let client = Client::new(from.ip().to_canonical(), local, is_secure);
    let mut session = ConnectionContext::new(node, client, closing);
    METRICS.connections_opened.add(1);

    if let Some(tls) = tls {
        let handshake =
            timeout(session.limits.header_timeout.0, TlsAcceptor::from(tls).accept(stream));
        if let Some(Ok(Ok(stream))) = session.closing.unless(Box::pin(handshake)).await {
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            session.speak::<Box<dyn ByteStream>>(Box::new(stream), is_http2).await;
        }
    } else {
        let mut start = [0; 3];
        let first_bytes = timeout(session.limits.idle_timeout.0, stream.peek(&mut start));
        if let Some(Ok(Ok(1..))) = session.closing.unless(first_bytes).await {
            session.speak(stream, &start == b"PRI").await;
        }
    }
    METRICS.connections_closed.add(1);
}

/// What a connection has beside its socket.
pub(super) struct ConnectionContext {
    pub(super) node: &'static Node,
    pub(super) client: Arc<Client>,
    pub(super) limits: Limits,
    pub(super) closing: StopSignal,
}

impl ConnectionContext {
    fn new(node: &'static Node, client: Client, closing: CancellationToken) -> Self {
        let limits = node.settings.load().config.limits.clone();
        Self { node, client: Arc::new(client), limits, closing: StopSignal::new(node, closing) }
    }

    async fn speak<T: ClientStream>(self, io: T, is_http2: bool) {
        let socket = Socket::new(io, self.client.activity.clone(), self.limits.idle_timeout.0);
        match is_http2 {
            true => Box::pin(http2::serve(self, socket)).await,
            false => http1::serve(self, socket).await,
        }
    }
}

/// Closing a socket with unread input resets it, and the client might never see the response.
pub(super) async fn lingering_close(
    io: &mut (impl AsyncRead + AsyncWrite + Unpin),
    last_words: &[u8],
) {
    let turn = LINGERING.try_acquire();
    let farewell = async {
        io.write_all(last_words).await?;
        io.shutdown().await?;
        tokio::io::copy(&mut io.take(4 << 20), &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_millis(if turn.is_ok() { 1000 } else { 5 }), farewell).await;
}
