//! Bodies on a peer stream.
//!
//! QUIC gives every stream the same window, and many slow clients would each fill theirs. So the
//! receiver grants credit itself: a little at first, and more, from a shared pool, as it keeps up.

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use quinn::{ReadError, RecvStream, SendStream, VarInt};
use shoal_membership::{Call, Watch};
use tokio::sync::{Semaphore, SemaphorePermit, mpsc};

use super::{Cluster, transfers::OpenTransfer};
use crate::{
    base::metrics::METRICS,
    message::{
        body::Body,
        body_error::{BodyError, ClusterFault, SenderFault},
    },
    model::Pace,
};

/// What a sender may send before it is granted anything.
pub(crate) const FIRST_CREDIT: usize = 64 << 10;
const _: () = assert!(FIRST_CREDIT as u64 <= shoal_policy::crowd::COUNTED_ABOVE);
const MAX_WINDOW: usize = 4 << 20;
const QUEUED_PIECES: usize = 512;
/// Credit beyond the first, for all streams together.
static POOL: Semaphore = Semaphore::const_new(48 << 20);

/// Why a sender resets its stream.
pub(super) const NODE_FAILED: VarInt = VarInt::from_u32(1);
pub(super) const SOURCE_FAILED: VarInt = VarInt::from_u32(2);
/// The body was on the bulk path, whose connection has failed.
pub(super) const PATH_FAILED: VarInt = VarInt::from_u32(3);

impl Cluster {
    /// Sends a body after the reply to a call.
    pub(crate) async fn send_body(
        &self,
        body: Body,
        pace: Pace,
        send: &mut SendStream,
        recv: &mut RecvStream,
    ) {
        if pace != Pace::Client {
            let _ = send.set_priority(-1);
        }
        let _transfer = OpenTransfer::of(body.left());
        // A stream that is merely dropped would end as if the body were complete.
        if let Err(code) = self.send_pieces(body, pace, send, recv).await {
            let _ = send.reset(code);
        }
    }

    async fn send_pieces(
        &self,
        mut body: Body,
        pace: Pace,
        send: &mut SendStream,
        recv: &mut RecvStream,
    ) -> Result<(), VarInt> {
        let mut credit = FIRST_CREDIT;
        loop {
            let next = tokio::select! {
                biased;
                next = body.try_next() => next,
                _ = send.stopped() => return Err(NODE_FAILED),
            };
            let mut piece = match next {
                Ok(Some(piece)) => piece,
                Ok(None) => return Ok(()),
                Err(error) => return Err(reset_code(&error)),
            };
            while !piece.is_empty() {
                if credit == 0 {
                    let mut grant = [0; 4];
                    recv.read_exact(&mut grant).await.map_err(|_| NODE_FAILED)?;
                    credit = u32::from_le_bytes(grant) as usize;
                }
                let part = piece.split_to(piece.len().min(credit));
                credit -= part.len();
                self.pace(pace, part.len() as u64).await;
                send.write_chunk(part).await.map_err(|_| NODE_FAILED)?;
            }
        }
    }
}

pub(super) fn reset_code(error: &BodyError) -> VarInt {
    match error {
        BodyError::Cluster(_) => NODE_FAILED,
        BodyError::Sender(_) | BodyError::Stalled => SOURCE_FAILED,
    }
}

/// The body that follows the reply to `call`.
pub(super) fn receive_body(call: Call, length: Option<u64>) -> Body {
    let Call { send, recv, watch } = call;
    let (arrived, pieces) = mpsc::channel(QUEUED_PIECES);
    tokio::spawn(unpack(recv, arrived));
    let inflow = Inflow { send, pieces, watch, window: FIRST_CREDIT, taken: 0, borrowed: None };
    let pieces = stream::try_unfold(inflow, |mut inflow| async move {
        Ok(inflow.next().await?.map(|piece| (piece, inflow)))
    });
    Body::stream(pieces, length)
}

/// Copies bytes out of QUIC as they arrive. Left there for a slow client, each packet would keep
/// alive the whole batch that the kernel delivered it in.
async fn unpack(mut recv: RecvStream, arrived: mpsc::Sender<Result<Bytes, BodyError>>) {
    loop {
        let mut packets = [const { Bytes::new() }; 64];
        let read = tokio::select! {
            biased;
            read = recv.read_chunks(&mut packets) => read,
            () = arrived.closed() => return,
        };
        let piece = match read {
            Ok(Some(count)) => Ok(packets[..count].concat().into()),
            Ok(None) => Ok(Bytes::new()),
            Err(ReadError::Reset(SOURCE_FAILED)) => Err(SenderFault::OriginBrokeOff.into()),
            Err(error) => Err(ClusterFault::PeerLost(error.to_string()).into()),
        };
        packets.fill(Bytes::new());
        let is_last = !piece.as_ref().is_ok_and(|piece: &Bytes| !piece.is_empty());
        if arrived.send(piece).await.is_err() || is_last {
            return;
        }
    }
}

struct Inflow {
    send: SendStream,
    /// An empty piece is the end.
    pieces: mpsc::Receiver<Result<Bytes, BodyError>>,
    watch: Watch,
    window: usize,
    /// Bytes read since the last grant.
    taken: usize,
    /// The part of `window` that comes from the pool.
    borrowed: Option<SemaphorePermit<'static>>,
}

impl Inflow {
    async fn next(&mut self) -> Result<Option<Bytes>, BodyError> {
        if self.taken >= self.window / 4 {
            self.grant().await;
        }
        let received = self.watch.over(self.pieces.recv()).await;
        let piece = received.map_err(|error| ClusterFault::PeerLost(error.to_string()))?;
        let piece = piece.ok_or(ClusterFault::Stopping)??;
        self.taken += piece.len();
        METRICS.peer_bytes.add(piece.len() as u64);
        Ok(Some(piece).filter(|piece| !piece.is_empty()))
    }

    async fn grant(&mut self) {
        let mut grant = std::mem::take(&mut self.taken);
        let more = grant.min(MAX_WINDOW - self.window);
        if let Ok(permit) = POOL.try_acquire_many(more as u32) {
            match &mut self.borrowed {
                Some(borrowed) => borrowed.merge(permit),
                None => self.borrowed = Some(permit),
            }
            self.window += more;
            grant += more;
        }
        // If this fails, the sender has finished, or the next read will say what went wrong.
        let _ = self.watch.over(self.send.write_all(&(grant as u32).to_le_bytes())).await;
    }
}
