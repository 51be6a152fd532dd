//! The early warning for the whole cluster.

use shoal_policy::crowd::{Alert, CrowdDetector, Sizing};

use crate::traffic::{DAY, HOUR, Traffic, WEEK};

const H: f64 = 1000.0;

/// Each change of state, with the second in which it came.
fn changes(rates: impl IntoIterator<Item = f64>) -> Vec<(u64, Alert)> {
    let mut detector = CrowdDetector::default();
    let sizing = Sizing::new(H);
    let mut before = Alert::Normal;
    let states = rates.into_iter().map(|rate| detector.update(rate as u32, &sizing));
    (0..).zip(states).filter(|&(_, alert)| std::mem::replace(&mut before, alert) != alert).collect()
}

fn held(steps: &[(usize, f64)]) -> Vec<f64> {
    steps.iter().flat_map(|&(seconds, share)| vec![share * H; seconds]).collect()
}

#[test]
fn in_three_weeks_every_growing_crowd_is_announced_before_it_is_detected() {
    const PERIOD: u64 = 17 * HOUR;
    let mut traffic = Traffic::new();
    let rates = (0..3 * WEEK).map(|second| {
        let level = if second >= 2 * WEEK { 0.65 } else { 0.5 };
        let is_out = second % (4 * DAY) >= 4 * DAY - HOUR;
        // A crowd adds twice the cluster's size over 5, 10 or 20 minutes, and leaves after half an hour.
        let age = (second % PERIOD).saturating_sub(PERIOD - 2 * HOUR);
        let rise = 300 << (second / PERIOD % 3);
        let crowd = if age < 1800 { 2.0 * (age as f64 / f64::from(rise)).min(1.0) } else { 0.0 };
        H * (if is_out { 0.0 } else { level * traffic.at(second) } + crowd)
    });
    let changes = changes(rates);
    let mut leads = Vec::new();
    let mut false_alarms = 0;
    for pair in changes.windows(2) {
        match (pair[0].1, pair[1].1) {
            (Alert::Alarm, Alert::Detected) => leads.push(pair[1].0 - pair[0].0),
            (Alert::Alarm, _) => false_alarms += 1,
            (_, next) => assert_ne!(next, Alert::Detected, "unannounced at {}", pair[1].0),
        }
    }
    leads.sort_unstable();
    println!("{} crowds, announced {leads:?} s ahead; {false_alarms} false alarms", leads.len());
    assert!(leads.len() as u64 == 3 * WEEK / PERIOD && leads[0] >= 5 && false_alarms <= 3 * 7);
}

#[test]
fn a_crowd_outlasts_a_short_dip_and_ends_after_a_calm() {
    let seen = changes(held(&[(200, 0.3), (100, 4.0), (50, 0.1), (100, 0.8), (200, 0.5)]));
    assert_eq!(seen, [(201, Alert::Detected), (512, Alert::Normal)]);
}

#[test]
fn an_alarm_that_is_not_confirmed_lapses_and_is_not_repeated_until_the_rate_has_fallen() {
    let seen = changes(held(&[(1000, 0.95), (300, 0.4), (400, 0.95)]));
    let states: Vec<_> = seen.iter().map(|change| change.1).collect();
    assert_eq!(states, [Alert::Alarm, Alert::Normal, Alert::Alarm, Alert::Normal]);
    assert!(seen[1].0 - seen[0].0 == 120 && seen[2].0 > 1300);
}
