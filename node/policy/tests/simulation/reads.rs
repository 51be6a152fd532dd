//! The model of the request path: hits, relays, copies, shared fills and revalidation.

use std::{cell::RefCell, rc::Rc};

use rand::seq::IndexedRandom;
use shoal_policy::{
    Age, Stamp,
    invalidation::{Bar, Verdict},
};

use crate::{
    Flaw,
    node::{Entry, Run},
    origin::{Page, with_subject},
    promises::Debt,
    world::World,
};

/// A request on one node.
#[derive(Clone)]
struct Ask {
    run: Run,
    page: Page,
    arrived: Stamp,
    /// The client's own writes, or what the entry node has told.
    bar: Bar,
    debts: Vec<Debt>,
    /// The request on the entry node, and when that sent it on with which bar.
    relayed: Option<Rc<(Ask, Stamp, Bar)>>,
}

/// A fill that is under way.
pub(crate) struct Flight {
    began: Stamp,
    followers: Followers,
}

type Followers = Rc<RefCell<Vec<Ask>>>;

impl World {
    pub(crate) fn read(&mut self, run: Run, client: usize, page: Page) {
        let own_writes = self.read_cookie(run, client);
        let bar = Bar { hard: with_subject(page, |it| own_writes.latest(it)), ..Bar::default() };
        let debts = self.debts(run, Some(client), page);
        let ask = Ask { run, page, arrived: self.now(run), bar, debts, relayed: None };
        let (held, owner) = (self.nodes[run.node].entries[page], self.owner(run, page));
        if owner == run || held.is_some_and(|held| self.verdict(&ask, held) == Verdict::Live) {
            self.look_up(ask);
        } else {
            self.relay(ask, owner, Bar::default());
        }
    }

    /// Lazy duplication and the local cache, which store a copy without judging it.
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

    fn relay(&mut self, ask: Ask, owner: Run, told: Bar) {
        let (entry, page, asked) = (ask.run, ask.page, self.now(ask.run));
        let steady_since = self.steady_since(entry);
        let ages = [told.hard, told.doubt, told.soft]
            .map(|tou| (tou != Stamp::NEVER).then(|| Age::of_update(tou, asked, steady_since)));
        let relayed = Some(Rc::new((ask, asked, told)));
        self.send(entry, owner, move |world| {
            let (arrived, steady_since) = (world.now(owner), world.steady_since(owner));
            let [hard, doubt, soft] = ages
                .map(|age| age.map_or(Stamp::NEVER, |it| it.update_time(arrived, steady_since)));
            let (bar, debts) = (Bar { hard, doubt, soft }, world.debts(owner, None, page));
            world.look_up(Ask { run: owner, page, arrived, bar, debts, relayed });
        });
    }

    /// The owner may not have been told of a write that the entry node or the client knows of.
    fn check_relay(&mut self, ask: Ask, owner: Run, told: Bar, answer: Entry) {
        let mut bar = self.bar(&ask);
        if self.has(Flaw::RelaysIgnoreDoubt) {
            bar.doubt = Stamp::NEVER;
        }
        let is_good = bar.verdict(answer.requested) == Verdict::Live || told.max(bar) == told;
        if is_good || self.has(Flaw::RelaysAreNotChecked) {
            self.note("relay accepted");
            self.reply(ask, answer);
        } else {
            self.note("relay refused");
            self.relay(ask, owner, told.max(bar));
        }
    }

    fn look_up(&mut self, ask: Ask) {
        let Some(held) = self.nodes[ask.run.node].entries[ask.page] else {
            return self.board(ask, None);
        };
        let (event, stale) = match self.verdict(&ask, held) {
            Verdict::Live => return self.hit(ask, held),
            Verdict::Stale(_) => ("entry stale", Some(held)),
            Verdict::Doubtful => ("entry doubtful", Some(held)),
            Verdict::Dead => ("entry dead", None),
        };
        self.note(event);
        self.board(ask, stale);
    }

    fn hit(&mut self, ask: Ask, held: Entry) {
        let is_inherited = held.requested < self.process(ask.run).started;
        self.note("hit");
        self.note_if(held.version < self.origin[ask.page], "hit on an outdated page, as allowed");
        self.note_if(is_inherited, "hit on an entry from before a restart");
        self.reply(ask, held);
    }

    fn board(&mut self, ask: Ask, stale: Option<Entry>) {
        let (run, bar, now) = (ask.run, self.bar(&ask), self.now(ask.run));
        let slot = &mut self.process(run).flights[ask.page];
        if let Some(flight) = slot.as_ref().filter(|flight| flight.began > bar.hard.max(bar.soft)) {
            flight.followers.borrow_mut().push(ask);
            return self.note("fill joined");
        }
        let followers = Followers::default();
        let older = slot.replace(Flight { began: now, followers: followers.clone() });
        self.note_if(older.is_some(), "fill too old to join");

        let peer = self.live_peers(run).choose(&mut self.rng).copied();
        let Some(peer) = peer.filter(|_| stale.is_none()) else {
            return self.fetch(ask, stale, followers);
        };
        self.look(run, peer, ask.page, move |world, copy| {
            match copy.map(|copy| (copy, world.verdict(&ask, copy))) {
                None | Some((_, Verdict::Dead)) => world.fetch(ask, None, followers),
                Some((copy, Verdict::Live)) => world.land(ask, copy, &followers),
                Some((copy, _)) => world.fetch(ask, Some(copy), followers),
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
        let (asked, then) = (self.now(run), Rc::new(RefCell::new(Some(then))));
        let end = move |world: &mut Self, copy| then.take().map_or((), |then| then(world, copy));
        let give_up = end.clone();
        self.after(run, 150..200, move |world| give_up(world, None));
        self.send(run, peer, move |world| {
            let bar = Bar { doubt: world.process(peer).doubt(), ..Bar::default() };
            let bar = bar.max(world.marked(peer, page));
            let held = world.nodes[peer.node].entries[page];
            let held = held.filter(|held| bar.verdict(held.requested) == Verdict::Live);
            let age = |tor| Age::of_request(tor, world.now(peer), world.steady_since(peer));
            let described = held.map(|held| (held.version, age(held.requested)));
            world.send(peer, run, move |world| {
                let copy = described.map(|(version, age)| {
                    world.note("copy taken");
                    world.note_if(version < world.origin[page], "copy outdated on arrival");
                    Entry { version, requested: world.request_time(run, age, asked) }
                });
                end(world, copy);
            });
        });
    }

    fn fetch(&mut self, ask: Ask, stale: Option<Entry>, followers: Followers) {
        let (run, page, began) = (ask.run, ask.page, self.now(ask.run));
        self.after(run, 0..10, move |world| {
            let version = world.origin[page];
            let not_modified = stale.is_some_and(|stale| stale.version == version);
            world.after(run, 0..120, move |world| {
                let race = match not_modified {
                    true => "304 overtaken by a change",
                    false => "fill overtaken by a change",
                };
                world.note_if(version < world.origin[page], race);
                let is_late = world.has(Flaw::TorIsTakenWhenTheResponseArrives);
                let requested = if is_late { world.now(run) } else { began };
                world.land(ask, Entry { version, requested }, &followers);
            });
        });
    }

    /// The leader gets what it fetched, unjudged. Followers judge for themselves.
    fn land(&mut self, ask: Ask, entry: Entry, followers: &Followers) {
        self.process(ask.run).flights[ask.page].take_if(|it| Rc::ptr_eq(&it.followers, followers));
        self.store(ask.run, ask.page, entry);
        self.reply(ask, entry);
        for follower in followers.take() {
            self.look_up(follower);
        }
    }

    /// Replaces even a newer entry: the promises must not rest on the store's keeping that.
    fn store(&mut self, run: Run, page: Page, entry: Entry) {
        self.nodes[run.node].entries[page] = Some(entry);
    }

    fn reply(&mut self, ask: Ask, Entry { version, requested }: Entry) {
        self.settle(ask.run, ask.page, &ask.debts, version);
        let Some(relayed) = ask.relayed else { return };
        let age = Age::of_request(requested, ask.arrived, self.steady_since(ask.run));
        let (owner, (ask, asked, told)) = (ask.run, Rc::unwrap_or_clone(relayed));
        self.send(owner, ask.run, move |world| {
            let requested = world.request_time(ask.run, age, asked);
            world.check_relay(ask, owner, told, Entry { version, requested });
        });
    }

    /// Counting back over a break in the clock could land after a mark that in truth came later.
    fn request_time(&self, run: Run, age: Age, asked: Stamp) -> Stamp {
        let tor = age.request_time(asked);
        let is_believed = tor >= self.steady_since(run) || self.has(Flaw::PeersAgesSpanABreak);
        if is_believed { tor } else { Stamp::LONG_AGO }
    }

    fn verdict(&mut self, ask: &Ask, entry: Entry) -> Verdict {
        let doubt = self.process(ask.run).doubt().min(ask.arrived);
        self.bar(ask).max(Bar { doubt, ..Bar::default() }).verdict(entry.requested)
    }

    /// What is invalidated after a request's arrival need not concern it.
    fn bar(&mut self, ask: &Ask) -> Bar {
        self.marked(ask.run, ask.page).max(ask.bar).map(|time| time.min(ask.arrived))
    }

    fn marked(&mut self, run: Run, page: Page) -> Bar {
        with_subject(page, |subject| self.process(run).ledger.marks().bar(subject))
    }
}
