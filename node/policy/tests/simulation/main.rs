//! Seeded histories of a small cluster, checked against the three promises of invalidation.
//!
//! The ledger, the marks, the catch-up, ages and the cookie are the real ones. Around them is a
//! model of the node that drives them ([`delivery`], [`reads`], [`sweeps`]), in a hostile [`world`]. The judge,
//! [`promises`], knows only versions of pages and numbers of marks, never a node's times.

mod delivery;
mod node;
mod origin;
mod promises;
mod reads;
mod sweeps;
mod waste;
mod world;

use std::collections::BTreeMap;

use promises::Promise;
use world::World;

const HISTORIES: u64 = 2000;
const BAD_DAYS: u64 = 200;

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
    /// A peer counts as having this node's marks, whatever its position.
    AnyAnswerAcknowledges,
    /// A node trusts its disk after its journal has lost rows, or has refused them.
    LostRowsCauseNoDoubt,
    /// A mark is forgotten while a fill that it kills is under way.
    SweepsOverlookFills,
    SoftPurgesAreForgotten,
    /// A copy goes on to a third node with the time that it was vouched for.
    VouchedTimesArePassedOn,
    /// The entry node tells the owner of marks that the owner has, and of its own doubts.
    OwnersAreToldAllDoubt,
    MarksAreFoldedUnswept,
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
    "copy vouched for",
    "peer brought up to date for a request",
    "entry swept",
    "commit refused",
    "journal lost or cut short",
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
        (Flaw::AnyAnswerAcknowledges, Promise::Delivered),
        (Flaw::LostRowsCauseNoDoubt, Promise::Distrust),
        (Flaw::SweepsOverlookFills, Promise::Delivered),
        (Flaw::SoftPurgesAreForgotten, Promise::Delivered),
        (Flaw::VouchedTimesArePassedOn, Promise::Delivered),
    ] {
        // One history in many thousands shows these two flaws, so the search starts near one that does.
        let first = match flaw {
            Flaw::CookiesSpanABreak => 15_500,
            Flaw::VouchedTimesArePassedOn => 32_500,
            _ => 0,
        };
        let caught = (first..50_000).find_map(|seed| {
            let mut breaches = World::live_through(seed, Some(flaw)).breaches.into_iter();
            Some((seed, breaches.find(|breach| breach.promise == promise)?))
        });
        println!("{flaw:?}: {caught:?}");
        assert!(caught.is_some(), "{flaw:?} never broke {promise:?}");
    }
}

#[test]
fn reboots_lost_journals_and_floods_make_no_healthy_owner_refetch() {
    for seed in 0..BAD_DAYS {
        assert_eq!(World::live_through_bad_days(seed, None).breaches, [], "with seed {seed}");
    }
    for flaw in [Flaw::OwnersAreToldAllDoubt, Flaw::MarksAreFoldedUnswept] {
        let is_wasteful =
            |seed| !World::live_through_bad_days(seed, Some(flaw)).breaches.is_empty();
        assert!((0..BAD_DAYS).any(is_wasteful), "{flaw:?} never cost a fetch");
    }
}

#[test]
fn a_seed_always_gives_the_same_history() {
    assert_eq!(World::live_through(7, None).tally, World::live_through(7, None).tally);
}
