//! The model of the sweeper, which lets the log forget marks.

use shoal_policy::invalidation::Epoch;

use crate::{
    Flaw,
    node::Run,
    origin::{PAGES, with_subject},
    world::World,
};

impl World {
    pub(crate) fn sweep_for_ever(&mut self, run: Run) {
        self.after(run, 100..500, move |world| {
            world.sweep(run);
            world.sweep_for_ever(run);
        });
    }

    /// For as long as something that began now may still store an entry.
    pub(crate) fn hold_sweeps(&mut self, run: Run) -> Epoch {
        let process = self.process(run);
        *process.holds.push_mut(process.ledger.marks().epoch())
    }

    pub(crate) fn release(&mut self, run: Run, hold: Epoch) {
        let holds = &mut self.process(run).holds;
        let at = holds.iter().position(|other| *other == hold).expect("it is held");
        holds.swap_remove(at);
    }

    fn sweep(&mut self, run: Run) {
        let marks = self.process(run).ledger.marks().clone();
        for page in 0..PAGES.len() {
            let Some(entry) = self.nodes[run.node].entries[page] else { continue };
            if with_subject(page, |subject| marks.bar(subject)).hard >= entry.cleared {
                self.nodes[run.node].entries[page] = None;
                self.note("entry swept");
            } else if !self.has(Flaw::SoftPurgesAreForgotten) {
                with_subject(page, |subject| marks.keep_for(subject, entry.cleared));
            }
        }
        let heeds_holds = !self.has(Flaw::SweepsOverlookFills);
        let process = self.process(run);
        let oldest_hold = process.holds.iter().copied().min().filter(|_| heeds_holds);
        process.ledger.note_swept(oldest_hold.unwrap_or(marks.epoch()));
    }
}
