//! An origin of small objects with short lifetimes, which can be put into trouble.

use std::{fmt, net::SocketAddr};

use anyhow::Result;
use clap::ValueEnum;
use shoal_testnet::{RawOrigin, RawReply};
use tokio::sync::watch;

const BODY_SIZE: usize = 8 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(super) enum Trouble {
    #[value(name = "503")]
    Unavailable,
    /// With `Retry-After: 5`
    #[value(name = "429")]
    RateLimit,
    /// It reads each request, and answers when the phase is over
    Hang,
    /// It reads each request, and resets the connection
    Reset,
}

pub(super) struct TroubledOrigin {
    server: RawOrigin,
    trouble: watch::Sender<Option<Trouble>>,
}

impl TroubledOrigin {
    pub(super) async fn start() -> Result<Self> {
        let (trouble, current) = watch::channel(None);
        let server =
            RawOrigin::start(move |request| answer(request.target().into(), current.clone()));
        Ok(Self { server: server.await?, trouble })
    }

    pub(super) fn set(&self, trouble: Option<Trouble>) {
        self.trouble.send_replace(trouble);
    }

    pub(super) fn requests(&self) -> u64 {
        self.server.fetches()
    }

    pub(super) fn addr(&self) -> SocketAddr {
        self.server.addr
    }

    pub(super) fn url(&self) -> &str {
        &self.server.url
    }
}

pub(super) fn body_of(path: &str) -> String {
    format!("{path:.<BODY_SIZE$}")
}

async fn answer(path: String, mut trouble: watch::Receiver<Option<Trouble>>) -> RawReply {
    let now = trouble.wait_for(|&trouble| trouble != Some(Trouble::Hang)).await.map(|now| *now);
    match now {
        Ok(None) => RawReply::with_body(
            "200 OK\r\nCache-Control: max-age=5, stale-if-error=3600",
            &body_of(&path),
        ),
        Ok(Some(Trouble::Unavailable)) => RawReply::with_body("503 Service Unavailable", "down"),
        Ok(Some(Trouble::RateLimit)) => {
            RawReply::with_body("429 Too Many Requests\r\nRetry-After: 5", "slow down")
        }
        Ok(Some(Trouble::Reset | Trouble::Hang)) | Err(_) => RawReply::Reset,
    }
}

impl fmt::Display for Trouble {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| f.write_str(value.get_name()))
    }
}
