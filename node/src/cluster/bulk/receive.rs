//! The entry node's side: claiming a ticket, and reading the body that follows.

use std::{io, net::SocketAddr, time::Duration};

use bytes::{BufMut, Bytes, BytesMut};
use futures_util::{future::BoxFuture, stream};
use shoal_membership::{Call, Unreachable};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, Interest},
    time::timeout,
};

use super::{
    Bulk, FALL_BACK,
    pool::{Connection, Pool},
};
use crate::{
    base::{metrics::METRICS, zero_copy::Pipe},
    cluster::{
        PeerError,
        flow::{NODE_FAILED, SOURCE_FAILED, receive_body},
    },
    message::{
        body::{Body, Wrapper},
        body_error::{BodyError, ClusterFault, SenderFault},
        socket_body::{SocketPart, SocketSource},
    },
    model::{Nonce, Ticket},
};

const RECEIPT_TIMEOUT: Duration = Duration::from_secs(2);
/// How long the QUIC stream may take to say why a connection has ended.
const REASON_TIMEOUT: Duration = Duration::from_millis(500);
/// A stored body never pauses for so long, unless the path drops its large packets.
const STALL_TIMEOUT: Duration = Duration::from_secs(10);
/// What one reader that cannot splice has in memory at a time.
const PIECE: u64 = 128 << 10;

struct Incoming {
    pool: &'static Pool,
    /// Or why it has broken.
    connection: Result<Connection, BodyError>,
    call: Call,
    left: u64,
    is_stored: bool,
}

impl Bulk {
    /// The body that `ticket` stands for: over TCP if that works, and else on the call's stream.
    pub(in crate::cluster) async fn redeem(
        &'static self,
        peer: SocketAddr,
        ticket: Ticket,
        mut call: Call,
    ) -> Result<Body, PeerError> {
        let pool = &self.pool;
        match call.watch.over(self.connection_for(peer, &ticket)).await? {
            Ok(Some(connection)) => {
                pool.note_success(peer);
                let incoming = Incoming {
                    pool,
                    connection: Ok(connection),
                    call,
                    left: ticket.length,
                    is_stored: ticket.is_stored,
                };
                return Ok(Body::Socket(Box::new(SocketPart {
                    source: Box::new(incoming),
                    is_stored: ticket.is_stored,
                    wrapper: Wrapper::default(),
                    needs_stream: None,
                })));
            }
            Ok(None) => {}
            Err(error) => pool.note_failure(peer, &error),
        }
        METRICS.bulk_fallbacks.add(1);
        call.watch.over(call.send.write_all(&FALL_BACK)).await??;
        Ok(receive_body(call, Some(ticket.length)))
    }

    /// One on which the ticket's body comes next. `None` if the path is not to be tried.
    async fn connection_for(
        &'static self,
        peer: SocketAddr,
        ticket: &Ticket,
    ) -> io::Result<Option<Connection>> {
        if !self.pool.may_try(peer) {
            return Ok(None);
        }
        if let Some(idle) = self.pool.take_idle(peer) {
            match claim(idle, ticket).await {
                Ok(connection) => return Ok(Some(connection)),
                // Whatever has ended this one, such as a restart, has probably ended the others.
                Err(_) => self.pool.forget_idle(peer),
            }
        }
        let Some(connection) = Box::pin(self.pool.connect(peer)).await? else { return Ok(None) };
        claim(connection, ticket).await.map(Some)
    }
}

async fn claim(mut connection: Connection, ticket: &Ticket) -> io::Result<Connection> {
    let mut receipt = Nonce::default();
    // Nothing comes before the claim has gone. Told so, tokio does not try to read too early.
    let nothing = || Err::<(), _>(io::ErrorKind::WouldBlock.into());
    let _ = connection.socket.try_io(Interest::READABLE, nothing);
    let exchange = async {
        connection.socket.write_all(&ticket.claim.0).await?;
        connection.socket.read_exact(&mut receipt.0).await
    };
    match timeout(RECEIPT_TIMEOUT, exchange).await {
        Ok(Ok(_)) if receipt == ticket.receipt => Ok(connection),
        Ok(Ok(_)) => Err(io::Error::other("another program answers on its TCP port")),
        Ok(Err(_)) => Err(io::Error::other("its TCP port closed the connection")),
        Err(_) => Err(io::Error::other("its TCP port does not answer")),
    }
}

/// A body that is still arriving from its origin may pause for as long as that does.
async fn unless_stalled(
    is_stored: bool,
    read: impl Future<Output = io::Result<usize>>,
) -> io::Result<usize> {
    if is_stored { timeout(STALL_TIMEOUT, read).await? } else { read.await }
}

impl Incoming {
    async fn read(&mut self) -> Result<Option<Bytes>, BodyError> {
        if self.left == 0 {
            return Ok(None);
        }
        let connection = self.connection.as_mut().map_err(|error| error.clone())?;
        let most = self.left.min(PIECE) as usize;
        let mut piece = BytesMut::with_capacity(most).limit(most);
        let read = self
            .call
            .watch
            .over(unless_stalled(self.is_stored, connection.socket.read_buf(&mut piece)))
            .await;
        self.count(read).await?;
        Ok(Some(piece.into_inner().freeze()))
    }

    async fn fill_pipe(&mut self) -> Option<(&mut Pipe, u64)> {
        let Connection { socket, pipe, .. } = self.connection.as_mut().ok()?;
        let pipe = match pipe {
            Some(pipe) => pipe,
            None => pipe.insert(Pipe::new().ok()?),
        };
        let most = self.left.min(i32::MAX as u64) as usize;
        let filling = socket.async_io(Interest::READABLE, || pipe.fill_from(socket, most));
        let read = self.call.watch.over(unless_stalled(self.is_stored, filling)).await;
        let moved = self.count(read).await.ok()?;
        Some((self.connection.as_mut().ok()?.pipe.as_mut()?, moved))
    }

    /// Accounts for one read. If that has failed, the connection is closed.
    async fn count(
        &mut self,
        read: Result<io::Result<usize>, Unreachable>,
    ) -> Result<u64, BodyError> {
        let error = match read {
            Ok(Ok(bytes @ 1..)) => {
                let bytes = bytes as u64;
                self.left -= bytes;
                METRICS.peer_bytes.add(bytes);
                METRICS.bulk_bytes.add(bytes);
                return Ok(bytes);
            }
            Ok(ended) => {
                let error = ended.err().unwrap_or(io::ErrorKind::UnexpectedEof.into());
                Box::pin(self.explain(&error)).await
            }
            Err(silent) => ClusterFault::PeerLost(silent.to_string()).into(),
        };
        self.connection = Err(error.clone());
        Err(error)
    }

    /// Unless the owner says that the fault is its own or its origin's, the path counts as closed.
    async fn explain(&mut self, error: &io::Error) -> BodyError {
        let reset = timeout(REASON_TIMEOUT, self.call.recv.received_reset()).await;
        match (reset, &self.connection) {
            (Ok(Ok(Some(SOURCE_FAILED))), _) => return SenderFault::OriginBrokeOff.into(),
            (Ok(Ok(Some(NODE_FAILED))), _) | (_, Err(_)) => {}
            (_, Ok(connection)) => self.pool.note_failure(connection.peer, error),
        }
        ClusterFault::PeerLost(error.to_string()).into()
    }
}

impl SocketSource for Incoming {
    fn left(&self) -> u64 {
        self.left
    }

    fn splice(&mut self) -> BoxFuture<'_, Option<(&mut Pipe, u64)>> {
        Box::pin(self.fill_pipe())
    }

    fn into_stream(self: Box<Self>) -> Body {
        let length = self.left;
        let pieces = stream::try_unfold(self, |mut incoming| async move {
            Ok(incoming.read().await?.map(|piece| (piece, incoming)))
        });
        Body::stream(pieces, Some(length))
    }
}

impl Drop for Incoming {
    /// Any byte that is left in the socket or the pipe would be taken for the next body's.
    fn drop(&mut self) {
        let connection = std::mem::replace(&mut self.connection, Err(BodyError::Stalled));
        if let Ok(connection) = connection
            && self.left == 0
            && connection.pipe.as_ref().is_none_or(Pipe::is_empty)
        {
            self.pool.put_back(connection);
        }
    }
}
