//! Closing a connection so that its client still gets the last response.

use std::time::Duration;

use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt},
    sync::Semaphore,
    time::timeout,
};

/// Connections that are given time to read their last response.
static LINGERING: Semaphore = Semaphore::const_new(32);

/// A client may send all of an upload before it reads the refusal. The rest is read and discarded
/// for this long at most, and until the client pauses.
pub(super) const UPLOAD_LINGER: Duration = Duration::from_secs(30);
pub(super) const UPLOAD_PAUSE: Duration = Duration::from_secs(1);

/// Closing a socket with unread input resets it, and the client might never see the response.
pub(super) async fn lingering_close(
    io: &mut (impl AsyncRead + AsyncWrite + Unpin),
    last_response: &[u8],
) {
    let turn = LINGERING.try_acquire();
    let closing = async {
        io.write_all(last_response).await?;
        io.shutdown().await?;
        tokio::io::copy(&mut io.take(4 << 20), &mut tokio::io::sink()).await
    };
    let _ = timeout(Duration::from_millis(if turn.is_ok() { 1000 } else { 5 }), closing).await;
}

/// The same after a response to a request whose body is still coming.
pub(super) async fn close_after_upload(io: &mut (impl AsyncRead + AsyncWrite + Unpin)) {
    let closing = async {
        let _ = io.shutdown().await;
        let mut discarded = vec![0; 16 << 10];
        while let Ok(Ok(1..)) = timeout(UPLOAD_PAUSE, io.read(&mut discarded)).await {}
    };
    let _ = timeout(UPLOAD_LINGER, closing).await;
}
