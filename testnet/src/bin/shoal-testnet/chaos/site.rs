//! The origin of a chaos run: objects whose bytes follow from their number and version.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use shoal_testnet::{Payload, Reply, Seen};
use tokio::sync::watch;

pub(super) const OBJECTS: usize = 96;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Mood {
    #[default]
    Healthy,
    /// It answers 503, or cuts its bodies short.
    Erring,
    Stalling,
}

pub(super) struct Site {
    versions: [AtomicU64; OBJECTS],
    pub(super) mood: watch::Sender<Mood>,
    /// Requests that met it in a bad mood.
    pub(super) mistreated: AtomicU64,
}

impl Site {
    pub(super) fn new() -> Arc<Self> {
        let (mood, mistreated) = Default::default();
        Arc::new(Self { versions: std::array::from_fn(|_| 1.into()), mood, mistreated })
    }

    pub(super) fn version(&self, object: usize) -> u64 {
        self.versions[object].load(SeqCst)
    }

    /// Returns the new version.
    pub(super) fn change(&self, object: usize) -> u64 {
        self.versions[object].fetch_add(1, SeqCst) + 1
    }

    pub(super) async fn answer(self: Arc<Self>, request: Seen) -> Reply {
        let object = request.path.split('/').find_map(|part| part.parse().ok()).unwrap_or(0);
        let mood = *self.mood.borrow();
        self.mistreated.fetch_add((mood != Mood::Healthy).into(), SeqCst);
        if mood == Mood::Erring && request.number.is_multiple_of(2) {
            return Reply::text("").status(503);
        }
        let version =
            if request.method.is_safe() { self.version(object) } else { self.change(object) };
        // The answer is decided first, so that a stall makes it an old one.
        let _ = self.mood.subscribe().wait_for(|&mood| mood != Mood::Stalling).await;
        let reply = match request.method.is_safe() {
            true => Reply::file(&request, payload(object, version)).max_age(86_400),
            false => Reply::text(""),
        };
        let reply = reply.header("x-version", version).header("cache-tag", format!("tag{object}"));
        if mood == Mood::Erring { reply.cut_at(500) } else { reply }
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
