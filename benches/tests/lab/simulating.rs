//! The simulator, against reasoning and against real nodes.

use crate::{Lab, number, shop};

#[test]
fn hashing_saves_room_and_duplication_saves_a_failed_nodes_hits() {
    let all = "--scheme standalone,icp,hash,duplicated,local";
    let result = Lab::with(shop(12_000)).json(&format!(
        "simulate trace --nodes 4 --capacity 16MB --memory-size 1MB --downtime 5 --outage 20s {all}"
    ));
    let of = |name| [0, 1, 2, 3, 4].map(|n| number(&result["runs"][n], name));

    let [standalone, icp, hash, duplicated, _] = of("miss_ratio");
    assert!(
        standalone > 1.5 * hash && icp < standalone && duplicated < standalone,
        "{:?}",
        of("miss_ratio")
    );
    let [.., hash, duplicated, _] = of("failed_node_hit_ratio");
    assert!(duplicated > hash + 0.1, "{duplicated} and {hash}");
    let [standalone, .., duplicated, local] = of("peer_bytes");
    assert!(standalone == 0.0 && local < duplicated);
    assert!(
        of("memory_hit_ratio")
            .iter()
            .zip(of("miss_ratio"))
            .all(|(&memory, miss)| memory > 0.0 && memory <= 1.0 - miss)
    );
}

#[test]
fn second_copies_stay_near_their_budget_and_cost_more_without_one() {
    let lab = Lab::with(shop(40_000));
    let cost = |budget| {
        let options = "--nodes 4 --capacity 16MB --scheme hash,duplicated";
        let runs = &lab.json(&format!("simulate trace {options} --copy-budget {budget}"))["runs"];
        assert!(number(&runs[1], "copied_ratio") > 0.3, "{}", runs[1]);
        number(&runs[1], "byte_miss_ratio") / number(&runs[0], "byte_miss_ratio")
    };
    let [usual, unlimited] = ["5%", "unlimited"].map(cost);
    assert!(usual <= 1.1 && unlimited > 1.15, "{usual} and {unlimited}");
    assert!(
        lab.run("simulate trace --capacity 1MB --copy-budget 5").unwrap_err().contains("0% to")
    );
}

#[test]
fn a_listed_outage_costs_a_single_copy_and_not_a_duplicated_one() {
    let lab = Lab::with(
        "time,key,size\n".to_owned()
            + &(0..1000).map(|n| format!("{n},/{},1\n", n % 50)).collect::<String>(),
    );
    let runs = &lab
        .json("simulate trace --nodes 3 --capacity 1MB --scheme hash,duplicated --fail 2@500+50")["runs"];
    assert_eq!([0, 1].map(|n| number(&runs[n], "failed_node_hit_ratio")), [0.0, 1.0]);
    assert!(
        lab.run("simulate trace --capacity 1MB --fail 2@5").unwrap_err().contains("there are 1")
    );
}

#[test]
fn a_write_kills_every_copy_once_its_tti_is_over() {
    let reads = |seconds: std::ops::Range<u32>| {
        seconds.map(|second| format!("{second},/a,10,GET\n")).collect::<String>()
    };
    let lab =
        Lab::with(format!("time,key,size,method\n{}10,/a,0,PUT\n{}", reads(0..10), reads(11..21)));
    for (tti, misses) in [("0", 2.0), ("5s", 2.0), ("1h", 1.0)] {
        let result = lab.json(&format!("simulate trace --nodes 3 --capacity 1MB --tti {tti}"));
        assert_eq!(number(&result, "miss_ratio"), misses / 20.0, "at {tti}");
    }
}

#[test]
fn three_real_nodes_miss_as_often_as_three_simulated_ones() {
    let result = Lab::with(shop(4000)).json("replay trace --rate 250 --disk-size 6MiB");
    let real = number(&result, "miss_ratio");
    let simulated = number(&result, "simulated_miss_ratio");
    assert!((real - simulated).abs() < 0.02 && number(&result, "failed") == 0.0, "{result}");
    let unbounded = Lab::with(shop(4000)).json("simulate trace --capacity 1GB");
    assert!(simulated > number(&unbounded, "miss_ratio") + 0.03, "the disks were full");
}

#[test]
fn study_shows_that_duplication_keeps_a_failed_nodes_hits() {
    let runs = Lab::with("").json("study --shrink 2000");
    let [hash, duplicated] = [3, 4].map(|n| number(&runs[n], "failed_node_hit_ratio"));
    assert!(runs[3]["scheme"] == "hash" && duplicated > 2.0 * hash, "{duplicated} and {hash}");
}
