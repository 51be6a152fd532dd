//! A connection that has switched protocols, joined to the origin's.

use std::{io, time::Duration};

use bytes::Bytes;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, split},
    sync::Notify,
    time::timeout,
};

/// Copies bytes both ways, until both sides have ended or neither has spoken for `time_limit`.
/// `early` is what the client has sent already.
pub(super) async fn tunnel(
    client: impl AsyncRead + AsyncWrite,
    early: Bytes,
    origin: OnUpgrade,
    time_limit: Duration,
) {
    let Ok(origin) = origin.await else { return };
    let near = split(client);
    let far = split(TokioIo::new(origin));
    let moved = Notify::new();
    let up = pump(AsyncReadExt::chain(&early[..], near.0), far.1, &moved);
    tokio::select! {
        _ = async { tokio::try_join!(up, pump(far.0, near.1, &moved)) } => {}
        () = async { while timeout(time_limit, moved.notified()).await.is_ok() {} } => {}
    }
}

async fn pump(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    moved: &Notify,
) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(8 << 10);
    while from.read_buf(&mut buffer).await? > 0 {
        to.write_all(&buffer).await?;
        to.flush().await?;
        buffer.clear();
        moved.notify_one();
    }
    to.shutdown().await
}
