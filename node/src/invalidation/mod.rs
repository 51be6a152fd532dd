//! Drives the ledger: gives it the time, saves its rows, and carries its exchanges to peers.

mod delivery;
mod journal;
mod sweeper;
mod trust;
mod writes;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use anyhow::Result;
use dashmap::DashMap;
pub(crate) use delivery::{Gossip, deliver};
use parking_lot::Mutex;
use shoal_membership::NodeId;
use shoal_policy::{
    Stamp,
    invalidation::{
        Bar, Fingerprint, Ledger, Limits, LogId, Mark, Marks, Subject, Verdict, VersionVector,
    },
};
use shoal_storage::DataDir;
pub(crate) use sweeper::sweep;
use tokio::sync::Notify;
pub(crate) use trust::keep_watch;
pub(crate) use writes::{DELIVERY, Write};

use crate::{
    cache::{Ask, Record},
    clock::Clock,
    config::Config,
    node::Node,
    site::Site,
};

/// Part of the data format.
const FOLDS: usize = 1 << 16;

pub(crate) struct Invalidator {
    ledger: Mutex<Ledger>,
    marks: Arc<Marks>,
    journal: journal::Saver,
    trust: trust::Trust,
    peers: DashMap<NodeId, Arc<delivery::Peer>>,
    /// Wakes delivery: a wait has begun, or there is something to send.
    news: Notify,
}

impl Invalidator {
    /// `remembered` are the members of the last run. Blocks.
    pub(crate) fn open(
        dir: &DataDir,
        config: &Config,
        clock: &Clock,
        remembered: impl IntoIterator<Item = NodeId>,
    ) -> Result<Self> {
        let (journal, rows) = journal::Saver::open(dir)?;
        let limits = Limits {
            marks: config.invalidation.log_marks.get() as usize,
            age: config.invalidation.log_age.0,
            folds: FOLDS,
        };
        let now = clock.now();
        let mut ledger = Ledger::new(LogId(rand::random()), limits, rows, clock.steady_since, now);
        if journal.has_lost_rows() {
            ledger.doubt_until(now);
        }
        Ok(Self {
            marks: ledger.marks().clone(),
            ledger: Mutex::new(ledger),
            journal,
            trust: trust::Trust::new(now, remembered),
            peers: DashMap::new(),
            news: Notify::new(),
        })
    }

    /// What the marks say about using `record` for `ask`.
    pub(crate) fn verdict_for(&self, ask: &Ask, record: &Record, now: Stamp) -> Verdict {
        let own = ask.own_writes_bar(&record.facts.tags);
        let bar = self.bar_of(Some(&ask.site), record, now).max(ask.bar).max(own);
        // A record from the future was stored under a clock that has since been lost.
        if record.requested > now + Duration::from_secs(1) {
            return Verdict::Dead;
        }
        bar.map(|time| time.min(ask.arrived)).verdict(record.requested)
    }

    /// The times that an answer to `ask` with these tags must clear.
    pub(crate) fn bar_for(&self, ask: &Ask, tags: &[Fingerprint]) -> Bar {
        let marked =
            with_subject(Some(&ask.site), &ask.site.name, &ask.target, tags, |s| self.marks.bar(s));
        marked.max(ask.bar).max(ask.own_writes_bar(tags)).map(|time| time.min(ask.arrived))
    }

    pub(crate) fn is_live(&self, node: &Node, record: &Record) -> bool {
        self.verdict(node, record) == Verdict::Live
    }

    pub(crate) fn is_dead(&self, node: &Node, record: &Record) -> bool {
        self.verdict(node, record) == Verdict::Dead
    }

    fn verdict(&self, node: &Node, record: &Record) -> Verdict {
        let settings = node.settings.load();
        let site = settings.sites.named(&record.facts.site).map(|site| &**site);
        self.bar_of(site, record, node.clock.now()).verdict(record.requested)
    }

    fn bar_of(&self, site: Option<&Site>, record: &Record, now: Stamp) -> Bar {
        let doubt = Bar { doubt: self.trust.doubt(now), ..Bar::default() };
        let epoch = self.marks.epoch().0;
        if record.live_in.load(Relaxed) == epoch {
            return doubt;
        }
        let facts = &record.facts;
        let bar =
            with_subject(site, &facts.site, &facts.target, &facts.tags, |s| self.marks.bar(s));
        if bar.verdict(record.requested) == Verdict::Live {
            record.live_in.store(epoch, Relaxed);
        }
        bar.max(doubt)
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
            catching_up: !self.trust.is_caught_up(),
        }
    }
}

impl Ask {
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
