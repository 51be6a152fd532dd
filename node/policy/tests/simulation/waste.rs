//! Histories in which no page changes once it is cached, so that any further fetch is waste.

use std::time::Duration;

use rand::RngExt;
use shoal_policy::invalidation::{Mark, Selector, Strength};

use crate::{
    Flaw,
    node::Run,
    origin::PAGES,
    promises::{Breach, Promise},
    world::World,
};

const MISHAPS: usize = 6;
const SETTLING: Duration = Duration::from_millis(1500);

impl World {
    /// An old purge of everything, and then reboots, lost journals and floods of unrelated marks.
    pub(crate) fn live_through_bad_days(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut world = Self::calm(seed, flaw);
        world.pass(SETTLING);
        world.publish_unowed(world.runs()[0], Selector::All);
        world.pass(SETTLING);
        world.read_everything();

        for _ in 0..MISHAPS {
            let runs = world.runs();
            let run = runs[world.rng.random_range(0..runs.len())];
            let may_revalidate = world.inflict(run);
            world.pass(SETTLING);

            world.fetches.clear();
            world.read_everything();
            for fetch in std::mem::take(&mut world.fetches) {
                if !(fetch.is_conditional && may_revalidate && fetch.node == run.node) {
                    let story = format!(
                        "at {:?}, after a mishap of node {}: {fetch:?}",
                        world.time, run.node
                    );
                    world.breaches.push(Breach { promise: Promise::NoWaste, story });
                }
            }
        }
        world
    }

    /// Says whether the node has cause to doubt its own entries.
    fn inflict(&mut self, run: Run) -> bool {
        match self.rng.random_range(0..3) {
            0 => {
                self.crash(run);
                self.break_clock(run.node);
                self.start(run.node);
                false
            }
            1 => {
                // Relearnt across a reboot, the old purge would count as later than its entries.
                if !self.tally.contains_key("restart with a break in the clock") {
                    self.crash(run);
                    self.lose_journal(run.node);
                    self.start(run.node);
                }
                true
            }
            _ => {
                for _ in 0..40 {
                    let target = format!("/elsewhere/{}", self.rng.random::<u32>());
                    self.publish_unowed(run, Selector::Url { site: "shop".into(), target });
                    self.pass(Duration::from_millis(20));
                }
                self.note("flood of marks");
                false
            }
        }
    }

    /// A mark that changes no page.
    fn publish_unowed(&mut self, run: Run, selector: Selector) {
        let now = self.now(run);
        self.process(run).ledger.publish(Mark { selector, strength: Strength::Hard }, now);
        self.deliver(run, None);
    }

    fn read_everything(&mut self) {
        for run in self.runs() {
            (0..PAGES.len()).for_each(|page| self.read(run, 0, page));
            self.pass(Duration::from_millis(400));
        }
    }
}
