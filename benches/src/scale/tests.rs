//! The simulated cluster keeps its promises at a small size.
use std::time::Duration;

use super::{network::Loss, scenario::run};

#[test]
fn a_seed_repeats_its_simulation() {
    assert_eq!(run(6, Loss::percent(10), 7).unwrap(), run(6, Loss::percent(10), 7).unwrap());
}

#[test]
fn a_larger_cluster_costs_a_node_no_more_at_rest_and_no_more_for_each_peer_of_a_purge() {
    let [small, large] = [10, 40].map(|size| run(size, Loss::percent(10), 1).unwrap());
    assert!(large.idle_traffic.0 < small.idle_traffic.0 * 3 / 2, "{small}{large}");
    assert!(large.purge_cost.0 / 39 < small.purge_cost.0 / 9 * 5 / 4, "{small}{large}");
    for figures in [small, large] {
        assert!(figures.join < Duration::from_secs(2), "{figures}");
        assert!(figures.last_detection < Duration::from_secs(10), "{figures}");
        assert_eq!(figures.false_verdicts, 0, "{figures}");
    }
}

#[test]
fn heavy_loss_brings_suspicions_and_all_are_refuted() {
    let figures = run(20, Loss::percent(25), 1).unwrap();
    assert!(figures.false_suspicions > 0, "{figures}");
    assert_eq!(figures.false_verdicts, 0, "{figures}");
}
