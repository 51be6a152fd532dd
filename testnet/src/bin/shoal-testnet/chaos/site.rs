//! The origin of a chaos run: objects whose bytes follow from their path and version.

use std::{
    sync::{
        Arc, LazyLock,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use shoal_testnet::{Gate, Payload, Reply, Seen};
use tokio::sync::watch;

/// Objects that are written and purged.
pub(super) const OBJECTS: usize = 96;
/// Objects that never change, so that the origin owes each to the cluster only once.
pub(super) const PACKAGES: usize = 32;
/// The body of every blob, and of every file that is asked for by range first.
pub(super) const LARGE: Payload = Payload::new(77, 3_300_000);
pub(super) const MANIFEST: &str = "a manifest";

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum OriginMode {
    #[default]
    Healthy,
    /// It answers 503, or cuts its bodies short.
    Erring,
    Stalling,
    /// It sends wrong blobs, slices as whole files, and errors with long lifetimes.
    Lying,
}

/// What is asked for while the origin lies, and afterwards. Each round has URLs of its own.
#[derive(Clone, Copy, Debug)]
pub(super) enum Unshareable {
    Blob,
    Range,
    Manifest,
}

pub(super) struct Site {
    versions: [AtomicU64; OBJECTS],
    pub(super) mode: watch::Sender<OriginMode>,
    /// Requests that met it in a bad mood.
    pub(super) mistreated: AtomicU64,
    /// By [`Unshareable`].
    pub(super) lies: [AtomicU64; 3],
    /// The body bytes of packages that it has begun to send.
    pub(super) package_bytes: AtomicU64,
}

impl Site {
    pub(super) fn new() -> Arc<Self> {
        Arc::new(Self {
            versions: std::array::from_fn(|_| 1.into()),
            mode: watch::Sender::default(),
            mistreated: 0.into(),
            lies: Default::default(),
            package_bytes: 0.into(),
        })
    }

    /// Shoal's settings for it.
    pub(super) fn config(origin: &str) -> String {
        format!(
            "[sites.web]
            origins = '{origin}'
            rules = [{{ path = '/page', stale_while_revalidate = '1h', stale_if_error = '1h' }}]

            [sites.registry]
            origins = '{origin}'
            prefix = '/v2'
            strip_prefix = false
            preset = 'oci'"
        )
    }

    pub(super) fn version(&self, object: usize) -> u64 {
        self.versions[object].load(SeqCst)
    }

    /// Returns the new version.
    pub(super) fn change(&self, object: usize) -> u64 {
        self.versions[object].fetch_add(1, SeqCst) + 1
    }

    pub(super) async fn answer(self: Arc<Self>, request: Seen) -> Reply {
        let mode = *self.mode.borrow();
        self.mistreated.fetch_add((mode != OriginMode::Healthy).into(), SeqCst);
        if mode == OriginMode::Erring && request.number.is_multiple_of(2) {
            return Reply::text("").status(503);
        }
        // The answer is decided first, so that a stall makes it an old one.
        let reply = self.reply(&request, mode == OriginMode::Lying);
        let _ = self.mode.subscribe().wait_for(|&mode| mode != OriginMode::Stalling).await;
        if mode == OriginMode::Erring { reply.cut_at(500) } else { reply }
    }

    fn reply(&self, request: &Seen, is_lying: bool) -> Reply {
        let segments: Vec<_> = request.path.split('/').skip(1).collect();
        let number = segments.iter().find_map(|segment| segment.parse().ok()).unwrap_or(0);
        let unshareable = match segments[..] {
            ["page"] => return page(request),
            ["packages", _] => return self.package(request, number),
            ["v2", _, "blobs", _] => Unshareable::Blob,
            ["v2", ..] => Unshareable::Manifest,
            ["ranged", _] => Unshareable::Range,
            _ => return self.object(request, number),
        };
        match is_lying.then(|| unshareable.lie(request)).flatten() {
            Some(lie) => {
                self.lies[unshareable as usize].fetch_add(1, SeqCst);
                lie
            }
            None => unshareable.truth(request),
        }
    }

    fn object(&self, request: &Seen, object: usize) -> Reply {
        let is_read = request.method.is_safe();
        let version = if is_read { self.version(object) } else { self.change(object) };
        let reply = if is_read {
            Reply::file(request, payload(object, version)).max_age(86_400)
        } else {
            Reply::text("")
        };
        reply.header("x-version", version).header("cache-tag", format!("tag{object}"))
    }

    fn package(&self, request: &Seen, number: usize) -> Reply {
        let reply = Reply::file(request, package(number)).cache_control("max-age=86400, immutable");
        let length = reply.0.headers().get("content-length").and_then(|value| value.to_str().ok());
        self.package_bytes
            .fetch_add(length.and_then(|text| text.parse().ok()).unwrap_or(0), SeqCst);
        reply
    }
}

impl Unshareable {
    pub(super) const ALL: [Self; 3] = [Self::Blob, Self::Range, Self::Manifest];

    pub(super) fn path(self, round: u64) -> String {
        static DIGEST: LazyLock<String> = LazyLock::new(|| LARGE.sha256());
        match self {
            Self::Blob => format!("/v2/round{round}/blobs/sha256:{}", *DIGEST),
            Self::Range => format!("/ranged/round{round}"),
            Self::Manifest => format!("/v2/round{round}/manifests/latest"),
        }
    }

    fn truth(self, request: &Seen) -> Reply {
        match self {
            Self::Blob | Self::Range => Reply::file(request, LARGE).max_age(86_400),
            Self::Manifest => Reply::text(MANIFEST).header("etag", "\"1\""),
        }
    }

    fn lie(self, request: &Seen) -> Option<Reply> {
        let is_ranged = request.header("range").is_some();
        match self {
            // The pause lets copies begin, and a range is told the truth to fill their gaps.
            Self::Blob if !is_ranged => {
                let gate = Gate::default();
                let reply = self.truth(request).flip_at(1000).pause_at(2_500_000, &gate);
                tokio::spawn(async move {
                    tokio::time::sleep(Duration::from_millis(300)).await;
                    gate.open();
                });
                Some(reply)
            }
            Self::Range if is_ranged => Some(self.truth(request).status(200)),
            Self::Manifest => Some(Reply::text("an error").status(502).max_age(21_600)),
            Self::Blob | Self::Range => None,
        }
    }
}

/// It names the client's cookie, and says nothing about caching.
fn page(request: &Seen) -> Reply {
    let user = request.header("cookie").unwrap_or_default();
    let etag = format!("\"{user}\"");
    if request.header("if-none-match") == Some(&etag) {
        Reply::text("").status(304).header("etag", etag)
    } else {
        Reply::text(user).header("etag", etag)
    }
}

pub(super) fn path(object: usize) -> String {
    format!("/{object}/file")
}

pub(super) fn payload(object: usize, version: u64) -> Payload {
    let length = match object % 16 {
        0 => 3_300_000,
        1 => 1_100_000,
        2..5 => 150_000,
        _ => 2000,
    };
    Payload::new(version * OBJECTS as u64 + object as u64, length + version % 100)
}

pub(super) fn package_path(number: usize) -> String {
    format!("/packages/{number}")
}

pub(super) fn package(number: usize) -> Payload {
    Payload::new(
        500_000 + number as u64,
        if number.is_multiple_of(16) { 1_500_000 } else { [3000, 90_000][number % 2] },
    )
}
