//! Applies marks to the store. That frees the space of dead entries, and lets the log forget a mark
//! without putting any other entry in doubt.
//!
//! A sweep can speak for a mark only if nothing that the mark kills is stored after it has passed.
//! Such an entry would have to have been on its way since before the mark was learnt. So all that
//! is on its way to the store has a [`SweepHold`], and a sweep counts for the marks that were known
//! when the holds which have ended since were the only ones.

use std::{
    collections::VecDeque,
    ops::ControlFlow,
    sync::{Arc, Weak},
    time::Duration,
};

use shoal_policy::invalidation::Epoch;
use shoal_storage::Key;
use tokio::time::sleep;

use super::{Invalidator, with_subject_of};
use crate::{
    cache::{Record, Scanned, scan},
    disk_threads::{in_bulk, saving},
    node::Node,
};

const PAUSE: Duration = Duration::from_secs(4);
/// A request may have found an entry just before the sweep removed it, and has yet to judge it.
const GRACE: Duration = Duration::from_secs(1);
const MAX_GENERATIONS: usize = 64;

/// Kept by a fill, a copy or a download for as long as it may store an entry.
#[derive(Clone)]
pub(crate) struct SweepHold {
    _generation: Arc<()>,
}

/// The holds that were taken before the marks reached an epoch.
struct Generation {
    epoch: Epoch,
    holds: Weak<()>,
}

impl Invalidator {
    pub(crate) fn hold_sweeps(&self) -> SweepHold {
        SweepHold { _generation: self.generation.load_full() }
    }

    fn end_generation(&self) -> Generation {
        // In this order, a hold of the next generation began after every mark of this epoch.
        let epoch = self.marks.epoch();
        Generation { epoch, holds: Arc::downgrade(&self.generation.swap(Arc::default())) }
    }

    fn needs_sweep_soon(&self) -> bool {
        self.ledger.lock().needs_sweep_soon()
    }
}

pub(crate) async fn sweep(node: &'static Node) {
    let invalidator = &node.invalidator;
    let mut generations = VecDeque::new();
    // The latest epoch that has a generation, that no hold is from before, and that was swept for.
    let mut latest = Epoch::NONE;
    let mut unheld = Epoch::NONE;
    let mut swept = Epoch::NONE;
    // The epoch at which the last sweep began.
    let mut applied = Epoch::NONE;
    let mut settled_repairs = 0;
    loop {
        invalidator.settle_repairs(node, &mut settled_repairs).await;
        sleep(if invalidator.needs_sweep_soon() { GRACE } else { PAUSE }).await;
        let epoch = invalidator.marks.epoch();
        if epoch > latest && generations.len() < MAX_GENERATIONS {
            latest = generations.push_back_mut(invalidator.end_generation()).epoch;
        }
        while let Some(ended) =
            generations.pop_front_if(|it: &mut Generation| it.holds.strong_count() == 0)
        {
            unheld = ended.epoch;
        }
        if invalidator.marks.selectors() == 0 || (epoch == applied && unheld == swept) {
            continue;
        }
        let repairs = node.store.repairs();
        if sweep_once(node).await {
            sleep(GRACE).await;
            let mut ledger = invalidator.ledger.lock();
            if node.store.repairs() == repairs {
                ledger.note_swept(unheld);
                swept = unheld;
                applied = epoch;
            }
        }
    }
}

/// Says whether every entry was seen, and every removal is durable.
async fn sweep_once(node: &'static Node) -> bool {
    let invalidator = &node.invalidator;
    let in_memory = in_bulk(move || {
        node.cache.forget_local(|record| !invalidator.is_live(node, record));
        for object in node.store.all_in_memory() {
            object.entries.iter().for_each(|entry| apply_marks(node, &object.key, &entry.meta));
        }
    });
    let on_disk = scan(
        node,
        || invalidator.needs_sweep_soon(),
        move |listing| {
            apply_marks(node, &listing.key, &listing.meta);
            ControlFlow::Continue(())
        },
    );
    in_memory.await.is_ok()
        && on_disk.await == Scanned::All
        && matches!(saving(|| node.store.sync()).await, Ok(Ok(())))
}

/// Blocks.
fn apply_marks(node: &Node, key: &Key, record: &Record) {
    let invalidator = &node.invalidator;
    let bar = with_subject_of(node, &record.facts, |subject| invalidator.marks.bar(subject));
    let is_removed = bar.hard >= record.cleared
        && node.store.remove(key, |record| invalidator.is_dead(node, record)).is_ok();
    // A softly purged entry stays, and so does a dead one that the disk will not let go of.
    if !is_removed && bar.hard.max(bar.soft) >= record.cleared {
        with_subject_of(node, &record.facts, |subject| {
            invalidator.marks.keep_for(subject, record.cleared)
        });
    }
}
