//! Waiting for conditions, so that no test depends on how fast the machine is.

use std::{net::SocketAddr, time::Duration};

use anyhow::{Context, Result};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;

/// Far beyond what anything takes, even on a loaded machine.
pub(crate) const TIMEOUT: Duration = Duration::from_secs(40);

/// Polls until `holds` is true. An error counts as false.
pub async fn eventually(what: &str, holds: impl AsyncFnMut() -> Result<bool>) -> Result<()> {
    within(TIMEOUT, what, holds).await
}

/// Like [`eventually`], for a condition that is promised within a certain time.
pub async fn within(
    limit: Duration,
    what: &str,
    mut holds: impl AsyncFnMut() -> Result<bool>,
) -> Result<()> {
    let mut last_error = String::new();
    let polling = async {
        loop {
            match holds().await {
                Ok(true) => return,
                Ok(false) => last_error.clear(),
                Err(error) => last_error = format!(" ({error:#})"),
            }
            sleep(Duration::from_millis(20)).await;
        }
    };
    let waited = timeout(limit, polling).await;
    waited.with_context(|| format!("not within {limit:?}: {what}{last_error}"))
}

/// Waits until a server accepts connections.
pub async fn listens(addr: SocketAddr) -> Result<()> {
    eventually("it listens", async || Ok(tokio::net::TcpStream::connect(addr).await.is_ok())).await
}

/// Holds an origin at some point of its answer until the test lets it go on.
#[derive(Clone, Default)]
pub struct Gate(CancellationToken);

impl Gate {
    pub fn open(&self) {
        self.0.cancel();
    }

    pub async fn pass(&self) {
        self.0.cancelled().await;
    }
}
