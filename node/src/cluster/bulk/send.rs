//! The owner's side: accepting connections, and sending a body to the one that has its ticket.

use std::{future::poll_fn, io, net::TcpListener, time::Duration};

use futures_util::TryStreamExt;
use quinn::{RecvStream, SendStream, VarInt};
use rustix::net::SendFlags;
use socket2::SockRef;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    sync::SemaphorePermit,
    time::{sleep, timeout},
};
use tracing::debug;

use super::{Bulk, FALL_BACK, IDLE_TIMEOUT, IssuedTicket};
use crate::{
    base::{
        tcp::Listener,
        zero_copy::{poll_send_file, poll_send_with},
    },
    cluster::{
        Cluster, OpenTransfer,
        flow::{FIRST_CREDIT, NODE_FAILED, PATH_FAILED, reset_code},
    },
    message::body::Body,
    model::{Nonce, Pace},
};

/// How long a ticket waits for its claim, and a new connection for its first.
const CLAIM_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) struct Accepted {
    socket: TcpStream,
    _slot: SemaphorePermit<'static>,
}

impl Bulk {
    pub(crate) fn listen(&'static self, listener: TcpListener) -> io::Result<()> {
        // Unsent pages of a file take no memory, and with more of them there are fewer wake-ups.
        let _ = SockRef::from(&listener).set_tcp_notsent_lowat(0);
        // As over QUIC. Where BBR is the default, its pacing costs a tenth more CPU.
        let _ = SockRef::from(&listener).set_tcp_congestion(b"cubic");
        let listener = Listener::new(listener)?;
        tokio::spawn(async move {
            loop {
                let socket = listener.accept_registered().await;
                if let Ok(slot) = self.slots.try_acquire() {
                    let connection = Accepted { socket, _slot: slot };
                    tokio::spawn(self.wait_for_claim(connection, CLAIM_TIMEOUT));
                }
            }
        });
        Ok(())
    }

    async fn wait_for_claim(&self, mut connection: Accepted, time_limit: Duration) {
        if let Ok(Some(claim)) = timeout(time_limit, read_claim(&mut connection.socket)).await
            && !self.tickets.claim(claim, connection)
        {
            debug!("closed a bulk connection that had no valid ticket");
        }
    }
}

impl Cluster {
    /// `None` if the body should go over QUIC.
    pub(crate) fn issue_ticket(&self, body: &Body) -> Option<IssuedTicket<'static>> {
        let length = body.left().filter(|&length| length > FIRST_CREDIT as u64)?;
        let is_stored = matches!(body, Body::Whole(_) | Body::File(_));
        Some(self.bulk?.tickets.issue(length, is_stored))
    }

    /// Sends a body after a reply that had this ticket.
    pub(crate) async fn send_for_ticket(
        &self,
        mut issued: IssuedTicket<'static>,
        body: Body,
        send: &mut SendStream,
        recv: &mut RecvStream,
    ) {
        let mut signal = FALL_BACK;
        let claimed = tokio::select! {
            biased;
            connection = &mut issued.claimed => connection.ok(),
            Ok(()) = recv.read_exact(&mut signal) => {
                drop(issued);
                return Box::pin(self.send_body(body, Pace::Client, send, recv)).await;
            }
            _ = send.stopped() => None,
            () = sleep(CLAIM_TIMEOUT) => None,
        };
        let Some((bulk, mut connection)) = self.bulk.zip(claimed) else {
            let _ = send.reset(NODE_FAILED);
            return;
        };

        let _transfer = OpenTransfer::of(body.left());
        let sent = tokio::select! {
            biased;
            sent = write_body(&mut connection.socket, issued.ticket.receipt, body) => sent,
            // The receipt has not got through. It is too late to fall back, so the caller resumes.
            Ok(()) = recv.read_exact(&mut signal) => Err(PATH_FAILED),
            _ = send.stopped() => Err(NODE_FAILED),
        };
        match sent {
            Ok(()) => drop(tokio::spawn(bulk.wait_for_claim(connection, IDLE_TIMEOUT))),
            Err(code) => drop(send.reset(code)),
        }
    }
}

/// With room for one byte more, a short read tells tokio that the next one has to wait.
async fn read_claim(socket: &mut TcpStream) -> Option<Nonce> {
    let mut buffer = [0; size_of::<Nonce>() + 1];
    let mut length = 0;
    while length < size_of::<Nonce>() {
        length += socket.read(&mut buffer[length..]).await.ok().filter(|&read| read > 0)?;
    }
    buffer[..length].try_into().ok().map(Nonce)
}

async fn write_body(socket: &mut TcpStream, receipt: Nonce, mut body: Body) -> Result<(), VarInt> {
    let lost = |_| PATH_FAILED;
    // A body that is at hand shares its first packet with the receipt. Any other may take its time.
    let more =
        if matches!(body, Body::Stream { .. }) { SendFlags::empty() } else { SendFlags::MORE };
    let send_receipt = || rustix::net::send(&*socket, &receipt.0, more | SendFlags::NOSIGNAL);
    let sent = poll_fn(|cx| poll_send_with(cx, socket, send_receipt)).await.map_err(lost)?;
    socket.write_all(&receipt.0[sent..]).await.map_err(lost)?;

    while body.left() != Some(0) {
        if let Body::File(file) = &mut body
            && let Some((file, mut part)) = file.take_ready()
        {
            while !part.is_empty() {
                let sent = poll_fn(|cx| poll_send_file(cx, socket, &file, &part)).await;
                part.start += sent.map_err(lost)? as u64;
            }
        } else {
            let piece = body.try_next().await.map_err(|error| reset_code(&error))?;
            socket.write_all(&piece.ok_or(NODE_FAILED)?).await.map_err(lost)?;
        }
    }
    Ok(())
}
