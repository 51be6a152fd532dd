//! A request's body. The connection reads each piece when the body's holder asks for it.

use std::{
    io,
    task::{Context, Poll},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use futures_util::stream;
use tokio::{
    sync::{mpsc, oneshot},
    time::timeout,
};

use super::{framing::Framing, output::Output};
use crate::message::{
    body::Body,
    body_error::{BodyError, SenderFault},
};

pub(super) const CONTINUE: &[u8] = b"HTTP/1.1 100 Continue\r\n\r\n";

/// `None` is the end.
type Piece = Result<Option<Bytes>, BodyError>;

/// The connection's end of a body.
pub(super) struct Upload {
    framing: Framing,
    /// Closed when the holder has let go.
    demands: mpsc::Receiver<oneshot::Sender<Piece>>,
    demand: Option<oneshot::Sender<Piece>>,
    owes_continue: bool,
    /// Where the body ends can no longer be known.
    is_broken: bool,
}

impl Upload {
    /// The client may pause for at most `time_limit`.
    pub(super) fn begin(
        framing: Framing,
        owes_continue: bool,
        time_limit: Duration,
    ) -> (Self, Body) {
        let (demander, demands) = mpsc::channel::<oneshot::Sender<Piece>>(1);
        let pieces = stream::try_unfold(demander, move |demander| async move {
            let (answer, piece) = oneshot::channel();
            let _ = demander.send(answer).await;
            let piece = timeout(time_limit, piece).await.map_err(|_| BodyError::Stalled)?;
            Ok(piece.unwrap_or_else(|_| Err(hung_up()))?.map(|piece| (piece, demander)))
        });
        let length = if let Framing::Sized(length) = framing { Some(length) } else { None };
        let upload = Self { framing, demands, demand: None, owes_continue, is_broken: false };
        (upload, Body::stream(pieces, length))
    }

    pub(super) fn is_complete(&self) -> bool {
        self.framing.is_complete()
    }

    /// Answers the holder for as long as it asks and `read` adds to `input`.
    pub(super) fn feed(
        &mut self,
        cx: &mut Context<'_>,
        input: &mut BytesMut,
        output: &mut Output,
        mut read: impl FnMut(&mut Context<'_>, &mut BytesMut) -> Poll<io::Result<()>>,
    ) {
        while let Some(mut demand) = self.demand.take().or_else(|| self.next_demand(cx)) {
            if std::mem::take(&mut self.owes_continue) {
                output.push(&Bytes::from_static(CONTINUE));
            }
            let piece = loop {
                match self.framing.read(input) {
                    Ok(None) if !self.is_complete() => match read(cx, input) {
                        Poll::Ready(Ok(())) => {}
                        Poll::Ready(Err(_)) => break Err(hung_up()),
                        Poll::Pending if demand.poll_closed(cx).is_ready() => {
                            break Err(BodyError::Stalled);
                        }
                        Poll::Pending => return self.demand = Some(demand),
                    },
                    piece => break piece,
                }
            };
            self.is_broken |= piece.is_err();
            let _ = demand.send(piece);
        }
    }

    fn next_demand(&mut self, cx: &mut Context<'_>) -> Option<oneshot::Sender<Piece>> {
        match self.demands.poll_recv(cx) {
            Poll::Ready(demand) => demand,
            Poll::Pending => None,
        }
    }

    /// The response is about to begin. False if no request can follow this one.
    pub(super) fn answer(&mut self, input: &mut BytesMut) -> bool {
        // A client that was not told to go on may send its body, or may not.
        let is_unsettled = std::mem::take(&mut self.owes_continue);
        self.has_ended(input).unwrap_or(!is_unsettled)
    }

    /// `None` while the holder may still ask. Then, whether the body's end has been found. What
    /// the holder has left is skipped if it has come, and is not waited for.
    pub(super) fn has_ended(&mut self, input: &mut BytesMut) -> Option<bool> {
        if self.is_broken || self.is_complete() {
            return Some(!self.is_broken);
        } else if !self.demands.is_closed() {
            return None;
        }
        while let Ok(Some(_)) = self.framing.read(input) {}
        Some(self.is_complete())
    }
}

fn hung_up() -> BodyError {
    SenderFault::ClientHungUp.into()
}
