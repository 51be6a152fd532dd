//! Speaking HTTP/2 with one client: accepting its streams, and ending the connection in good order.
//!
//! This uses h2 and not hyper's server, which can neither send `100 Continue` nor give up on one
//! stream whose client has stopped reading.

mod cork;
mod outgoing;
mod request;
mod stream;

use std::{future::poll_fn, task::Poll, time::Duration};

use bytes::Bytes;
use cork::Cork;
use h2::{Reason, server::Builder};
use stream::Streams;
use tokio::{
    io::{AsyncRead, AsyncReadExt},
    time::timeout,
};

use super::{
    linger::lingering_close,
    listener::ConnectionContext,
    socket::{ClientStream, Socket},
};

const STREAMS: u32 = 256;
const STREAM_WINDOW: u32 = 256 << 10;
/// Room for every stream's window, so that uploads which the origin is slow to take hold up no other.
const CONNECTION_WINDOW: u32 = STREAM_WINDOW * (STREAMS + 1);
/// How long a connection with no streams waits for its client to take or acknowledge GOAWAY.
const GOAWAY_GRACE: Duration = Duration::from_secs(1);
/// At a stop, a client that has sent nothing for so long is taken to have finished.
const SILENCE: Duration = Duration::from_secs(5);

struct Connection<T> {
    h2: h2::server::Connection<Cork<Socket<T>>, Bytes>,
    cork: Cork<Socket<T>>,
    streams: Streams,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum End {
    Closed,
    Idle,
}

pub(super) async fn serve<T: ClientStream>(context: ConnectionContext, socket: Socket<T>) {
    let ConnectionContext { service, client, activity, limits, mut stopping } = context;
    // Above Shoal's own limits, which are the ones that name themselves.
    let head_size = 2 * (limits.header_size.0 + limits.url_length.0);
    let mut builder = Builder::new();
    builder
        .max_header_list_size(head_size as u32)
        .max_concurrent_streams(STREAMS)
        .initial_window_size(STREAM_WINDOW)
        .initial_connection_window_size(CONNECTION_WINDOW);

    let cork = Cork::new(socket.with_untimed_reads());
    let handshake = timeout(limits.header_timeout.0, builder.handshake(cork.clone()));
    let Some(Some(Ok(Ok(h2)))) = stopping.unless(cork.around(handshake)).await else { return };
    let streams = Streams::new(service, client, activity, &limits);
    let mut connection = Connection { h2, cork, streams };

    match stopping.unless(connection.accept()).await {
        Some(End::Closed) => {}
        Some(End::Idle) => {
            let _ = timeout(GOAWAY_GRACE, connection.say_goodbye()).await;
            lingering_close(&mut connection.cork, &[]).await;
        }
        None => {
            connection.finish_streams().await;
            read_until_silent(connection.cork).await;
        }
    }
}

impl<T: ClientStream> Connection<T> {
    async fn accept(&mut self) -> End {
        let Self { h2, cork, streams } = self;
        let accepting = poll_fn(|cx| {
            loop {
                match h2.poll_accept(cx) {
                    Poll::Ready(Some(Ok((request, reply)))) => streams.begin(request, reply),
                    Poll::Ready(_) => return Poll::Ready(End::Closed),
                    Poll::Pending => {
                        return cork.with_io(|socket| socket.poll_timeout(cx)).map(|_| End::Idle);
                    }
                }
            }
        });
        cork.around(accepting).await.unwrap_or(End::Closed)
    }

    /// For a stop. The stop's own timeout bounds this.
    async fn finish_streams(&mut self) {
        self.h2.graceful_shutdown();
        loop {
            match timeout(GOAWAY_GRACE, self.accept()).await {
                Ok(End::Closed) => return,
                Err(_) if self.h2.has_streams() => {}
                Ok(End::Idle) | Err(_) => return self.say_goodbye().await,
            }
        }
    }

    /// GOAWAY names the last stream, so a client can safely repeat a request that crosses it.
    /// This also waits for the end of the last response to be written.
    async fn say_goodbye(&mut self) {
        self.h2.abrupt_shutdown(Reason::NO_ERROR);
        let closed = poll_fn(|cx| self.h2.poll_closed(cx));
        self.cork.around(closed).await;
    }
}

/// A client acknowledges what it reads. To a closed socket that means a reset, and the end of the
/// last response, which the kernel still holds, would be lost. The stop's own timeout bounds this.
async fn read_until_silent(mut client: impl AsyncRead + Unpin) {
    let mut frames = [0; 256];
    while let Ok(Ok(1..)) = timeout(SILENCE, client.read(&mut frames)).await {}
}
