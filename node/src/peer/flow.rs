//! Bodies on a peer stream.
//!
//! QUIC gives every stream the same window, and many slow clients would each fill theirs. So the
//! receiver grants credit itself: a little at first, and more, from a shared pool, as it keeps up.

use bytes::Bytes;
use futures_util::{TryStreamExt, stream};
use quinn::{ReadError, RecvStream, SendStream, VarInt};
use shoal_membership::Call;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::Pace;
use crate::{
    body::{Body, Broken},
    metrics::METRICS,
    node::Node,
};

/// What a sender may send before it is granted anything.
pub(super) const FIRST_CREDIT: usize = 64 << 10;
const MAX_WINDOW: usize = 4 << 20;
/// Credit beyond the first, for all streams together.
static POOL: Semaphore = Semaphore::const_new(48 << 20);

/// Why a sender resets its stream.
const NODE_FAILED: VarInt = VarInt::from_u32(1);
const SOURCE_FAILED: VarInt = VarInt::from_u32(2);

pub(super) async fn send(
    node: &Node,
    mut body: Body,
    pace: Pace,
    send: &mut SendStream,
    recv: &mut RecvStream,
) {
    if pace != Pace::Client {
        let _ = send.set_priority(-1);
    }
    let mut credit = FIRST_CREDIT;
    let mut sending = async || -> Result<(), VarInt> {
        loop {
            let mut piece = tokio::select! {
                biased;
                next = body.try_next() => match next {
                    Ok(Some(piece)) => piece,
                    Ok(None) => return Ok(()),
                    Err(Broken::Cluster(_)) => return Err(NODE_FAILED),
                    Err(_) => return Err(SOURCE_FAILED),
                },
                _ = send.stopped() => return Err(NODE_FAILED),
            };
            while !piece.is_empty() {
                if credit == 0 {
                    let mut grant = [0; 4];
                    recv.read_exact(&mut grant).await.map_err(|_| NODE_FAILED)?;
                    credit = u32::from_le_bytes(grant) as usize;
                }
                let part = piece.split_to(piece.len().min(credit));
                credit -= part.len();
                node.duplicator.pace(node, pace, part.len() as u64).await;
                send.write_chunk(part).await.map_err(|_| NODE_FAILED)?;
            }
        }
    };
    // A stream that is merely dropped would end as if the body were complete.
    if let Err(code) = sending().await {
        let _ = send.reset(code);
    }
}

pub(super) fn receive(call: Call, length: Option<u64>) -> Body {
    let inflow = Inflow { call, window: FIRST_CREDIT, taken: 0, borrowed: None };
    let pieces = stream::try_unfold(inflow, |mut inflow| async move {
        Ok(inflow.next().await?.map(|piece| (piece, inflow)))
    });
    Body::stream(pieces, length)
}

struct Inflow {
    call: Call,
    window: usize,
    /// Bytes read since the last grant.
    taken: usize,
    borrowed: Option<SemaphorePermit<'static>>,
}

impl Inflow {
    async fn next(&mut self) -> Result<Option<Bytes>, Broken> {
        if self.taken >= self.window / 4 {
            self.grant().await;
        }
        let Call { recv, watch, .. } = &mut self.call;
        let mut packets = [const { Bytes::new() }; 64];
        let count = match watch.over(recv.read_chunks(&mut packets)).await {
            Ok(Ok(Some(count))) => count,
            Ok(Ok(None)) => return Ok(None),
            Ok(Err(ReadError::Reset(SOURCE_FAILED))) => {
                return Err(Broken::Source("the origin's response broke off".into()));
            }
            Ok(Err(error)) => return Err(Broken::Cluster(error.to_string())),
            Err(error) => return Err(Broken::Cluster(format!("the peer is lost: {error}"))),
        };
        // One large write to the client costs less than the copy that makes it.
        let piece = match &mut packets[..count] {
            [only] => std::mem::take(only),
            many => many.concat().into(),
        };
        self.taken += piece.len();
        METRICS.peer_bytes.add(piece.len() as u64);
        Ok(Some(piece))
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
        let Call { send, watch, .. } = &mut self.call;
        let _ = watch.over(send.write_all(&(grant as u32).to_le_bytes())).await;
    }
}
