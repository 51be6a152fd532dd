//! How much may be in flight to one peer.
//!
//! Cubic alone grows until a queue overflows, and on a LAN that is the peer's socket. Small calls and
//! gossip then wait behind megabytes, or are dropped with them.

use std::{
    any::Any,
    sync::Arc,
    time::{Duration, Instant},
};

use quinn::congestion::{Controller, ControllerFactory, Cubic};
use quinn_proto::RttEstimator;

/// Lasts through a millisecond in which the peer is busy. With half of it, transfers slow down.
const LOWEST_CEILING: u64 = 1 << 20;
/// Several times what one connection can carry, which is bound by one core.
const BYTES_PER_MICROSECOND: u64 = 4000;

/// Cubic, which stops growing at a window that more than fills the path.
#[derive(Clone)]
struct Bounded {
    cubic: Cubic,
    ceiling: u64,
}

pub(crate) struct BoundedCubic;

/// The shortest round trip counts, since any longer one includes the very queue that is to be avoided.
fn ceiling(shortest: Duration) -> u64 {
    (shortest.as_micros() as u64).saturating_mul(BYTES_PER_MICROSECOND).max(LOWEST_CEILING)
}

impl ControllerFactory for BoundedCubic {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Bounded { cubic: Cubic::new(Arc::default(), now, mtu), ceiling: LOWEST_CEILING })
    }
}

impl Controller for Bounded {
    fn on_ack(&mut self, now: Instant, sent: Instant, bytes: u64, idle: bool, rtt: &RttEstimator) {
        self.ceiling = ceiling(rtt.min());
        // A window that grew on unused would not answer a loss.
        if self.cubic.window() < self.ceiling {
            self.cubic.on_ack(now, sent, bytes, idle, rtt);
        }
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, lasts: bool, lost: u64) {
        self.cubic.on_congestion_event(now, sent, lasts, lost);
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.cubic.on_mtu_update(mtu);
    }

    fn window(&self) -> u64 {
        self.cubic.window().min(self.ceiling)
    }

    fn initial_window(&self) -> u64 {
        self.cubic.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(self.clone())
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClusterKey, Keys, Transport, transport::Channel};

    #[tokio::test]
    async fn a_long_transfer_on_a_short_path_stops_at_the_ceiling() {
        const LENGTH: usize = 16 << 20;
        let keys = Keys { own: ClusterKey([1; 32]), also_accepted: Vec::new() };
        let [(from, _), (to, addr)] = [(); 2].map(|()| {
            let socket = Transport::bind(([127, 0, 0, 1], 0).into()).unwrap();
            let addr = socket.local_addr().unwrap();
            (Transport::new(socket, addr, &keys).unwrap(), addr)
        });
        let (sender, receiver) =
            tokio::join!(from.dial(addr, Channel::Streams, Duration::from_secs(20)), async {
                to.admit(to.incoming().await?).await
            });
        let sender = sender.unwrap();
        let (_, receiver) = receiver.unwrap();

        let transfer = async || {
            let sending = async {
                let (mut stream, _) = sender.open_bi().await.unwrap();
                stream.write_chunk(vec![0; LENGTH].into()).await.unwrap();
            };
            let receiving =
                async { receiver.accept_bi().await.unwrap().1.read_to_end(LENGTH).await };
            assert_eq!(tokio::join!(sending, receiving).1.unwrap().len(), LENGTH);
        };
        transfer().await;
        let shortest = sender.min_rtt();
        transfer().await;
        assert!(sender.stats().path.cwnd <= ceiling(shortest));
    }
}
