//! The entry node's connections to its peers, and the peers to which the bulk path is closed.

use std::{
    collections::{HashMap, VecDeque},
    io,
    net::SocketAddr,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use socket2::{SockRef, TcpKeepalive};
use tokio::{
    net::TcpStream,
    sync::{Semaphore, SemaphorePermit},
    time::timeout,
};
use tracing::{info, warn};

use super::IDLE_TIMEOUT;
use crate::base::zero_copy::Pipe;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
/// After a failure, one transfer in this time tries the path again.
const RETRY_INTERVAL: Duration = Duration::from_secs(10);
/// A failure that nothing has tried again for so long is forgotten. Its peer may have left.
const FAILURE_MEMORY: Duration = Duration::from_secs(120);

pub(crate) struct Pool {
    slots: Semaphore,
    /// With the time since which each is idle, the latest last.
    idle: Mutex<VecDeque<(Connection, Instant)>>,
    closed: Mutex<HashMap<SocketAddr, Closed>>,
}

pub(super) struct Connection {
    pub(super) socket: TcpStream,
    /// Made when it is first needed.
    pub(super) pipe: Option<Pipe>,
    pub(super) peer: SocketAddr,
    _slot: SemaphorePermit<'static>,
}

struct Closed {
    cause: String,
    tried: Instant,
}

impl Closed {
    fn is_due(&self) -> bool {
        self.tried.elapsed() >= RETRY_INTERVAL
    }
}

impl Pool {
    pub(super) fn new(connections: usize) -> Self {
        Self {
            slots: Semaphore::new(connections),
            idle: Mutex::default(),
            closed: Mutex::default(),
        }
    }

    pub(crate) fn is_worth_asking(&self, peer: SocketAddr) -> bool {
        self.closed.lock().get(&peer).is_none_or(Closed::is_due)
    }

    /// The peers to which the path is closed, each with the cause.
    pub(crate) fn closed_peers(&self) -> Vec<(SocketAddr, String)> {
        self.closed.lock().iter().map(|(peer, closed)| (*peer, closed.cause.clone())).collect()
    }

    /// Closes the connections that have been idle for long. Never returns.
    pub(crate) async fn close_idle(&self) {
        loop {
            tokio::time::sleep(IDLE_TIMEOUT / 4).await;
            self.idle.lock().retain(|(_, since)| since.elapsed() < IDLE_TIMEOUT / 2);
            self.closed.lock().retain(|_, closed| closed.tried.elapsed() < FAILURE_MEMORY);
        }
    }

    /// Whether a transfer may use the path. If that is closed, this one is the one to try it.
    pub(super) fn may_try(&self, peer: SocketAddr) -> bool {
        self.closed.lock().get_mut(&peer).is_none_or(|closed| {
            let is_due = closed.is_due();
            if is_due {
                closed.tried = Instant::now();
            }
            is_due
        })
    }

    pub(super) fn note_success(&self, peer: SocketAddr) {
        if self.closed.lock().remove(&peer).is_some() {
            info!(%peer, "the bulk path to a peer works again");
        }
    }

    pub(super) fn note_failure(&self, peer: SocketAddr, error: &io::Error) {
        self.forget_idle(peer);
        let closed = Closed { cause: error.to_string(), tried: Instant::now() };
        if self.closed.lock().insert(peer, closed).is_none() {
            warn!(%peer, %error, "the bulk path to a peer is closed; using QUIC");
        }
    }

    pub(super) fn take_idle(&self, peer: SocketAddr) -> Option<Connection> {
        let mut idle = self.idle.lock();
        let at = idle.iter().rposition(|(connection, _)| connection.peer == peer)?;
        idle.remove(at).map(|(connection, _)| connection)
    }

    pub(super) fn forget_idle(&self, peer: SocketAddr) {
        self.idle.lock().retain(|(connection, _)| connection.peer != peer);
    }

    pub(super) fn put_back(&self, connection: Connection) {
        self.idle.lock().push_back((connection, Instant::now()));
    }

    /// `None` if all the connections that this node may have are in use.
    pub(super) async fn connect(&'static self, peer: SocketAddr) -> io::Result<Option<Connection>> {
        if self.slots.available_permits() == 0 {
            self.idle.lock().pop_front();
        }
        let Ok(slot) = self.slots.try_acquire() else { return Ok(None) };
        let late = |_| io::Error::new(io::ErrorKind::TimedOut, "no TCP connection within 1s");
        let socket = timeout(CONNECT_TIMEOUT, TcpStream::connect(peer)).await.map_err(late)??;
        socket.set_nodelay(true)?;
        // A firewall may drop this connection while QUIC, by which the peer is watched, goes on.
        let second = Duration::from_secs(1);
        let probes =
            TcpKeepalive::new().with_time(2 * second).with_interval(second).with_retries(3);
        SockRef::from(&socket).set_tcp_keepalive(&probes)?;
        Ok(Some(Connection { socket, pipe: None, peer, _slot: slot }))
    }
}
