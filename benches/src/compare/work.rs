//! The kinds of work, and the origin behind them.

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use futures_util::{TryStreamExt, stream};
use serde::Serialize;
use shoal_testnet::{Origin, Payload, Reply};

use super::servers::{Kind, Server};

pub(super) const ZIPF_OBJECTS: u64 = 200_000;
pub(super) const RANGE: u64 = 64 << 10;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Work {
    Small,
    Medium,
    Large,
    Connections,
    Range,
    Tls,
    Zipf,
    Misses,
    Relay,
    RelayMedium,
    RelayLarge,
    Latency,
}

impl Work {
    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Small => "1 KiB hits",
            Self::Medium => "100 KiB hits",
            Self::Large => "16 MiB hits",
            Self::Connections => "1 KiB hits, a new connection each",
            Self::Range => "64 KiB ranges of a 16 MiB file",
            Self::RelayMedium => "100 KiB hits on another node",
            Self::RelayLarge => "16 MiB hits on another node",
            Self::Tls => "1 KiB hits, TLS and HTTP/2",
            Self::Zipf => "Zipf hits, 200,000 of 4 KiB",
            Self::Misses => "Stored misses, 4 KiB",
            Self::Relay => "1 KiB hits on another node",
            Self::Latency => "1 KiB hits at half of nginx's peak",
        }
    }

    pub(super) fn size(self) -> u64 {
        match self {
            Self::Small | Self::Connections | Self::Tls | Self::Relay | Self::Latency => 1 << 10,
            Self::Zipf | Self::Misses => 4 << 10,
            Self::Medium | Self::RelayMedium => 100 << 10,
            Self::Large | Self::Range | Self::RelayLarge => 16 << 20,
        }
    }

    pub(super) fn is_relayed(self) -> bool {
        matches!(self, Self::Relay | Self::RelayMedium | Self::RelayLarge)
    }

    pub(super) fn contenders(self) -> &'static [Kind] {
        use Kind::{Nginx, NginxCopying, Shoal, ShoalOverQuic, TrafficServer, Varnish};
        match self {
            Self::RelayMedium | Self::RelayLarge => {
                &[Shoal, ShoalOverQuic, Nginx, NginxCopying, TrafficServer]
            }
            Self::Small | Self::Medium | Self::Large | Self::Connections | Self::Range => {
                &[Shoal, Nginx, NginxCopying, Varnish, TrafficServer]
            }
            // Varnish 7.1 has no TLS, and with TLS nginx cannot use sendfile.
            Self::Tls => &[Shoal, NginxCopying, TrafficServer],
            Self::Zipf | Self::Misses | Self::Relay | Self::Latency => {
                &[Shoal, Nginx, NginxCopying]
            }
        }
    }

    /// Followed by a number, it is a path.
    pub(crate) fn folder(self) -> String {
        format!("/{}/", self.size())
    }

    pub(crate) async fn warm(self, server: &Server) -> Result<()> {
        let objects = if self == Self::Zipf { ZIPF_OBJECTS } else { 1 };
        let paths = stream::iter((0..objects).map(|n| Ok(format!("{}{n}", self.folder()))));
        paths.try_for_each_concurrent(32, async |path| check(server, &path).await).await?;
        server.settled_cpu().await;
        check(server, &format!("{}0", self.folder())).await
    }
}

pub(crate) async fn check(server: &Server, path: &str) -> Result<()> {
    let got = server.client.get(&format!("http://{}{path}", server.http)).expect(payload(path));
    got.await
        .map(drop)
        .with_context(|| format!("{} gave a wrong answer for {path}", server.kind.title()))
}

pub(super) async fn check_range(server: &Server, path: &str) -> Result<()> {
    let call = server.client.get(&format!("http://{}{path}", server.http));
    let got = call.range(format!("{RANGE}-{}", 2 * RANGE - 1)).await?;
    let is_right = got.status == 206 && got.body == payload(path).bytes(RANGE..2 * RANGE);
    ensure!(is_right, "{} gave a wrong range of {path}", server.kind.title());
    Ok(())
}

/// `/SIZE/NUMBER` has that size, and bytes that depend on the number.
fn payload(path: &str) -> Payload {
    let mut numbers = path.split('/').flat_map(str::parse);
    let size = numbers.next().unwrap_or_default();
    Payload::new(numbers.next().unwrap_or_default(), size)
}

pub(crate) async fn origin() -> Result<Origin> {
    Origin::start(async |request| {
        let payload = payload(&request.path);
        let reply = Reply::bytes(payload.bytes(0..payload.length)).max_age(86_400);
        let reply =
            reply.header("etag", payload.etag()).header("content-type", "application/octet-stream");
        let reply = reply.header("accept-ranges", "bytes");
        match request.header("x-tag") {
            Some(tag) => reply.header("cache-tag", tag),
            None => reply,
        }
    })
    .await
}
