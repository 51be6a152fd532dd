//! How writes wait for their TTI. Delivery and recovery are the simulation's subject.

use std::num::NonZeroU32;

use shoal_policy::{
    Stamp,
    invalidation::{Delay, Ledger, Limits, LogId, Mark, Selector, Seq, Strength},
};

use crate::secs;

fn at(seconds: u64) -> Stamp {
    Stamp::NEVER + secs(seconds)
}

fn ledger(log: u64) -> Ledger {
    let limits = Limits { marks: 100, age: secs(3600), folds: 8 };
    Ledger::new(LogId(log), limits, Default::default(), at(1), at(1))
}

/// After writes to one selector at these times, with a TTI of 10 seconds.
fn written_at(times: &[u64], max_writes: u32) -> Ledger {
    let delay =
        Delay { tti: secs(10), max_writes: NonZeroU32::new(max_writes), applies_here: true };
    let mut ledger = ledger(1);
    for &time in times {
        ledger.write(Mark { selector: Selector::All, strength: Strength::Hard }, delay, at(time));
    }
    ledger
}

/// The times of update that a peer hears of at `now`.
fn heard(writer: &mut Ledger, now: u64) -> Vec<Stamp> {
    let mut peer = ledger(2);
    writer.advance(at(now));
    let exchange = writer.exchange(Some(&peer.vector()), at(now));
    peer.receive(exchange, at(now)).into_iter().map(|(_, tou)| tou).collect()
}

#[test]
fn writes_within_one_tti_make_one_mark_with_the_time_of_the_last() {
    let mut writer = written_at(&[100, 104, 108], 0);
    assert_eq!(heard(&mut writer, 109), []);
    assert_eq!(heard(&mut writer, 110), [at(108)]);
}

#[test]
fn enough_writes_end_the_wait_early() {
    assert_eq!(written_at(&[100, 101], 3).published(), Seq(0));
    assert_eq!(written_at(&[100, 101, 102], 3).published(), Seq(1));
}

/// Two threads read the clock, and the later one gets the ledger first. An entry that a peer
/// requested between the two times must still die.
#[test]
fn a_write_that_is_recorded_late_does_not_move_the_time_of_update_back() {
    assert_eq!(heard(&mut written_at(&[102, 100], 0), 112), [at(102)]);
}
