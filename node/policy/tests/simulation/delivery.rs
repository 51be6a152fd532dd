//! The model of a node's invalidator: writes, purges, saving, and exchanging marks with peers.

use std::time::Duration;

use rand::{RngExt, seq::IndexedRandom};
use shoal_policy::{
    Stamp,
    invalidation::{
        Aim, CookieKey, Delay, Epoch, Exchange, Ledger, Mark, OwnWrites, PeerSync, Position,
        RowKey, Selector, Strength, VersionVector,
    },
};

use crate::{
    Flaw,
    node::Run,
    origin::{purged_selector, written_selector},
    promises::Writer,
    world::World,
};

const KEY: CookieKey = CookieKey([7; 32]);
/// How long after its TTI a cookie still speaks for a mark.
const DELIVERY: Duration = Duration::from_secs(1);

#[derive(Clone)]
struct Gossip {
    from: Run,
    exchange: Exchange,
    caught_up: bool,
    clock: Stamp,
    /// The sender's own, which it keeps in mind until the answer comes.
    epoch: Epoch,
}

impl World {
    pub(crate) fn write(&mut self, run: Run, client: usize) {
        let mark = Mark { selector: written_selector(&mut self.rng), strength: Strength::Hard };
        let delay = self.delay;
        let now = self.now(run);
        let lasts = self.delay.tti + DELIVERY;
        let mut own_writes = self.read_cookie(run, client);
        own_writes.add(mark.selector.fingerprint(), lasts, now);
        let sent = self.cookies[client].clone();
        let writer = Writer { client, cookie_ends: self.time + lasts };
        self.note("write");

        self.invalidate(run, mark, delay, move |world, change| {
            if !delay.applies_here {
                // A jar holds one cookie, so of a client's overlapping writes only one is kept.
                if world.cookies[client] != sent {
                    return;
                }
                let field = own_writes.set_cookie(run.log, &KEY, now);
                world.cookies[client] = field.split([';', '=']).nth(1).map(String::from);
            }
            world.changes[change].writer = Some(writer);
        });
    }

    pub(crate) fn purge(&mut self, run: Run) {
        let selector = purged_selector(&mut self.rng);
        self.note(match selector {
            Selector::Url { .. } => "purge of a URL",
            Selector::Tag { .. } => "purge of a tag",
            Selector::Prefix { .. } => "purge of a prefix",
            Selector::All => "purge of all",
        });
        let strength = if self.rng.random_bool(0.3) { Strength::Soft } else { Strength::Hard };
        self.note_if(strength == Strength::Soft, "soft purge");
        let tti = if self.rng.random_bool(0.2) { self.delay.tti } else { Duration::ZERO };
        let delay = Delay { tti, max_writes: None, applies_here: true };
        self.invalidate(run, Mark { selector, strength }, delay, |_, _| {});
    }

    pub(crate) fn read_cookie(&mut self, run: Run, client: usize) -> OwnWrites {
        let value = self.cookies[client].clone().filter(|_| !self.has(Flaw::CookiesAreIgnored));
        let Some(value) = value else { return OwnWrites::default() };
        let earliest =
            if self.has(Flaw::CookiesSpanABreak) { Stamp::NEVER } else { self.steady_since(run) };
        let now = self.now(run);
        let process = &*self.process(run);
        let translate = |log, time| Some(process.translate(log, time)?.max(earliest));
        OwnWrites::decode(value.as_bytes(), &[KEY], translate, now)
    }

    /// Changes the pages at the origin, marks them, and replies once the mark is durable.
    fn invalidate(
        &mut self,
        run: Run,
        mark: Mark,
        delay: Delay,
        reply: impl FnOnce(&mut Self, usize) + 'static,
    ) {
        let change = self.change_pages(run, &mark.selector);
        let now = self.now(run);
        let ledger = &mut self.process(run).ledger;
        if delay.tti.is_zero() {
            ledger.publish(mark, now);
            self.witness_publication(run, change);
        } else {
            let before = (ledger.waiting(), ledger.published());
            ledger.write(mark, delay, now);
            let joined = before == (ledger.waiting(), ledger.published());
            self.note_if(joined, "write joined a waiting mark");
            self.after_exactly(run, delay.tti, move |world| {
                world.deliver(run, None);
                world.witness_publication(run, change);
                world.after(run, 0..5, move |world| world.save(run));
            });
        }
        // Peers may hear of a mark before it is saved here.
        self.deliver(run, None);
        self.after(run, 0..5, move |world| {
            if !world.has(Flaw::WritesAreAcknowledgedUnsaved) {
                world.save(run);
            }
            // On a full disk the mark may die with the process, and is not promised to anybody else.
            world.changes[change].accepted = !world.process(run).is_disk_full;
            reply(world, change);
        });
    }

    pub(crate) fn deliver_for_ever(&mut self, run: Run) {
        let repair = self.live_peers(run).choose(&mut self.rng).copied();
        self.deliver(run, repair);
        self.after(run, 0..5, move |world| world.save(run));
        self.after(run, 400..900, move |world| world.deliver_for_ever(run));
    }

    /// Ends the waits that are over, and syncs with each peer for which there is a reason.
    pub(crate) fn deliver(&mut self, run: Run, repair: Option<Run>) {
        let now = self.now(run);
        self.process(run).ledger.advance(now);
        for peer in self.live_peers(run) {
            let process = self.process(run);
            let known = process.peers[peer.node].read.filter(|(of, _)| *of == peer);
            let is_told = known.is_some_and(|(_, it)| it.has(process.ledger.published()));
            let is_awaited =
                process.catch_up.as_ref().is_some_and(|catch_up| !catch_up.has_read(peer.node));
            let repairs = known.is_none() || is_awaited || repair == Some(peer);
            if repairs || !is_told {
                let aim = if repairs { Aim::Repair } else { Aim::Push };
                let sync = PeerSync::new(aim, &process.ledger);
                self.sync(run, peer, sync);
            }
        }
    }

    fn sync(&mut self, run: Run, peer: Run, sync: PeerSync) {
        let known = self.process(run).peers[peer.node].read.map(|(_, it)| it).unwrap_or_default();
        let question = self.gossip(run, |ledger, now| sync.ask(ledger, known, now));
        let asked = question.clock;
        self.exchange(run, peer, question, move |world, theirs, caught_up| {
            world.end_sync(run, peer, &theirs, caught_up, asked, sync);
        });
    }

    /// Brings `peer` the marks that it lacks, and then goes on with `then`, unless a message is lost.
    pub(crate) fn reconcile(
        &mut self,
        run: Run,
        peer: Run,
        then: impl FnOnce(&mut Self) + Clone + 'static,
    ) {
        self.note("peer brought up to date for a request");
        let request = move |world: &mut Self, theirs: Option<&VersionVector>| {
            world.gossip(run, |ledger, now| ledger.exchange(theirs, now))
        };
        let first = request(self, None);
        self.exchange(run, peer, first, move |world, theirs, _| {
            let second = request(world, theirs.vector());
            world.exchange(run, peer, second, move |world, _, _| then(world));
        });
    }

    /// `then` gets the peer's position, and whether it is caught up.
    fn exchange(
        &mut self,
        run: Run,
        peer: Run,
        question: Gossip,
        then: impl FnOnce(&mut Self, Position, bool) + Clone + 'static,
    ) {
        self.send(run, peer, move |world| {
            let epoch = question.epoch;
            let ours = question.exchange.position.clone();
            world.take_in(peer, question);
            world.after(peer, 0..5, move |world| {
                world.save(peer);
                let answer = world.gossip(peer, |ledger, now| ledger.answer(&ours, now));
                world.send(peer, run, move |world| {
                    let theirs = answer.exchange.position.clone();
                    let caught_up = answer.caught_up;
                    if theirs.covers(&ours) || world.has(Flaw::AnyAnswerAcknowledges) {
                        world.process(run).peers[peer.node].acknowledged = Some((peer, epoch));
                    }
                    if answer.exchange.marks() > 0 {
                        world.after(run, 0..5, move |world| world.save(run));
                    }
                    world.take_in(run, answer);
                    then(world, theirs, caught_up);
                });
            });
        });
    }

    fn end_sync(
        &mut self,
        run: Run,
        peer: Run,
        theirs: &Position,
        caught_up: bool,
        asked: Stamp,
        mut sync: PeerSync,
    ) {
        let process = self.process(run);
        let mut progress = Default::default();
        let outcome = sync.hear(&process.ledger, &mut progress, theirs);
        process.peers[peer.node].read = Some((peer, progress));
        if outcome.has_all
            && let Some(catch_up) = &mut process.catch_up
        {
            catch_up.read_all_of(peer.node, caught_up, asked);
            self.review_catch_up(run);
        }
        if !outcome.done {
            self.sync(run, peer, sync);
        }
    }

    fn review_catch_up(&mut self, run: Run) {
        let live = self.live_peers(run).into_iter().map(|peer| peer.node);
        if let Some(ended) =
            self.process(run).catch_up.take_if(|catch_up| catch_up.is_complete(live, |_| true))
        {
            self.note(match ended.awaited().next() {
                Some(_) => "catch-up ended on a peer's word",
                None => "catch-up ended with every member read",
            });
        }
    }

    fn gossip(&mut self, run: Run, say: impl FnOnce(&Ledger, Stamp) -> Exchange) -> Gossip {
        let clock = self.now(run);
        let process = self.process(run);
        let exchange = say(&process.ledger, clock);
        Gossip {
            from: run,
            exchange,
            caught_up: process.catch_up.is_none(),
            clock,
            epoch: process.ledger.marks().epoch(),
        }
    }

    fn take_in(&mut self, run: Run, gossip: Gossip) {
        let now = self.now(run);
        let process = self.process(run);
        process.peers[gossip.from.node].clock = Some((gossip.from.log, gossip.clock, now));
        process.ledger.receive(gossip.exchange, now);
    }

    fn save(&mut self, run: Run) {
        let unsaved = self.process(run).ledger.take_unsaved();
        if unsaved.is_empty() {
            return;
        }
        let is_disk_full = self.process(run).is_disk_full;
        self.nodes[run.node].has_lost_rows = is_disk_full;
        if is_disk_full {
            self.note("commit refused");
            return self.process(run).ledger.return_unsaved(unsaved);
        }
        for (key, row) in unsaved {
            self.note_if(key == RowKey::Floor, "gap skipped");
            self.note_if(matches!(key, RowKey::Fold(_)), "log trimmed");
            let rows = &mut self.nodes[run.node].rows;
            match row {
                Some(row) => rows.insert(key, row),
                None => rows.remove(&key),
            };
        }
        self.witness_save(run);
    }
}
