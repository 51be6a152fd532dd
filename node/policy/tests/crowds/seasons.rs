//! Bursts, among seasons, outages, dips and a level shift.

use std::{
    collections::HashMap,
    time::{Duration, SystemTime},
};

use shoal_policy::crowd::{Bursts, Demand, History, Reading};

use crate::traffic::{DAY, HOUR, Traffic, WEEK};

const STEP: u64 = 10;
const PEAK: f64 = 20e6;
const BANDWIDTH: f64 = 125e6;

/// The usual traffic has one object with a fifth of it, and the crowd is for another.
fn update(bursts: &mut Bursts<&'static str>, second: u64, usual: f64, crowd: f64) {
    let demand = |rate: f64| Demand { rate, clients: rate / 1e5 };
    let both = |rate| (demand(rate), demand(rate));
    bursts.update(&Reading {
        now: SystemTime::UNIX_EPOCH + Duration::from_secs(second),
        elapsed: Duration::from_secs(STEP),
        bandwidth: Some(BANDWIDTH),
        nodes: 8,
        node: demand(usual + crowd),
        objects: &HashMap::from([("popular", both(usual / 5.0)), ("release", both(crowd))]),
    });
}

#[test]
fn in_eight_weeks_every_burst_is_found_early_and_no_other_object_is_blamed() {
    let mut traffic = Traffic::new();
    let mut bursts = Bursts::new(History::default(), Some(BANDWIDTH));
    let mut leads = Vec::new();
    let mut found_at = None;
    let mut false_alarms = 0;
    let mut crowds = 0;
    for second in (0..8 * WEEK).step_by(STEP as usize) {
        // The node is down for three hours every nine days, and starts again from what it saved.
        if (4 * DAY..4 * DAY + 3 * HOUR).contains(&(second % (9 * DAY))) {
            if second % HOUR == 0 {
                let saved = serde_json::to_string(bursts.history()).unwrap();
                bursts = Bursts::new(serde_json::from_str(&saved).unwrap(), Some(BANDWIDTH));
            }
            continue;
        }
        let level = if second >= 5 * WEEK { 1.5 } else { 1.0 };
        let usual = PEAK * level * traffic.at(second);
        // Every 61 hours, a crowd grows to three times the bandwidth in ten minutes, and stays an hour.
        let age = (second % (61 * HOUR)).checked_sub(59 * HOUR);
        let crowd = age
            .filter(|&age| age < HOUR)
            .map_or(0.0, |age| 3.0 * BANDWIDTH * (age as f64 / 600.0).min(1.0));
        let was_bursting = bursts.is_bursting();
        update(&mut bursts, second, usual, crowd);

        let widths: HashMap<_, _> = bursts.widths().collect();
        assert!(!widths.contains_key("popular"), "at {second}");
        false_alarms += u32::from(bursts.is_bursting() && !was_bursting && crowd == 0.0);
        crowds += usize::from(age == Some(1800));
        match (age, widths.get("release")) {
            (Some(1800), width) => assert!(matches!(width, Some(4..=6)), "{width:?} at {second}"),
            (Some(3700), width) => {
                assert_eq!(width, None);
                found_at = None;
            }
            (_, Some(_)) => drop(found_at.get_or_insert(second)),
            _ => {}
        }
        if usual + crowd > BANDWIDTH && leads.len() == crowds && age < Some(1800) {
            leads.push(second - found_at.expect("it is found before the node is full"));
        }
    }
    leads.sort_unstable();
    println!(
        "{crowds} crowds, found {leads:?} s before the node was full; {false_alarms} false alarms for the node"
    );
    assert!(crowds >= 20 && leads.len() == crowds && leads[0] >= 60 && false_alarms < 2 * 8 * 7);
}

#[test]
fn the_forecast_prefers_weeks_to_days_and_days_to_the_latest_and_ignores_one_outlier() {
    // Each slot's rate is its own number, so a forecast names the slot that it came from.
    let slots_back = |slots: u64, spoil: Option<u64>| {
        let mut history = History::default();
        for slot in 0..=slots {
            let rate = if spoil == Some(slots - slot) { 1e9 } else { slot as f64 };
            history.observe(
                rate,
                Duration::from_secs(300),
                SystemTime::UNIX_EPOCH + Duration::from_secs(300 * slot),
            );
        }
        history.forecast().map(|(rate, _)| slots - rate as u64)
    };
    let day = DAY / 300;
    let week = WEEK / 300;
    assert_eq!(slots_back(2, None), None);
    assert_eq!(slots_back(100, None), Some(2));
    assert_eq!(slots_back(4 * day, None), Some(2 * day));
    assert_eq!(slots_back(4 * week, None), Some(2 * week));
    assert_eq!(slots_back(4 * week, Some(2 * week)), Some(week));
}

#[test]
fn a_long_burst_stays_out_of_the_history_and_ends_where_it_began() {
    let mut traffic = Traffic::new();
    let mut bursts = Bursts::new(History::default(), Some(BANDWIDTH));
    let mut clock = (0..).step_by(STEP as usize);
    let mut run = |bursts: &mut Bursts<_>, time: u64, level: f64, crowd: f64| {
        for second in clock.by_ref().take((time / STEP) as usize) {
            update(bursts, second, level * PEAK * traffic.at(DAY / 2), crowd);
        }
    };
    run(&mut bursts, 2 * HOUR, 1.0, 0.0);
    run(&mut bursts, 2 * HOUR, 1.0, 2.0 * PEAK);
    assert!(bursts.thresholds().unwrap().forecast.unwrap() < 1.1 * PEAK);

    run(&mut bursts, 2 * HOUR, 3.0, 2.0 * PEAK);
    assert!(bursts.thresholds().unwrap().object > 2.0 * PEAK, "it would not begin now");
    assert_eq!(bursts.widths().map(|width| width.0).collect::<Vec<_>>(), ["release"]);
    run(&mut bursts, 60, 1.0, PEAK / 2.0);
    assert_eq!(bursts.widths().count(), 0);
}
