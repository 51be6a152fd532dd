//! Keeping the transfers that no client waits for within their bandwidth.

use parking_lot::Mutex;
use shoal_policy::duplication::Pacer;

use super::Cluster;
use crate::model::Pace;

/// Each is shared by all the transfers of its kind that this node sends.
#[derive(Default)]
pub(super) struct Pacers {
    copies: Mutex<Pacer>,
    drain: Mutex<Pacer>,
}

impl Cluster {
    /// Waits until `bytes` more may be sent at this pace.
    pub(crate) async fn pace(&self, pace: Pace, bytes: u64) {
        let (pacer, rate) = match pace {
            Pace::Client => return,
            Pace::Copy => {
                (&self.pacers.copies, self.settings.load().config.cluster.copy_bandwidth.0)
            }
            Pace::HandOver(rate) => (&self.pacers.drain, rate),
        };
        let wait = pacer.lock().book(bytes, rate, self.clock.now());
        if !wait.is_zero() {
            tokio::time::sleep(wait).await;
        }
    }
}
