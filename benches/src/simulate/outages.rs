//! When nodes are down. They come back with their disks.

use std::{str::FromStr, time::Duration};

use shoal_api::Span;
use xxhash_rust::xxh3::xxh3_64;

#[derive(Clone)]
pub(crate) enum Outages {
    Listed(Vec<Failure>),
    /// Each node is down for this share of the time, at a phase of its own.
    Recurring {
        share: f64,
        length: Duration,
    },
}

/// Times count from the start of the trace.
#[derive(Clone, Copy)]
pub(crate) struct Failure {
    /// From 0.
    pub(crate) node: usize,
    pub(crate) from: Duration,
    pub(crate) until: Duration,
}

impl Outages {
    /// Whether the node is up, and the next time at which that may change.
    pub(super) fn state(&self, node: usize, now: Duration) -> (bool, Duration) {
        match *self {
            Self::Listed(ref failures) => {
                let own = || failures.iter().filter(|failure| failure.node == node);
                let next = own()
                    .flat_map(|outage| [outage.from, outage.until])
                    .filter(|&time| time > now)
                    .min();
                (
                    !own().any(|outage| (outage.from..outage.until).contains(&now)),
                    next.unwrap_or(Duration::MAX),
                )
            }
            Self::Recurring { share, length } => {
                let period = length.div_f64(share).as_micros();
                let length = length.as_micros();
                let phase = (now.as_micros() + u128::from(xxh3_64(&node.to_le_bytes()))) % period;
                let next = if phase < length { length } else { period };
                (phase >= length, now + Duration::from_micros((next - phase) as u64))
            }
        }
    }
}

impl FromStr for Failure {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let wrong =
            || format!("{text:?} is not an outage such as 2@6h or 2@6h+30m; nodes count from 1");
        let (node, times) = text.split_once('@').ok_or_else(wrong)?;
        let node =
            node.parse::<usize>().ok().and_then(|node| node.checked_sub(1)).ok_or_else(wrong)?;
        let (from, length) =
            times.split_once('+').map_or((times, None), |(from, length)| (from, Some(length)));
        let length = length.map(Span::from_str).transpose()?;
        let Span(from) = from.parse()?;
        Ok(Self { node, from, until: length.map_or(Duration::MAX, |length| from + length.0) })
    }
}
