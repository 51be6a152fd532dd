//! How much the front door has taken on, and refusing what goes beyond its limits.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures_util::FutureExt;
use http::StatusCode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{config::Limits, metrics::METRICS, refusal::HttpError};

pub(crate) struct Load {
    connections: AtomicU32,
    waiting: AtomicU32,
    /// The most connections that leave file descriptors for the disk and the origins.
    pub(crate) affordable: u32,
}

/// A place within a limit, given back when it is dropped.
pub(super) struct Place(&'static AtomicU32);

impl Load {
    /// Raises the process's limit on open files as far as it may.
    pub(crate) fn new() -> Self {
        let most = getrlimit(Resource::Nofile).maximum;
        let _ = setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most });
        let files = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let affordable = (files.saturating_sub(64) / 4 * 3).try_into().unwrap_or(u32::MAX);
        Self { connections: 0.into(), waiting: 0.into(), affordable }
    }

    pub(crate) fn connections(&self) -> u32 {
        self.connections.load(Relaxed)
    }

    pub(super) fn admit_connection(&'static self, limits: &Limits) -> Result<Place, HttpError> {
        let most = limits.connections.get();
        Place::take(&self.connections, most.min(self.affordable)).ok_or_else(|| match most {
            most if most <= self.affordable => busy("connections", most),
            _ => HttpError::new(
                StatusCode::SERVICE_UNAVAILABLE,
                format!(
                    "over the {} connections that the limit on open files allows",
                    self.affordable
                ),
            ),
        })
    }

    pub(super) fn admit_waiter(&'static self, limits: &Limits) -> Result<Place, HttpError> {
        let most = limits.waiting_requests.get();
        Place::take(&self.waiting, most).ok_or_else(|| busy("waiting_requests", most))
    }
}

fn busy(key: &str, most: u32) -> HttpError {
    HttpError::limit(StatusCode::SERVICE_UNAVAILABLE, key, most)
}

impl Place {
    pub(super) fn during<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        work.inspect(move |_| drop(self))
    }

    fn take(count: &'static AtomicU32, most: u32) -> Option<Self> {
        let (before, place) = (count.fetch_add(1, Relaxed), Self(count));
        if before >= most {
            METRICS.refused.add(1);
        }
        (before < most).then_some(place)
    }
}

impl Drop for Place {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
