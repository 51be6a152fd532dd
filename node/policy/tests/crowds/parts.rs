//! Counting demand, choosing a target, and pins.

use std::{num::NonZeroU16, time::Duration};

use shoal_policy::{
    Stamp,
    crowd::{
        Bursts, ClientId, Condition, CountedRequest, History, Meter, Pattern, Pins, Spread, Targets,
    },
};

const START: Stamp = Stamp(1 << 40);
const SECOND: Duration = Duration::from_secs(1);

fn whole(client: u64, length: u64) -> CountedRequest {
    CountedRequest { client: ClientId(client), bytes: length, length }
}

#[test]
fn a_download_manager_counts_once_and_is_never_a_burst() {
    let thresholds = Bursts::<u8>::new(History::default(), Some(1e6)).thresholds().unwrap();
    let mut manager = Meter::new(8);
    let mut plain = Meter::new(8);
    let part = CountedRequest { bytes: 1 << 28, ..whole(1, 1 << 32) };
    let once = plain.count(0, whole(1, 1 << 32), START);
    assert_eq!(
        (0..100).map(|_| manager.count(0, part, START)).last().unwrap().rate.round(),
        once.rate.round()
    );

    for second in 0..600 {
        let demand = manager.count(0, part, START + SECOND * second);
        assert!(!thresholds.is_overrun_by(demand + demand), "even if both holders count it");
        manager.age(SECOND);
    }
    let crowd =
        (2..=10).map(|client| plain.count(0, whole(client, 1 << 32), START)).last().unwrap();
    assert!(thresholds.is_overrun_by(crowd) && thresholds.width_for(crowd) == 5);
}

#[test]
fn a_heavy_hitter_is_found_among_endless_others_in_bounded_memory() {
    let mut meter = Meter::new(16);
    for n in 1..20_000 {
        meter.count(if n > 10_000 && n % 5 == 0 { 0 } else { n }, whole(n, 1000), START);
    }
    let (heavy, others): (Vec<_>, Vec<_>) = meter.tracked().partition(|(key, _)| *key == 0);
    assert!(others.len() == 15 && others.iter().all(|(_, demand)| demand.clients == 1.0));
    assert!(heavy[0].1.clients > 1990.0 && meter.total().clients == 19_999.0);
}

#[test]
fn a_slow_or_saturated_target_must_be_clearly_better_before_it_is_used_again() {
    let after = |millis, transfers| Condition {
        transfers,
        is_saturated: false,
        delay: Duration::from_millis(millis),
    };
    let mut targets = Targets::default();
    targets.hear('a', after(400, 0));
    targets.hear('b', after(1, 2));
    assert_eq!([(); 4].map(|()| targets.assign(['a', 'b']).unwrap()), ['a', 'a', 'a', 'b']);

    for trouble in
        [after(700, 0), Condition { is_saturated: true, ..after(1, 0) }, Condition::SILENT]
    {
        targets.hear('a', trouble);
        for condition in [[after(400, 0); 9].as_slice(), &[after(100, 0); 5]].concat() {
            assert_eq!((targets.assign(['a', 'b']), targets.assign(['a'])), (Some('b'), None));
            targets.hear('a', condition);
        }
        assert_eq!(targets.assign(['a', 'b']), Some('a'));
    }
}

#[test]
fn pins_merge_in_any_order_and_the_most_exact_applies() {
    let pattern =
        |target: &str, is_prefix| Pattern { site: "s".into(), target: target.into(), is_prefix };
    let copies = |count| NonZeroU16::new(count).map(Spread::Copies);
    let mut here = Pins::default();
    for (count, target, is_prefix) in
        [(2, "/", true), (3, "/iso/", true), (4, "/iso/a", false), (5, "/old", false)]
    {
        here.set(pattern(target, is_prefix), copies(count), 100).unwrap();
    }
    let mut away = here.clone();
    // Under a clock that is behind.
    here.set(pattern("/old", false), None, 7).unwrap();
    away.set(pattern("/new", false), copies(6), 100).unwrap();
    assert_ne!(here.digest(), away.digest());

    let before = here.clone();
    here.merge(away.clone());
    away.merge(before);
    assert_eq!(here.digest(), away.digest());
    for (target, count) in [("/iso/a", 4), ("/iso/ab", 3), ("/old", 2), ("/new", 6)] {
        assert_eq!(away.find("s", target), copies(count).as_ref());
    }
    assert_eq!(away.find("other", "/"), None);
    assert!((0..600).any(|n| here.set(pattern(&format!("/{n}"), false), copies(2), 100).is_err()));
}
