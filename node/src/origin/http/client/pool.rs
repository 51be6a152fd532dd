//! The open connections to each host, and choosing one for a request.

use std::{
    convert::Infallible,
    net::IpAddr,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use quick_cache::sync::Cache;
use tokio::time::timeout;

use super::{
    connector::{Connector, Deadline, Route},
    http1, http2,
};
use crate::origin::error::{ConnectStage, OriginError};

const MAX_HOSTS: usize = 256;
const MAX_IDLE: usize = 256;
const IDLE_TIMEOUT_FOR_READS: Duration = Duration::from_secs(30);
/// A read that meets a connection just as the origin closes it is sent again. A write cannot be,
/// so it takes only connections that have been idle for less time than servers usually allow.
const IDLE_TIMEOUT_FOR_WRITES: Duration = Duration::from_secs(1);
/// How long a request waits for a connection that another is making. That one may be stalled.
const SHARING_WAIT: Duration = Duration::from_millis(500);
const SWEEP_INTERVAL: Duration = Duration::from_secs(5);
/// Large bodies on one connection share one TCP window. Up to so many get a connection each.
const MAX_BULK_CONNECTIONS: usize = 16;

/// Reads and writes have connections of their own.
pub(super) struct Pool(Cache<(Route, bool), Arc<Host>>);

/// The connections of one route.
pub(super) struct Host {
    idle_timeout: Duration,
    open: Mutex<Open>,
    /// Held while a connection is being made that the requests behind it may be able to share.
    connecting: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Open {
    /// With the time since which each is idle, the latest last.
    idle: Vec<(http1::Connection, Instant)>,
    shared: Vec<Arc<http2::Connection>>,
    /// The streams that it allowed on an earlier connection. A new one is used before it has said.
    stream_limit: Option<usize>,
    /// It did so for the last connection.
    chooses_http1: bool,
    /// It offers HTTP/2, but has refused a request on it.
    requires_http1: bool,
}

pub(super) enum Connection {
    /// With the host that it goes back to.
    Http1(http1::Connection, Arc<Host>),
    Http2(http2::Stream),
}

/// A request that is sent again takes no connection from before its failure.
#[derive(Clone, Copy, Debug)]
pub(super) struct Retry {
    pub(super) failed: Instant,
}

impl Pool {
    pub(super) fn new() -> Self {
        Self(Cache::new(MAX_HOSTS))
    }

    pub(super) fn host(&self, route: &Route, is_read: bool) -> Arc<Host> {
        let Ok(host) = self.0.get_or_insert_with(&(route.clone(), is_read), || {
            let host = Arc::new(Host {
                idle_timeout: if is_read {
                    IDLE_TIMEOUT_FOR_READS
                } else {
                    IDLE_TIMEOUT_FOR_WRITES
                },
                open: Mutex::default(),
                connecting: tokio::sync::Mutex::default(),
            });
            tokio::spawn(close_expired(Arc::downgrade(&host)));
            Ok::<_, Infallible>(host)
        });
        host
    }
}

impl Host {
    /// Also returns whether the connection is new.
    pub(super) async fn connection(
        self: &Arc<Self>,
        connector: &Connector,
        route: &Route,
        retry: Option<Retry>,
    ) -> Result<(Connection, bool), OriginError> {
        let deadline = connector.deadline();
        let addresses = route.resolve(deadline).await?;
        if let Some(connection) = self.take(&addresses, retry) {
            return Ok((connection, false));
        }

        let expects_http2 = || route.may_use_http2 && !self.open.lock().chooses_http1;
        let mut turn = None;
        if expects_http2() {
            turn = timeout(SHARING_WAIT, self.connecting.lock()).await.ok();
            if let Some(connection) = self.take(&addresses, retry) {
                return Ok((connection, false));
            }
        }
        let _turn = turn.filter(|_| expects_http2());
        let connection = Box::pin(self.connect(connector, route, &addresses, deadline)).await?;
        Ok((connection, true))
    }

    /// It can be used again once its response has been read to the end.
    pub(super) fn put_back_when_ready(self: Arc<Self>, mut connection: http1::Connection) {
        if connection.is_ready() {
            return self.put_back(connection);
        }
        tokio::spawn(async move {
            if connection.becomes_ready().await {
                self.put_back(connection);
            }
        });
    }

    pub(super) fn close_idle(&self) {
        let mut open = self.open.lock();
        open.idle.clear();
        open.shared.retain(|connection| connection.idle_since().is_none());
    }

    pub(super) fn require_http1(&self) {
        let mut open = self.open.lock();
        open.requires_http1 = true;
        open.chooses_http1 = true;
        open.shared.clear();
    }

    fn take(self: &Arc<Self>, addresses: &[IpAddr], retry: Option<Retry>) -> Option<Connection> {
        let now = Instant::now();
        let is_recent = |since: Instant| now.duration_since(since) < self.idle_timeout;
        let mut open = self.open.lock();

        if let Some(oldest) = open.shared.first() {
            open.stream_limit = Some(oldest.stream_limit());
        }
        open.shared.retain(|shared| shared.is_open() && shared.link.is_current(addresses, now));
        let may_add_connection = open.shared.len() < MAX_BULK_CONNECTIONS;
        let usable = open.shared.iter().filter(|shared| {
            shared.has_room()
                && retry.is_none_or(|retry| shared.opened > retry.failed)
                && shared.idle_since().is_none_or(is_recent)
                && !(may_add_connection && shared.large_bodies() > 0)
        });
        if let Some(shared) = usable.min_by_key(|shared| shared.large_bodies()) {
            return Some(Connection::Http2(shared.reserve()));
        }

        while retry.is_none()
            && let Some((connection, _)) = open.idle.pop_if(|(_, since)| is_recent(*since))
        {
            if connection.is_ready() && connection.link.is_current(addresses, now) {
                return Some(Connection::Http1(connection, self.clone()));
            }
        }
        None
    }

    async fn connect(
        self: &Arc<Self>,
        connector: &Connector,
        route: &Route,
        addresses: &[IpAddr],
        deadline: Deadline,
    ) -> Result<Connection, OriginError> {
        let offers_http2 = route.may_use_http2 && !self.open.lock().requires_http1;
        let connected = connector.connect(route, addresses, offers_http2, deadline).await?;
        self.open.lock().chooses_http1 = !connected.is_http2;
        if connected.is_http2 {
            let stream_limit = self.open.lock().stream_limit;
            let shared = deadline
                .run(ConnectStage::Tcp, http2::Connection::start(connected, stream_limit))
                .await?;
            let stream = shared.reserve();
            self.open.lock().shared.push(shared);
            Ok(Connection::Http2(stream))
        } else {
            let own = deadline.run(ConnectStage::Tcp, http1::Connection::start(connected)).await?;
            Ok(Connection::Http1(own, self.clone()))
        }
    }

    fn put_back(&self, connection: http1::Connection) {
        let idle = &mut self.open.lock().idle;
        if idle.len() == MAX_IDLE {
            idle.remove(0);
        }
        idle.push((connection, Instant::now()));
    }
}

/// Ends when the host is dropped.
async fn close_expired(host: Weak<Host>) {
    loop {
        tokio::time::sleep(SWEEP_INTERVAL).await;
        let Some(host) = host.upgrade() else { return };
        let is_recent = |since: Instant| since.elapsed() < host.idle_timeout;
        let mut open = host.open.lock();
        open.idle.retain(|(connection, since)| connection.is_ready() && is_recent(*since));
        open.shared.retain(|shared| shared.is_open() && shared.idle_since().is_none_or(is_recent));
    }
}
