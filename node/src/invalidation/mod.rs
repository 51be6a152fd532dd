//! Drives the ledger: gives it the time, saves its rows, and carries its exchanges to peers.

mod delivery;
mod journal;
mod reconcile;
mod sweeper;
mod trust;
mod writes;

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use anyhow::Result;
use arc_swap::ArcSwap;
use dashmap::DashMap;
pub(crate) use delivery::{MarkExchange, deliver};
use parking_lot::Mutex;
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{
        Bar, Epoch, Fingerprint, Imported, Ledger, Limits, LogId, Mark, Marks, Subject, Verdict,
        VersionVector,
    },
};
use shoal_storage::DataDir;
pub(crate) use sweeper::{SweepHold, sweep};
use tokio::sync::Notify;
pub(crate) use trust::{keep_watch, track_overdue};
pub(crate) use writes::{DELIVERY, Write};

use crate::{
    cache::{CacheMeta, CacheRequest, Record},
    clock::Clock,
    config::Config,
    node::Node,
    site::Site,
};

/// Part of the data format.
const FOLDS: usize = 1 << 16;
/// Marks that may outstay the log's limits while the sweeper gets to them.
const OVERDRAFT: usize = 200_000;

pub(crate) struct Invalidator {
    ledger: Mutex<Ledger>,
    marks: Arc<Marks>,
    journal: journal::Saver,
    trust: trust::Trust,
    peers: DashMap<NodeId, Arc<delivery::Peer>>,
    /// Wakes delivery: a wait has begun, or there is something to send.
    news: Notify,
    /// What [`SweepHold`]s count references to just now.
    generation: ArcSwap<()>,
    /// The store's repairs that have been acted on.
    repairs: AtomicU64,
}

impl Invalidator {
    /// `remembered` are the members of the last run. Blocks.
    pub(crate) fn open(
        dir: &DataDir,
        config: &Config,
        clock: &Clock,
        has_run_before: bool,
        remembered: impl IntoIterator<Item = NodeId>,
    ) -> Result<Self> {
        let (journal, rows) = journal::Saver::open(dir, config, has_run_before)?;
        let limits = Limits {
            marks: config.invalidation.log_marks.get() as usize,
            age: config.invalidation.log_age.0,
            folds: FOLDS,
        };
        let now = clock.now();
        let mut ledger = Ledger::new(LogId(rand::random()), limits, rows, clock.steady_since, now);
        ledger.allow_overdraft(OVERDRAFT);
        if journal.has_lost_rows() {
            ledger.doubt_until(now);
        } else if has_run_before {
            // The time is not saved. It cannot have been later than this.
            ledger.note_vouched(now);
        }
        Ok(Self {
            marks: ledger.marks().clone(),
            ledger: Mutex::new(ledger),
            journal,
            trust: trust::Trust::new(dir, now, remembered),
            peers: DashMap::new(),
            news: Notify::new(),
            generation: ArcSwap::default(),
            repairs: AtomicU64::new(0),
        })
    }

    /// What the marks say about using `record` for `ask`.
    pub(crate) fn verdict_for(&self, ask: &CacheRequest, record: &Record, now: Stamp) -> Verdict {
        // A record from the future was stored under a clock that has since been lost.
        if record.cleared > now + Duration::from_secs(1) {
            return Verdict::Dead;
        }
        let told = ask.bar.max(ask.own_writes_bar(&record.facts.tags));
        self.judge(Some(&ask.site), record, told, ask.arrived, now)
    }

    /// What the marks say about `record`, whoever asks.
    pub(crate) fn verdict(&self, node: &Node, record: &Record) -> Verdict {
        let settings = node.settings.load();
        let site = settings.sites.named(&record.facts.site).map(|site| &**site);
        self.judge(site, record, Bar::default(), Stamp(u64::MAX), node.clock.now())
    }

    /// What is invalidated after `arrived` need not concern a response that was fetched since.
    fn judge(
        &self,
        site: Option<&Site>,
        record: &Record,
        told: Bar,
        arrived: Stamp,
        now: Stamp,
    ) -> Verdict {
        let until_arrival = |bar: Bar| bar.map(|time| time.min(arrived));
        let marked = until_arrival(self.marked(site, record)).verdict(record.cleared);
        // A peer vouches only against this node's marks, so these go by the true time of request.
        let others = told.max(Bar { doubt: self.trust.doubt(now), ..Bar::default() });
        let imported = if record.needs_validation { Verdict::Doubtful } else { Verdict::Live };
        marked.or_worse(until_arrival(others).verdict(record.requested)).or_worse(imported)
    }

    /// The times that an answer to `ask` with these tags must clear.
    pub(crate) fn bar_for(&self, ask: &CacheRequest, tags: &[Fingerprint]) -> Bar {
        let marked =
            with_subject(Some(&ask.site), &ask.site.name, &ask.target, tags, |s| self.marks.bar(s));
        marked.max(ask.bar).max(ask.own_writes_bar(tags)).map(|time| time.min(ask.arrived))
    }

    /// The same for the answer of a peer that has this node's marks up to `acknowledged`.
    pub(crate) fn bar_beyond(
        &self,
        ask: &CacheRequest,
        tags: &[Fingerprint],
        acknowledged: Epoch,
    ) -> Bar {
        let marked = with_subject(Some(&ask.site), &ask.site.name, &ask.target, tags, |subject| {
            self.marks.bar_beyond(subject, acknowledged)
        });
        marked.max(ask.bar).max(ask.own_writes_bar(tags)).map(|time| time.min(ask.arrived))
    }

    /// What the marks that such a peer may lack say about its entry.
    pub(crate) fn verdict_beyond(
        &self,
        node: &Node,
        facts: &CacheMeta,
        requested: Stamp,
        acknowledged: Epoch,
    ) -> Verdict {
        with_subject_of(node, facts, |subject| self.marks.bar_beyond(subject, acknowledged))
            .verdict(requested)
    }

    /// The terms on which such a peer's entry may be stored here, unless it is dead.
    pub(crate) fn import(
        &self,
        node: &Node,
        facts: &CacheMeta,
        requested: Stamp,
        acknowledged: Epoch,
    ) -> Option<Imported> {
        with_subject_of(node, facts, |subject| {
            self.ledger.lock().import(subject, requested, acknowledged)
        })
    }

    pub(crate) fn is_live(&self, node: &Node, record: &Record) -> bool {
        self.verdict(node, record) == Verdict::Live
    }

    pub(crate) fn is_dead(&self, node: &Node, record: &Record) -> bool {
        self.verdict(node, record) == Verdict::Dead
    }

    /// The bar that the marks set, or none if the record is known to clear it.
    fn marked(&self, site: Option<&Site>, record: &Record) -> Bar {
        let epoch = self.marks.epoch().0;
        if record.live_in.load(Relaxed) == epoch {
            return Bar::default();
        }
        let facts = &record.facts;
        let bar =
            with_subject(site, &facts.site, &facts.target, &facts.tags, |s| self.marks.bar(s));
        if bar.verdict(record.cleared) == Verdict::Live {
            record.live_in.store(epoch, Relaxed);
        }
        bar
    }

    /// A repair of the store's index may have brought back entries whose marks are forgotten.
    pub(crate) fn notice_repairs(&self, node: &Node) {
        let repairs = node.store.repairs();
        if self.repairs.load(Relaxed) != repairs {
            let mut ledger = self.ledger.lock();
            ledger.undo_sweeps();
            self.repairs.store(repairs, Relaxed);
        }
    }

    /// Entries requested up to `time` must be revalidated.
    pub(crate) fn doubt_until(&self, time: Stamp) {
        self.ledger.lock().doubt_until(time);
    }

    pub(crate) fn latest(&self, count: usize) -> Vec<(Mark, Stamp)> {
        self.ledger.lock().latest(count)
    }

    pub(crate) fn vector(&self) -> VersionVector {
        self.ledger.lock().vector()
    }

    pub(crate) fn report(&self) -> shoal_api::Invalidation {
        let ledger = self.ledger.lock();
        shoal_api::Invalidation {
            marks: self.marks.selectors() as u64,
            waiting: ledger.waiting() as u64,
            published: ledger.published().0,
            catching_up: self.trust.is_doubting(),
        }
    }
}

impl CacheRequest {
    fn own_writes_bar(&self, tags: &[Fingerprint]) -> Bar {
        if self.own_writes.is_empty() {
            return Bar::default();
        }
        let site = &self.site;
        let hard =
            with_subject(Some(site), &site.name, &self.target, tags, |s| self.own_writes.latest(s));
        Bar { hard, ..Bar::default() }
    }
}

fn with_subject_of<T>(node: &Node, facts: &CacheMeta, judge: impl FnOnce(&Subject<'_>) -> T) -> T {
    let settings = node.settings.load();
    let site = settings.sites.named(&facts.site).map(|site| &**site);
    with_subject(site, &facts.site, &facts.target, &facts.tags, judge)
}

/// An entry's tags are those of its response and those of the read templates that it matches.
fn with_subject<T>(
    templates: Option<&Site>,
    site: &str,
    target: &str,
    tags: &[Fingerprint],
    judge: impl FnOnce(&Subject<'_>) -> T,
) -> T {
    let more = templates.map(|site| site.conflicts.read_tags(target)).unwrap_or_default();
    if more.is_empty() {
        return judge(&Subject { site, target, tags });
    }
    let more = more.iter().map(|tag| Fingerprint::of_tag(site, tag));
    judge(&Subject { site, target, tags: &tags.iter().copied().chain(more).collect::<Vec<_>>() })
}
