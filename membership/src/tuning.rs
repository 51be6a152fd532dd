//! SWIM's timing, by the size of the cluster. `shoal-bench scale` measures the effect of a change.

use std::{
    num::{NonZeroU8, NonZeroU32, NonZeroUsize},
    time::Duration,
};

use crate::codec::MAX_PAYLOAD;

/// Rumours need more repeats, and refutations more time, in a larger cluster.
pub(crate) fn tuning(cluster_size: usize) -> foca::Config {
    let doublings = cluster_size.max(4).ilog2();
    let mut config = foca::Config::new_lan(NonZeroU32::MIN);
    config.probe_period = Duration::from_millis(500);
    config.probe_rtt = Duration::from_millis(250);
    config.suspect_to_down_after = Duration::from_millis(3500 + 250 * u64::from(doublings));
    config.max_transmissions = NonZeroU8::MIN.saturating_add(3 + 2 * doublings as u8);
    // Every node hears of every suspicion. So each must suspect less often as there are more.
    config.num_indirect_probes = NonZeroUsize::MIN.saturating_add(1 + doublings as usize / 2);
    config.max_packet_size = NonZeroUsize::MIN.saturating_add(MAX_PAYLOAD - 1);
    config.periodic_announce_to_down_members = None;
    if let Some(announce) = &mut config.periodic_announce {
        announce.frequency = Duration::from_secs(5);
    }
    config
}
