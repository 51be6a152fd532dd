//! Accepting clients, and speaking HTTP/1 or HTTP/2 with them until either side is done.

use std::{
    future::poll_fn,
    io,
    net::{IpAddr, SocketAddr},
    pin::{Pin, pin},
    sync::{Arc, atomic::Ordering::Relaxed},
    task::Poll,
    time::Duration,
};

use futures_util::FutureExt;
use hyper::{
    server::conn::{http1, http2},
    service::service_fn,
};
use hyper_util::rt::{TokioExecutor, TokioIo};
use socket2::{Domain, SockRef, Type};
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
    reception,
    socket::{Activity, Duplex, Socket, Wire},
};
use crate::{config::Limits, metrics::METRICS, node::Node, refusal::Refusal};

/// Unsent bytes that the kernel holds for one client. More would hide that a slow one reads.
pub(super) const UNSENT: u32 = 512 << 10;
/// Refused connections that are given time to read why.
static LINGERING: Semaphore = Semaphore::const_new(32);
/// At a stop, how long an idle connection stays open for a request that is already on its way.
const LAST_CALL: Duration = Duration::from_millis(250);

/// Who is at the other end of a connection.
pub(super) struct Client {
    pub(super) ip: IpAddr,
    pub(super) local: SocketAddr,
    pub(super) is_secure: bool,
    pub(super) activity: Arc<Activity>,
}

/// The way into a node for connections that its own listeners did not accept.
#[derive(Clone, Copy)]
pub struct Door(pub(crate) &'static Node);

impl Door {
    /// Speaks HTTP/1 with a client that counts as local.
    pub async fn serve(self, io: impl AsyncRead + AsyncWrite + Unpin + Send + 'static) {
        let (Self(node), local) = (self, SocketAddr::from(([127, 0, 0, 1], 0)));
        let client = Client { ip: local.ip(), local, is_secure: false, activity: Arc::default() };
        let (limits, closing) =
            (node.settings.load().config.limits.clone(), CancellationToken::new());
        let session = Session { node, client: Arc::new(client), limits, closing };
        session.speak::<Box<dyn Duplex>>(Box::new(io), false).await;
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
                node.tasks.spawn(served.map(|()| drop(place)));
            }
            Err(_) if is_secure => {}
            Err(refusal) => drop(tokio::spawn(async move { refuse(&mut stream, &refusal).await })),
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
    let (limits, tls) = {
        let settings = node.settings.load();
        (settings.config.limits.clone(), settings.tls.clone().filter(|_| is_secure))
    };
    let Ok(local) = stream.local_addr() else { return };
    let client =
        Client { ip: from.ip().to_canonical(), local, is_secure, activity: Arc::default() };
    let session = Session { node, client: Arc::new(client), limits, closing };
    METRICS.connections_opened.add(1);

    if let Some(tls) = tls {
        let handshake =
            timeout(session.limits.header_timeout.0, TlsAcceptor::from(tls).accept(stream));
        if let Some(Ok(Ok(stream))) = session.unless_closing(Box::pin(handshake)).await {
            let is_http2 = stream.get_ref().1.alpn_protocol() == Some(b"h2");
            session.speak::<Box<dyn Duplex>>(Box::new(stream), is_http2).await;
        }
    } else {
        let mut start = [0; 3];
        let first_bytes = timeout(session.limits.idle_timeout.0, stream.peek(&mut start));
        if let Some(Ok(Ok(1..))) = session.unless_closing(first_bytes).await {
            let left = session.speak(stream, &start == b"PRI").await;
            // With TLS, the lack of a close_notify says the same.
            if let Some(stream) = left.filter(|_| session.client.activity.must_reset.load(Relaxed))
            {
                let _ = SockRef::from(&stream).set_linger(Some(Duration::ZERO));
            }
        }
    }
    METRICS.connections_closed.add(1);
}

struct Session {
    node: &'static Node,
    client: Arc<Client>,
    limits: Limits,
    closing: CancellationToken,
}

impl Session {
    /// Gives the connection back, unless HTTP/2 or an upgrade has taken it.
    async fn speak<T: Wire>(&self, io: T, is_http2: bool) -> Option<T> {
        let (node, client, limits) = (self.node, self.client.clone(), &self.limits);
        client.activity.loans.allow(io.plain().is_some() && !is_http2);
        let socket = TokioIo::new(Socket::new(io, client.activity.clone(), limits));
        let service = service_fn(move |request| reception::receive(node, &client, request));
        // Above Shoal's own limits, which are the ones that name themselves.
        let head_size = 2 * (limits.header_size.0 + limits.url_length.0);
        if is_http2 {
            let mut builder = http2::Builder::new(TokioExecutor::new());
            builder.max_header_list_size(head_size as u32).max_concurrent_streams(256);
            let mut connection = Box::pin(builder.serve_connection(socket, service));
            if self.unless_closing(connection.as_mut()).await.is_none() {
                connection.as_mut().graceful_shutdown();
                let _ = connection.await;
            }
            return None;
        }

        let mut builder = http1::Builder::new();
        // Bodies are queued, never copied, which is what sendfile rests on.
        builder.writev(true).max_buf_size(head_size.max(128 << 10) as usize);
        if limits.header_count.get() > 100 {
            builder.max_headers(limits.header_count.get().into());
        }
        let mut connection = builder.serve_connection(socket, service).with_upgrades();
        if self.unless_closing(&mut connection).await.is_none() {
            Pin::new(&mut connection).graceful_shutdown();
            let _ = (&mut connection).await;
        }
        let mut socket = connection.into_parts()?.io.into_inner();
        if let Some(refusal) = &socket.refusal {
            Box::pin(refuse(&mut socket.io, refusal)).await;
        }
        Some(socket.io)
    }

    /// `None` if the node is stopping, and the work has not ended soon after.
    async fn unless_closing<T>(&self, work: impl Future<Output = T>) -> Option<T> {
        let (mut work, mut closing) = (pin!(work), pin!(self.closing.cancelled()));
        let mut is_registered = false;
        // The token is polled only when it may be ready: that takes a lock, and this runs often.
        let done = poll_fn(|cx| match work.as_mut().poll(cx) {
            Poll::Ready(done) => Poll::Ready(Some(done)),
            Poll::Pending if is_registered && !self.node.is_stopping.load(Relaxed) => Poll::Pending,
            Poll::Pending => {
                is_registered = true;
                closing.as_mut().poll(cx).map(|()| None)
            }
        });
        match done.await {
            None => Box::pin(timeout(LAST_CALL, work)).await.ok(),
            done => done,
        }
    }
}

/// Closing a socket with unread input resets it, and the client might never see the response.
async fn refuse(io: &mut (impl AsyncRead + AsyncWrite + Unpin), refusal: &Refusal) {
    let turn = LINGERING.try_acquire();
    let farewell = async {
        io.write_all(&refusal.to_http1()).await?;
        io.shutdown().await?;
        tokio::io::copy(&mut io.take(4 << 20), &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_millis(if turn.is_ok() { 1000 } else { 5 }), farewell).await;
}
