//! What the marks say about an entry. Every hit comes through here, and takes no lock of the ledger.
//!
//! One rule settles every race between purges, fills, 304s and copies: an entry is dead if a mark
//! that matches it is as late as its time of request, or later. So a fill that began before a purge
//! and ends after it stores a dead entry, and needs no cancelling.

use std::{sync::atomic::Ordering::Relaxed, time::Duration};

use shoal_policy::{
    Stamp,
    invalidation::{Bar, Epoch, Fingerprint, Imported, Subject, Verdict},
};

use super::Invalidator;
use crate::{
    model::{CacheMeta, CacheRequest, Record},
    site::Site,
};

impl Invalidator {
    /// What the marks say about using `record` for `request`.
    pub(crate) fn verdict_for(
        &self,
        request: &CacheRequest,
        record: &Record,
        now: Stamp,
    ) -> Verdict {
        // A record from the future was stored under a clock that has since been lost.
        if record.cleared > now + Duration::from_secs(1) {
            return Verdict::Dead;
        }
        let carried = request.bar.max(own_writes_bar(request, &record.meta.tags));
        self.judge(Some(&request.site), record, carried, request.arrived, now)
    }

    /// What the marks say about `record`, whoever asks.
    pub(crate) fn verdict(&self, record: &Record) -> Verdict {
        let settings = self.settings.load();
        let site = settings.sites.named(&record.meta.site).map(|site| &**site);
        self.judge(site, record, Bar::default(), Stamp(u64::MAX), self.clock.now())
    }

    pub(crate) fn is_live(&self, record: &Record) -> bool {
        self.verdict(record) == Verdict::Live
    }

    pub(crate) fn is_dead(&self, record: &Record) -> bool {
        self.verdict(record) == Verdict::Dead
    }

    /// The times that a response to `request` with these tags must clear.
    pub(crate) fn bar_for(&self, request: &CacheRequest, tags: &[Fingerprint]) -> Bar {
        bar_of_request(request, tags, |subject| self.marks.bar(subject))
    }

    /// The same for the response of a peer that has this node's marks up to `acknowledged`.
    pub(crate) fn bar_beyond(
        &self,
        request: &CacheRequest,
        tags: &[Fingerprint],
        acknowledged: Epoch,
    ) -> Bar {
        bar_of_request(request, tags, |subject| self.marks.bar_beyond(subject, acknowledged))
    }

    /// What the marks that such a peer may lack say about its entry.
    pub(crate) fn verdict_beyond(
        &self,
        meta: &CacheMeta,
        requested: Stamp,
        acknowledged: Epoch,
    ) -> Verdict {
        let bar =
            self.with_subject_of(meta, |subject| self.marks.bar_beyond(subject, acknowledged));
        bar.verdict(requested)
    }

    /// The terms on which such a peer's entry may be stored here, unless it is dead.
    pub(crate) fn import(
        &self,
        meta: &CacheMeta,
        requested: Stamp,
        acknowledged: Epoch,
    ) -> Option<Imported> {
        self.with_subject_of(meta, |subject| {
            self.ledger.lock().import(subject, requested, acknowledged)
        })
    }

    pub(super) fn with_subject_of<T>(
        &self,
        meta: &CacheMeta,
        judge: impl FnOnce(&Subject<'_>) -> T,
    ) -> T {
        let settings = self.settings.load();
        let site = settings.sites.named(&meta.site).map(|site| &**site);
        with_subject(site, &meta.site, &meta.target, &meta.tags, judge)
    }

    /// `carried` are the updates that came with the request.
    ///
    /// Times are capped at the request's arrival. Otherwise a steady stream of purges would kill
    /// each response that is fetched for the request, and it would never be answered.
    fn judge(
        &self,
        site: Option<&Site>,
        record: &Record,
        carried: Bar,
        arrived: Stamp,
        now: Stamp,
    ) -> Verdict {
        let until_arrival = |bar: Bar| bar.map(|time| time.min(arrived));
        let marked = until_arrival(self.marked(site, record)).verdict(record.cleared);
        // A peer vouches only against this node's marks, so these go by the true time of request.
        let others = carried.max(Bar { doubt: self.trust.doubt(now), ..Bar::default() });
        let imported = if record.needs_validation { Verdict::Doubtful } else { Verdict::Live };
        marked.or_worse(until_arrival(others).verdict(record.requested)).or_worse(imported)
    }

    /// The bar that the marks set, or none if the record is known to clear it.
    fn marked(&self, site: Option<&Site>, record: &Record) -> Bar {
        // Read before the marks. One that arrives in between then makes the next look-up check again.
        let epoch = self.marks.epoch().0;
        if record.live_in.load(Relaxed) == epoch {
            return Bar::default();
        }
        let meta = &record.meta;
        let bar = with_subject(site, &meta.site, &meta.target, &meta.tags, |subject| {
            self.marks.bar(subject)
        });
        if bar.verdict(record.cleared) == Verdict::Live {
            record.live_in.store(epoch, Relaxed);
        }
        bar
    }
}

/// The later of what is `marked` and of what the request carries, up to its arrival.
fn bar_of_request(
    request: &CacheRequest,
    tags: &[Fingerprint],
    marked: impl FnOnce(&Subject<'_>) -> Bar,
) -> Bar {
    let site = &request.site;
    let marked = with_subject(Some(site), &site.name, &request.target, tags, marked);
    marked.max(request.bar).max(own_writes_bar(request, tags)).map(|time| time.min(request.arrived))
}

fn own_writes_bar(request: &CacheRequest, tags: &[Fingerprint]) -> Bar {
    let CacheRequest { site, target, own_writes, .. } = request;
    if own_writes.is_empty() {
        return Bar::default();
    }
    let hard =
        with_subject(Some(site), &site.name, target, tags, |subject| own_writes.latest(subject));
    Bar { hard, ..Bar::default() }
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
    let tags: Vec<_> = tags.iter().copied().chain(more).collect();
    judge(&Subject { site, target, tags: &tags })
}
