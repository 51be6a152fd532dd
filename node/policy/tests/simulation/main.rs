//! Seeded histories of a small cluster, checked against the three promises of invalidation.
//!
//! The ledger, the marks, the catch-up, ages and the cookie are the real ones. Around them is a
//! model of the node that drives them ([`delivery`], [`reads`]), in a hostile [`world`]. The judge,
//! [`promises`], knows only versions of pages and numbers of marks, never a node's times.

mod delivery;
mod node;
mod origin;
mod promises;
mod reads;
mod world;

use std::collections::BTreeMap;

use promises::Promise;
use world::World;

const HISTORIES: u64 = 2000;

/// A rule that the model can be told to break, to show that the rule is needed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Flaw {
    TorIsTakenWhenTheResponseArrives,
    NoCatchUp,
    WritesAreAcknowledgedUnsaved,
    CookiesAreIgnored,
    RelaysAreNotChecked,
    /// The entry node overlooks marks that it has folded or skipped, and the owner lacks.
    RelaysIgnoreDoubt,
    /// A peer's time of request is believed though it lies before a break in this node's clock.
    PeersAgesSpanABreak,
    /// The same for a time of update in a cookie.
    CookiesSpanABreak,
    /// A mark counts as acknowledged while a running node is still pending.
    PendingNodesAreOverlooked,
}

/// What must have happened often, or the histories prove little.
const EXPECTED: &[&str] = &[
    "answer checked",
    "answer owed a client's own write",
    "answer owed a write through its node",
    "answer owed a delivered mark",
    "answer owed a mark from while away",
    "hit",
    "hit on an outdated page, as allowed",
    "hit on an entry from before a restart",
    "write",
    "write joined a waiting mark",
    "purge of a URL",
    "purge of a tag",
    "purge of a prefix",
    "purge of all",
    "soft purge",
    "entry dead",
    "entry stale",
    "entry doubtful",
    "fill overtaken by a change",
    "304 overtaken by a change",
    "fill joined",
    "fill too old to join",
    "copy taken",
    "copy outdated on arrival",
    "relay accepted",
    "relay refused",
    "message lost",
    "message repeated",
    "message overtaken",
    "message cut off by a partition",
    "crash",
    "crash lost rows",
    "restart with a break in the clock",
    "restart found a waiting mark",
    "log trimmed",
    "gap skipped",
    "catch-up ended on a peer's word",
    "catch-up ended with every member read",
];

#[test]
fn the_three_promises_hold_in_every_history() {
    let mut tally = BTreeMap::<_, u64>::new();
    for seed in 0..HISTORIES {
        let world = World::live_through(seed, None);
        assert_eq!(world.breaches, [], "with seed {seed}");
        for (event, count) in world.tally {
            *tally.entry(event).or_default() += count;
        }
    }
    println!("{HISTORIES} histories: {tally:#?}");
    for event in EXPECTED {
        let count = tally.get(event).copied().unwrap_or_default();
        assert!(count >= 50, "{event:?} happened only {count} times");
    }
}

#[test]
fn each_broken_rule_is_caught() {
    for (flaw, promise) in [
        (Flaw::TorIsTakenWhenTheResponseArrives, Promise::Delivered),
        (Flaw::NoCatchUp, Promise::WhileAway),
        (Flaw::WritesAreAcknowledgedUnsaved, Promise::OwnWrite),
        (Flaw::CookiesAreIgnored, Promise::OwnWrite),
        (Flaw::RelaysAreNotChecked, Promise::OwnWrite),
        (Flaw::RelaysIgnoreDoubt, Promise::OwnWrite),
        (Flaw::PeersAgesSpanABreak, Promise::OwnWrite),
        (Flaw::CookiesSpanABreak, Promise::OwnWrite),
        (Flaw::PendingNodesAreOverlooked, Promise::WhileAway),
    ] {
        // One history in many thousands shows this flaw, so the search starts near one that does.
        let first = if flaw == Flaw::CookiesSpanABreak { 15_000 } else { 0 };
        let caught = (first..50_000).find_map(|seed| {
            let mut breaches = World::live_through(seed, Some(flaw)).breaches.into_iter();
            Some((seed, breaches.find(|breach| breach.promise == promise)?))
        });
        println!("{flaw:?}: {caught:?}");
        assert!(caught.is_some(), "{flaw:?} never broke {promise:?}");
    }
}

#[test]
fn a_seed_always_gives_the_same_history() {
    assert_eq!(World::live_through(7, None).tally, World::live_through(7, None).tally);
}
