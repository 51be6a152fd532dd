//! How many connections and waiting requests the node has taken on, and refusing more than its limits.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use futures_util::FutureExt;
use http::StatusCode;

use crate::{
    base::{config::Limits, descriptors::DescriptorBudget, metrics::METRICS},
    message::error::HttpError,
};

pub(crate) struct AdmissionControl {
    connections: AtomicU32,
    waiting: AtomicU32,
    /// Connections beyond their client's limit, which are open only until that is settled.
    refused: AtomicU32,
    /// The most connections that leave file descriptors for the disk and the origins.
    pub(crate) affordable: u32,
}

/// A place within a limit, given back when it is dropped.
pub(crate) struct AdmissionSlot(&'static AtomicU32);

impl AdmissionControl {
    pub(crate) fn new(descriptors: DescriptorBudget) -> Self {
        Self {
            connections: 0.into(),
            waiting: 0.into(),
            refused: 0.into(),
            affordable: descriptors.client_connections,
        }
    }

    pub(crate) fn connections(&self) -> u32 {
        self.connections.load(Relaxed)
    }

    pub(crate) fn admit_connection(
        &'static self,
        limits: &Limits,
    ) -> Result<AdmissionSlot, HttpError> {
        let most = limits.connections.get();
        AdmissionSlot::take(&self.connections, most.min(self.affordable)).ok_or_else(
            || match most {
                most if most <= self.affordable => busy("connections", most),
                _ => HttpError::new(
                    StatusCode::SERVICE_UNAVAILABLE,
                    format!(
                        "over the {} connections that the limit on open files allows",
                        self.affordable
                    ),
                ),
            },
        )
    }

    pub(crate) fn admit_refusal(&'static self) -> Option<AdmissionSlot> {
        AdmissionSlot::try_take(&self.refused, self.affordable / 16)
    }

    pub(crate) fn admit_waiter(&'static self, limits: &Limits) -> Result<AdmissionSlot, HttpError> {
        let most = limits.waiting_requests.get();
        AdmissionSlot::take(&self.waiting, most).ok_or_else(|| busy("waiting_requests", most))
    }
}

fn busy(key: &str, most: u32) -> HttpError {
    HttpError::limit(StatusCode::SERVICE_UNAVAILABLE, key, most)
}

impl AdmissionSlot {
    /// Keeps the slot until `work` has ended.
    pub(crate) fn during<F: Future>(self, work: F) -> impl Future<Output = F::Output> {
        work.inspect(move |_| drop(self))
    }

    fn take(count: &'static AtomicU32, most: u32) -> Option<Self> {
        let slot = Self::try_take(count, most);
        if slot.is_none() {
            METRICS.refused.add(1);
        }
        slot
    }

    fn try_take(count: &'static AtomicU32, most: u32) -> Option<Self> {
        let before = count.fetch_add(1, Relaxed);
        // Made in any case, so that dropping it takes the count back.
        let slot = Self(count);
        (before < most).then_some(slot)
    }
}

impl Drop for AdmissionSlot {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Relaxed);
    }
}
