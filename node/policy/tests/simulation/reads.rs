//! The model of the request path: hits, relays, copies, shared fills and revalidation.

use std::{cell::RefCell, rc::Rc};

use rand::seq::IndexedRandom;
use shoal_policy::{
    Age, Stamp,
    invalidation::{Bar, Epoch, Verdict},
};

use crate::{
    Flaw,
    node::{Entry, NodeId, Run},
    origin::{Page, with_subject},
    promises::{Breach, Debt, Promise},
    world::World,
};

/// A request on one node.
#[derive(Clone)]
struct Request {
    run: Run,
    page: Page,
    arrived: Stamp,
    /// The client's own writes, or what the entry node has told.
    bar: Bar,
    debts: Vec<Debt>,
    relayed: Option<Rc<Relay>>,
}

/// A request as its entry node has sent it on.
#[derive(Clone)]
struct Relay {
    request: Request,
    owner: Run,
    asked: Stamp,
    told: Bar,
    /// What the owner was known to have at that time.
    acknowledged: Epoch,
    has_reconciled: bool,
}

/// A request that reached the origin.
#[derive(Debug)]
pub(crate) struct Fetch {
    pub(crate) node: NodeId,
    pub(crate) is_conditional: bool,
}

/// A fill that is under way.
pub(crate) struct CacheLock {
    began: Stamp,
    followers: Followers,
}

type Followers = Rc<RefCell<Vec<Request>>>;

impl World {
    pub(crate) fn read(&mut self, run: Run, client: usize, page: Page) {
        let own_writes = self.read_cookie(run, client);
        let bar = Bar {
            hard: with_subject(page, |subject| own_writes.latest(subject)),
            ..Bar::default()
        };
        let debts = self.debts(run, Some(client), page);
        let request = Request { run, page, arrived: self.now(run), bar, debts, relayed: None };
        let held = self.nodes[run.node].entries[page];
        let owner = self.owner(run, page);
        if owner == run || held.is_some_and(|held| self.verdict(&request, held) == Verdict::Live) {
            self.look_up(request);
        } else {
            self.relay(request, owner, Bar::default(), false);
        }
    }

    /// Lazy duplication and the local cache, which store whatever copy is not dead.
    pub(crate) fn pull_copy(&mut self, run: Run, page: Page) {
        if let Some(&peer) = self.live_peers(run).choose(&mut self.rng) {
            self.look(run, peer, page, move |world, copy| {
                copy.into_iter().for_each(|copy| world.store(run, page, copy));
            });
        }
    }

    /// Each side of a partition has its own.
    fn owner(&self, run: Run, page: Page) -> Run {
        let rank = |run: &Run| (run.node + page) % self.nodes.len();
        self.live_peers(run).into_iter().chain([run]).min_by_key(rank).unwrap_or(run)
    }

    fn relay(&mut self, request: Request, owner: Run, told: Bar, has_reconciled: bool) {
        let entry = request.run;
        let page = request.page;
        let asked = self.now(request.run);
        let steady_since = self.steady_since(entry);
        let ages = [told.hard, told.doubt, told.soft]
            .map(|tou| (tou != Stamp::NEVER).then(|| Age::of_update(tou, asked, steady_since)));
        let acknowledged = self.process(entry).acknowledged_by(owner);
        let relayed =
            Some(Rc::new(Relay { request, owner, asked, told, acknowledged, has_reconciled }));
        self.send(entry, owner, move |world| {
            let arrived = world.now(owner);
            let steady_since = world.steady_since(owner);
            let [hard, doubt, soft] = ages
                .map(|age| age.map_or(Stamp::NEVER, |age| age.update_time(arrived, steady_since)));
            let bar = Bar { hard, doubt, soft };
            let debts = world.debts(owner, None, page);
            world.look_up(Request { run: owner, page, arrived, bar, debts, relayed });
        });
    }

    /// The owner may not have been told of a write that the entry node or the client knows of.
    fn check_relay(&mut self, relay: Relay, answer: Entry) {
        let Relay { request, owner, told, acknowledged, has_reconciled, .. } = relay;
        let bar = self.bar_beyond(&request, acknowledged);
        let is_good = bar.verdict(answer.requested) == Verdict::Live || told.max(bar) == told;
        if is_good || self.has(Flaw::RelaysAreNotChecked) {
            self.note("relay accepted");
            return self.reply(request, answer);
        }
        self.note("relay refused");
        if has_reconciled || bar == self.bar_beyond(&request, Epoch::ALL_LOGGED) {
            return self.relay(request, owner, told.max(bar), has_reconciled);
        }
        self.reconcile(request.run, owner, move |world| {
            let acknowledged = world.process(request.run).acknowledged_by(owner);
            let bar = world.bar_beyond(&request, acknowledged);
            world.relay(request, owner, told.max(bar), true);
        });
    }

    fn bar_beyond(&mut self, request: &Request, acknowledged: Epoch) -> Bar {
        let marks = self.process(request.run).ledger.marks().clone();
        let mut bar = if self.has(Flaw::OwnersAreToldAllDoubt) {
            self.marked(request.run, request.page)
        } else {
            with_subject(request.page, |subject| marks.bar_beyond(subject, acknowledged))
        };
        if self.has(Flaw::RelaysIgnoreDoubt) {
            bar.doubt = Stamp::NEVER;
        }
        bar.max(request.bar).map(|time| time.min(request.arrived))
    }

    fn look_up(&mut self, request: Request) {
        let Some(held) = self.nodes[request.run.node].entries[request.page] else {
            return self.acquire_lock(request, None);
        };
        let (event, stale) = match self.verdict(&request, held) {
            Verdict::Live => return self.hit(request, held),
            Verdict::Stale(_) => ("entry stale", Some(held)),
            Verdict::Doubtful => ("entry doubtful", Some(held)),
            Verdict::Dead => ("entry dead", None),
        };
        self.note(event);
        self.acquire_lock(request, stale);
    }

    fn hit(&mut self, request: Request, held: Entry) {
        let is_inherited = held.requested < self.process(request.run).started;
        if held.has_outlived_marks {
            let story = format!("at {:?}, node {} trusted its disk", self.time, request.run.node);
            self.breaches.push(Breach { promise: Promise::Distrust, story });
        }
        self.note("hit");
        self.note_if(
            held.version < self.origin[request.page],
            "hit on an outdated page, as allowed",
        );
        self.note_if(is_inherited, "hit on an entry from before a restart");
        self.reply(request, held);
    }

    fn acquire_lock(&mut self, request: Request, stale: Option<Entry>) {
        let run = request.run;
        let bar = self.bar(&request);
        let now = self.now(request.run);
        let slot = &mut self.process(run).locks[request.page];
        if let Some(lock) = slot.as_ref().filter(|lock| lock.began > bar.hard.max(bar.soft)) {
            lock.followers.borrow_mut().push(request);
            return self.note("fill joined");
        }
        let followers = Followers::default();
        let older = slot.replace(CacheLock { began: now, followers: followers.clone() });
        self.note_if(older.is_some(), "fill too old to join");

        let peer = self.live_peers(run).choose(&mut self.rng).copied();
        let Some(peer) = peer.filter(|_| stale.is_none()) else {
            return self.fetch(request, stale, followers);
        };
        self.look(run, peer, request.page, move |world, copy| {
            match copy.map(|copy| (copy, world.verdict(&request, copy))) {
                None | Some((_, Verdict::Dead)) => world.fetch(request, None, followers),
                Some((copy, Verdict::Live)) => world.release_lock(request, copy, &followers),
                Some((copy, _)) => world.fetch(request, Some(copy), followers),
            }
        });
    }

    /// Asks a peer for its entry. A question or an answer that is lost counts as no entry.
    fn look(
        &mut self,
        run: Run,
        peer: Run,
        page: Page,
        then: impl FnOnce(&mut Self, Option<Entry>) + 'static,
    ) {
        let asked = self.now(run);
        let acknowledged = self.process(run).acknowledged_by(peer);
        let hold = self.hold_sweeps(run);
        let then = Rc::new(RefCell::new(Some(then)));
        let end = move |world: &mut Self, described: Option<Entry>| {
            let Some(then) = then.take() else { return };
            let copy = described
                .and_then(|description| world.import(run, page, description, acknowledged));
            then(world, copy);
            world.release(run, hold);
        };
        let give_up = end.clone();
        self.after(run, 150..200, move |world| give_up(world, None));
        self.send(run, peer, move |world| {
            let arrived = world.now(peer);
            let request = Request {
                run: peer,
                page,
                arrived,
                bar: Bar::default(),
                debts: Vec::new(),
                relayed: None,
            };
            let held = world.nodes[peer.node].entries[page];
            let described = held.and_then(|held| {
                let verdict = Some(world.verdict(&request, held))
                    .filter(|&verdict| verdict != Verdict::Dead)?;
                let tor = if world.has(Flaw::VouchedTimesArePassedOn) {
                    held.cleared
                } else {
                    held.requested
                };
                Some((
                    held.version,
                    Age::of_request(tor, arrived, world.steady_since(peer)),
                    verdict,
                ))
            });
            world.send(peer, run, move |world| {
                let described = described.map(|(version, age, verdict)| Entry {
                    needs_validation: verdict != Verdict::Live,
                    ..Entry::new(version, world.request_time(run, age, asked))
                });
                end(world, described);
            });
        });
    }

    fn import(
        &mut self,
        run: Run,
        page: Page,
        described: Entry,
        acknowledged: Epoch,
    ) -> Option<Entry> {
        let ledger = &mut self.process(run).ledger;
        let imported = with_subject(page, |subject| {
            ledger.import(subject, described.requested, acknowledged)
        })?;
        self.note("copy taken");
        self.note_if(described.version < self.origin[page], "copy outdated on arrival");
        self.note_if(imported.cleared > described.requested, "copy vouched for");
        let needs_validation = imported.needs_validation || described.needs_validation;
        Some(Entry { cleared: imported.cleared, needs_validation, ..described })
    }

    fn fetch(&mut self, request: Request, stale: Option<Entry>, followers: Followers) {
        let run = request.run;
        let page = request.page;
        let began = self.now(request.run);
        let hold = self.hold_sweeps(run);
        self.fetches.push(Fetch { node: run.node, is_conditional: stale.is_some() });
        self.after(run, 0..10, move |world| {
            let version = world.origin[page];
            let not_modified = stale.is_some_and(|stale| stale.version == version);
            world.after(run, 0..120, move |world| {
                let race = if not_modified {
                    "304 overtaken by a change"
                } else {
                    "fill overtaken by a change"
                };
                world.note_if(version < world.origin[page], race);
                let is_late = world.has(Flaw::TorIsTakenWhenTheResponseArrives);
                let requested = if is_late { world.now(run) } else { began };
                world.release_lock(request, Entry::new(version, requested), &followers);
                world.release(run, hold);
            });
        });
    }

    /// The leader gets what it fetched, unjudged. Followers judge for themselves.
    fn release_lock(&mut self, request: Request, entry: Entry, followers: &Followers) {
        self.process(request.run).locks[request.page]
            .take_if(|lock| Rc::ptr_eq(&lock.followers, followers));
        self.store(request.run, request.page, entry);
        self.reply(request, entry);
        for follower in followers.take() {
            self.look_up(follower);
        }
    }

    /// Replaces even a newer entry: the promises must not rest on the store's keeping that.
    fn store(&mut self, run: Run, page: Page, entry: Entry) {
        self.nodes[run.node].entries[page] = Some(entry);
    }

    fn reply(&mut self, request: Request, Entry { version, requested, .. }: Entry) {
        self.settle(request.run, request.page, &request.debts, version);
        let Some(relayed) = request.relayed else { return };
        let age = Age::of_request(requested, request.arrived, self.steady_since(request.run));
        let relay = Rc::unwrap_or_clone(relayed);
        self.send(request.run, relay.request.run, move |world| {
            let requested = world.request_time(relay.request.run, age, relay.asked);
            world.check_relay(relay, Entry::new(version, requested));
        });
    }

    /// Counting back over a break in the clock could land after a mark that in truth came later.
    fn request_time(&self, run: Run, age: Age, asked: Stamp) -> Stamp {
        let tor = age.request_time(asked);
        let is_believed = tor >= self.steady_since(run) || self.has(Flaw::PeersAgesSpanABreak);
        if is_believed { tor } else { Stamp::LONG_AGO }
    }

    fn verdict(&mut self, request: &Request, entry: Entry) -> Verdict {
        let until_arrival = |bar: Bar| bar.map(|time| time.min(request.arrived));
        let marked = until_arrival(self.marked(request.run, request.page)).verdict(entry.cleared);
        let others =
            request.bar.max(Bar { doubt: self.process(request.run).doubt(), ..Bar::default() });
        let imported = if entry.needs_validation { Verdict::Doubtful } else { Verdict::Live };
        marked.or_worse(until_arrival(others).verdict(entry.requested)).or_worse(imported)
    }

    /// What is invalidated after a request's arrival need not concern it.
    fn bar(&mut self, request: &Request) -> Bar {
        self.marked(request.run, request.page)
            .max(request.bar)
            .map(|time| time.min(request.arrived))
    }

    fn marked(&mut self, run: Run, page: Page) -> Bar {
        with_subject(page, |subject| self.process(run).ledger.marks().bar(subject))
    }
}
