//! The simulated LAN: when a message arrives, if it does.

use std::{fmt, ops::Range, time::Duration};

use rand::{RngExt, rngs::StdRng};
use shoal_api::ByteSize;

const LATENCY: Range<Duration> = Duration::from_micros(250)..Duration::from_micros(750);
/// 1 Gbit/s from each node.
const TIME_PER_BYTE: Duration = Duration::from_nanos(8);
/// About QUIC's first probe timeout on a LAN. It doubles with each further loss.
const RESEND: Duration = Duration::from_millis(30);

/// The share of packets that are lost.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Loss(u8);

#[derive(Clone, Copy)]
pub(super) enum Carrier {
    Datagram,
    /// Delayed by loss, and never lost.
    Stream,
}

/// One node's way into the network.
#[derive(Default)]
pub(super) struct Uplink {
    busy_until: Duration,
    /// Payload, without what QUIC and IP add.
    pub(super) sent: ByteSize,
    pub(super) datagrams: u64,
}

impl Uplink {
    /// The time of arrival.
    pub(super) fn send(
        &mut self,
        carrier: Carrier,
        size: ByteSize,
        loss: Loss,
        now: Duration,
        rng: &mut StdRng,
    ) -> Option<Duration> {
        self.sent.0 += size.0;
        self.datagrams += u64::from(matches!(carrier, Carrier::Datagram));
        self.busy_until = self.busy_until.max(now) + TIME_PER_BYTE * size.0 as u32;
        let mut arrival = self.busy_until + rng.random_range(LATENCY);
        let mut wait = RESEND;
        while rng.random_ratio(loss.0.into(), 100) {
            match carrier {
                Carrier::Datagram => return None,
                Carrier::Stream => {
                    arrival += wait;
                    wait *= 2;
                }
            }
        }
        Some(arrival)
    }
}

impl Loss {
    pub(super) fn percent(percent: u8) -> Self {
        Self(percent)
    }
}

impl fmt::Display for Loss {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}%", self.0)
    }
}
