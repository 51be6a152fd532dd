//! Which copies writes have killed, by the real ledger. Its marks reach all nodes after the TTI.

use std::{
    collections::{BTreeMap, HashMap},
    time::Duration,
};

use shoal_policy::{
    Stamp,
    invalidation::{Delay, Ledger, Limits, LogId, Mark, Selector, Strength, Subject, Verdict},
};

use crate::trace::ObjectId;

const LIMITS: Limits =
    Limits { marks: 200_000, age: Duration::from_secs(7 * 24 * 3600), folds: 1 << 16 };

#[derive(Default)]
pub(super) struct Writes {
    /// Made by the first write.
    ledger: Option<Ledger>,
    /// Only for objects that have been written: each node's time of request, if it is since then.
    requested: HashMap<ObjectId, BTreeMap<usize, Stamp>>,
}

impl Writes {
    pub(super) fn write(&mut self, object: ObjectId, tti: Duration, now: Stamp) {
        let ledger = self.ledger.get_or_insert_with(|| {
            Ledger::new(LogId(1), LIMITS, BTreeMap::new(), Stamp::NEVER, now)
        });
        let selector = Selector::Url { site: String::new(), target: object.0.to_string() };
        ledger.write(
            Mark { selector, strength: Strength::Hard },
            Delay { tti, max_writes: None, applies_here: false },
            now,
        );
        self.requested.entry(object).or_default();
    }

    pub(super) fn is_dead(&mut self, object: ObjectId, node: usize, now: Stamp) -> bool {
        let Some((ledger, copies)) =
            self.ledger.as_mut().and_then(|ledger| Some((ledger, self.requested.get(&object)?)))
        else {
            return false;
        };
        if ledger.deadline().is_some_and(|deadline| deadline <= now) {
            ledger.advance(now);
            ledger.take_unsaved();
        }
        let bar =
            ledger.marks().bar(&Subject { site: "", target: &object.0.to_string(), tags: &[] });
        bar.verdict(copies.get(&node).copied().unwrap_or(Stamp::LONG_AGO)) != Verdict::Live
    }

    /// A copy is as old as the one that it was made `from`.
    pub(super) fn stored(
        &mut self,
        object: ObjectId,
        node: usize,
        from: Option<usize>,
        now: Stamp,
    ) {
        if let Some(copies) = self.requested.get_mut(&object) {
            // The fetch begins after whatever else the log has for that moment.
            let fetched = now + Duration::from_micros(1);
            let time =
                from.map_or(fetched, |from| copies.get(&from).copied().unwrap_or(Stamp::LONG_AGO));
            copies.insert(node, time);
        }
    }
}
