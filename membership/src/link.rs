//! Streams to one member, and noticing within a second that it has gone silent.
//!
//! A peer may take minutes to answer, because its origin is slow. But a running peer acknowledges
//! any QUIC packet at once. So a caller that has waited a while sends a probe and watches for
//! packets of any kind: a dead, frozen or cut-off peer sends none.

use std::{
    net::SocketAddr,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use arc_swap::ArcSwapOption;
use bytes::Bytes;
use quinn::{Connection, RecvStream, SendStream, VarInt};
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use crate::{Boot, Member, Transport, transport::Channel};

const PROBE_INTERVAL: Duration = Duration::from_millis(125);
/// Counted, not timed, so that a stall of this node cannot condemn a peer.
const PROBES: u32 = 5;
const DIAL_TIMEOUT: Duration = Duration::from_millis(750);
const REDIAL_TIMEOUT: Duration = Duration::from_secs(2);
const REDIAL_PAUSE: Duration = Duration::from_millis(250);

#[derive(Clone, Debug, thiserror::Error)]
pub enum Unreachable {
    #[error("it does not answer")]
    Silent,
    #[error("it has a different cluster secret")]
    WrongSecret,
    #[error("it speaks no version of the peer protocol that this node does")]
    NoCommonVersion,
    #[error("{0}")]
    Failed(String),
}

pub struct Link {
    transport: Arc<Transport>,
    addr: SocketAddr,
    boot: Boot,
    connection: ArcSwapOption<Dialled>,
    dialling: tokio::sync::Mutex<()>,
    /// While set, callers fail at once and a background task redials.
    is_marked_down: AtomicBool,
}

/// One open stream.
pub struct Call {
    pub send: SendStream,
    pub recv: RecvStream,
    pub watch: Watch,
}

/// Bounds waits on a [`Call`] by the peer's liveness.
pub struct Watch {
    link: Arc<Link>,
    connection: Arc<Dialled>,
}

struct Dialled {
    quic: Connection,
    tenure: CancellationToken,
}

impl Link {
    pub(crate) fn new(transport: Arc<Transport>, member: &Member) -> Self {
        Self {
            transport,
            addr: member.addr,
            boot: member.boot,
            connection: ArcSwapOption::empty(),
            dialling: tokio::sync::Mutex::new(()),
            is_marked_down: AtomicBool::new(false),
        }
    }

    pub fn addr(&self) -> SocketAddr {
        self.addr
    }

    /// False from when the peer was found silent until it completes a handshake.
    pub fn is_responsive(&self) -> bool {
        !self.is_marked_down.load(Ordering::Relaxed)
    }

    pub async fn call(self: &Arc<Self>) -> Result<Call, Unreachable> {
        let watch = Watch { link: self.clone(), connection: self.connect().await? };
        let opened = watch.over(watch.connection.quic.open_bi()).await?;
        let (send, recv) = opened.map_err(|error| Unreachable::Failed(error.to_string()))?;
        Ok(Call { send, recv, watch })
    }

    pub(crate) fn leads_to(&self, member: &Member) -> bool {
        self.addr == member.addr && self.boot == member.boot
    }

    async fn connect(self: &Arc<Self>) -> Result<Arc<Dialled>, Unreachable> {
        if let Some(settled) = self.without_dialling() {
            return settled;
        }
        let _one_at_a_time = self.dialling.lock().await;
        if let Some(settled) = self.without_dialling() {
            return settled;
        }
        Box::pin(self.dial(DIAL_TIMEOUT)).await.inspect_err(|_| self.mark_down())
    }

    fn without_dialling(&self) -> Option<Result<Arc<Dialled>, Unreachable>> {
        if !self.is_responsive() {
            return Some(Err(Unreachable::Silent));
        }
        let is_good = |dialled: &Arc<Dialled>| {
            dialled.quic.close_reason().is_none() && !dialled.tenure.is_cancelled()
        };
        self.connection.load_full().filter(is_good).map(Ok)
    }

    async fn dial(&self, time_limit: Duration) -> Result<Arc<Dialled>, Unreachable> {
        let tenure = self.transport.tenure();
        let quic = self.transport.dial(self.addr, Channel::Streams, time_limit).await?;
        let connection = Arc::new(Dialled { quic, tenure });
        self.connection.store(Some(connection.clone()));
        Ok(connection)
    }

    fn mark_down(self: &Arc<Self>) {
        if !self.is_marked_down.swap(true, Ordering::Relaxed) {
            warn!(peer = %self.addr, "a peer does not answer; passing it over until it does");
            tokio::spawn(redial(Arc::downgrade(self)));
        }
    }
}

/// Ends with success, or when the member is declared down and its link is dropped.
async fn redial(link: Weak<Link>) {
    while let Some(link) = link.upgrade() {
        if link.dial(REDIAL_TIMEOUT).await.is_ok() {
            link.is_marked_down.store(false, Ordering::Relaxed);
            info!(peer = %link.addr, "a peer answers again");
            return;
        }
        drop(link);
        sleep(REDIAL_PAUSE).await;
    }
}

impl Watch {
    /// Runs `work` for as long as the peer shows signs of life.
    pub async fn over<T>(&self, work: impl Future<Output = T>) -> Result<T, Unreachable> {
        tokio::select! {
            biased;
            done = work => Ok(done),
            () = self.silence() => {
                self.link.mark_down();
                // Every other call on this connection fails over now, too.
                self.connection.quic.close(VarInt::from_u32(1), b"silent");
                Err(Unreachable::Silent)
            }
        }
    }

    async fn silence(&self) {
        sleep(PROBE_INTERVAL).await;
        let mut heard = 0;
        let mut unanswered = 0;
        loop {
            let stats = self.connection.quic.stats();
            if stats.udp_rx.datagrams != heard {
                heard = stats.udp_rx.datagrams;
                unanswered = 0;
            } else if unanswered >= PROBES {
                return;
            }
            // A failure to send means that the connection is closed, which ends `work` as well.
            let _ = self.connection.quic.send_datagram(Bytes::from_static(b"?"));
            unanswered += 1;
            sleep(PROBE_INTERVAL.max(stats.path.rtt)).await;
        }
    }
}
