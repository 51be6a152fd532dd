//! True time, the network, the faults, and the course of one history.

use std::{collections::BTreeMap, num::NonZeroU32, ops::Range, time::Duration};

use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};
use shoal_policy::{
    Stamp,
    invalidation::{CatchUp, Delay, Ledger, Limits, LogId},
};

use crate::{
    Flaw,
    node::{Clock, Node, NodeId, Peer, Process, Run},
    origin::{PAGES, Version},
    promises::{Breach, Change},
    reads::Fetch,
};

pub(crate) const CLIENTS: usize = 2;
const ACTIONS: usize = 70;
const HOUR: Duration = Duration::from_secs(3600);
/// How long a healed cluster may take to deliver everything.
const HEALING: Duration = Duration::from_secs(10);

type Event = Box<dyn FnOnce(&mut World)>;

pub(crate) struct World {
    pub(crate) rng: Xoshiro256PlusPlus,
    pub(crate) flaw: Option<Flaw>,
    /// `applies_here` is set in `node` mode, and clear in `client` mode.
    pub(crate) delay: Delay,
    limits: Limits,
    overdraft: usize,
    /// No message is lost or late.
    is_calm: bool,

    pub(crate) time: Duration,
    /// By time, and then by the order in which they were planned.
    agenda: BTreeMap<(Duration, u64), Event>,
    planned: u64,
    loss: f64,
    /// Nodes reach each other if they are on the same side.
    sides: Vec<bool>,
    /// When the latest message that has arrived over each link was sent.
    latest: BTreeMap<(NodeId, NodeId), Duration>,

    pub(crate) nodes: Vec<Node>,
    pub(crate) origin: [Version; PAGES.len()],
    /// Each client's `Cookie` field.
    pub(crate) cookies: [Option<String>; CLIENTS],
    pub(crate) changes: Vec<Change>,
    pub(crate) fetches: Vec<Fetch>,
    pub(crate) breaches: Vec<Breach>,
    pub(crate) tally: BTreeMap<&'static str, u64>,
}

impl World {
    pub(crate) fn live_through(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut world = Self::new(seed, flaw);
        world.ids().for_each(|node| world.start(node));
        for _ in 0..ACTIONS {
            let pause = world.millis(0..50);
            world.pass(pause);
            world.act();
        }
        world.heal();
        world
    }

    /// A running cluster on a sound network, whose sweeps keep up.
    pub(crate) fn calm(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut world = Self { is_calm: true, loss: 0.0, overdraft: 1000, ..Self::new(seed, flaw) };
        world.limits.marks = world.limits.marks.max(10);
        if world.has(Flaw::MarksAreFoldedUnswept) {
            world.overdraft = 0;
        }
        world.ids().for_each(|node| world.start(node));
        world
    }

    fn new(seed: u64, flaw: Option<Flaw>) -> Self {
        let mut rng = Xoshiro256PlusPlus::seed_from_u64(seed);
        let clock = |n| Clock::set(Stamp(1 << 52) + HOUR * n, Duration::ZERO);
        let nodes: Vec<_> = (0..rng.random_range(3..=4)).map(clock).map(Node::new).collect();
        Self {
            flaw,
            delay: Delay {
                tti: Duration::from_millis([0, 100, 400, 1500][rng.random_range(0..4)]),
                max_writes: NonZeroU32::new(rng.random_range(0..4)),
                applies_here: rng.random(),
            },
            limits: Limits {
                marks: [2, 10, 30, 1000][rng.random_range(0..4)],
                age: [Duration::from_millis(300), HOUR][rng.random_range(0..2)],
                folds: [1, 4, 32][rng.random_range(0..3)],
            },
            overdraft: [0, 5, 1000][rng.random_range(0..3)],
            is_calm: false,
            time: Duration::ZERO,
            agenda: BTreeMap::new(),
            planned: 0,
            loss: rng.random_range(0.0..0.2),
            sides: vec![true; nodes.len()],
            latest: BTreeMap::new(),
            nodes,
            origin: Default::default(),
            cookies: Default::default(),
            changes: Vec::new(),
            fetches: Vec::new(),
            breaches: Vec::new(),
            tally: BTreeMap::new(),
            rng,
        }
    }

    fn act(&mut self) {
        let node = self.rng.random_range(self.ids());
        let client = self.rng.random_range(0..CLIENTS);
        let page = self.rng.random_range(0..PAGES.len());
        match (self.run_of(node), self.rng.random_range(0..100)) {
            (None, 0..3) => self.lose_journal(node),
            (None, 3..40) => self.restart(node),
            (None, _) => {}
            (Some(run), 0..64) => self.read(run, client, page),
            (Some(run), 64..66) => self.process(run).is_disk_full ^= true,
            (Some(run), 66..78) => self.write(run, client),
            (Some(run), 78..84) => self.purge(run),
            (Some(run), 84..90) => self.pull_copy(run, page),
            (Some(run), 90..93) => self.crash(run),
            // Soon enough to fall between a change and its commit.
            (Some(run), 93..95) => {
                self.write(run, client);
                self.after(run, 0..8, move |world| world.crash(run));
            }
            (Some(_), 95..99) => self.sides.fill_with(|| self.rng.random()),
            (Some(_), _) => self.sides.fill(true),
        }
    }

    /// Ends the faults, waits for delivery, and reads from every node.
    fn heal(&mut self) {
        // The last action may have planned a crash.
        self.pass(Duration::from_millis(10));
        self.loss = 0.0;
        self.sides.fill(true);
        for node in self.ids() {
            match self.run_of(node) {
                Some(run) => self.process(run).is_disk_full = false,
                None => self.restart(node),
            }
        }
        let deadline = self.time + HEALING;
        while !self.is_settled() && self.time < deadline {
            self.pass(Duration::from_millis(200));
        }
        self.expect_settled();
        for run in self.runs() {
            let page = self.rng.random_range(0..PAGES.len());
            self.read(run, 0, page);
        }
        self.pass(Duration::from_millis(150));
    }

    pub(crate) fn crash(&mut self, run: Run) {
        let lost = self.process(run).ledger.take_unsaved();
        self.note("crash");
        self.note_if(!lost.is_empty(), "crash lost rows");
        self.nodes[run.node].clock.stopped = self.now(run);
        self.nodes[run.node].process = None;
        if self.nodes[run.node].has_lost_rows {
            self.witness_refused_rows(run.node);
        }
    }

    /// Its journal is gone, or has lost its latest rows.
    pub(crate) fn lose_journal(&mut self, node: NodeId) {
        let rows = &mut self.nodes[node].rows;
        let latest = rows.values().map(|row| row.time).max().unwrap_or_default();
        if self.rng.random() {
            rows.clear()
        } else {
            rows.retain(|_, row| row.time + Duration::from_millis(300) < latest)
        }
        self.nodes[node].has_lost_rows = true;
        self.witness_loss(node);
        self.note("journal lost or cut short");
    }

    /// After a reboot the clock has moved on, but by more or by less than the truth.
    pub(crate) fn break_clock(&mut self, node: NodeId) {
        let guess = [Duration::from_millis(1), HOUR / 60][self.rng.random_range(0..2)];
        let clock = &mut self.nodes[node].clock;
        *clock = Clock::set(clock.stopped + guess, self.time);
        self.note("restart with a break in the clock");
    }

    fn restart(&mut self, node: NodeId) {
        if self.rng.random() {
            self.break_clock(node);
        }
        self.start(node);
    }

    pub(crate) fn start(&mut self, id: NodeId) {
        let run = Run { node: id, log: LogId(self.rng.random()) };
        let now = self.now(run);
        let peers = vec![Peer::default(); self.nodes.len()];
        let catch_up = CatchUp::new(now, self.ids().filter(|&peer| peer != id));
        let catch_up = (!self.has(Flaw::NoCatchUp)).then_some(catch_up);
        let doubts_lost_rows = !self.has(Flaw::LostRowsCauseNoDoubt);
        let node = &mut self.nodes[id];
        let mut ledger =
            Ledger::new(run.log, self.limits, node.rows.clone(), node.clock.steady_since, now);
        ledger.allow_overdraft(self.overdraft);
        node.entries
            .iter_mut()
            .flatten()
            .for_each(|entry| entry.has_outlived_marks |= node.has_lost_rows);
        if node.has_lost_rows && doubts_lost_rows {
            ledger.doubt_until(now);
        } else if !node.logs.is_empty() {
            ledger.note_vouched(now);
        }
        let found_waiting = ledger.published().0 > 0;
        node.logs.push(run.log);
        node.process = Some(Process {
            started: now,
            ledger,
            catch_up,
            peers,
            is_disk_full: false,
            holds: Vec::new(),
            locks: Default::default(),
        });
        self.note_if(found_waiting, "restart found a waiting mark");
        self.witness_start(run);
        self.deliver_for_ever(run);
        self.sweep_for_ever(run);
    }

    /// Runs what is due. No two events share a moment.
    pub(crate) fn pass(&mut self, duration: Duration) {
        let end = self.time + duration;
        while let Some(next) = self.agenda.first_entry().filter(|next| next.key().0 <= end) {
            let ((due, _), event) = next.remove_entry();
            self.time = due.max(self.time + Duration::from_micros(1));
            event(self);
        }
        self.time = end.max(self.time + Duration::from_micros(1));
    }

    /// Plans an event for some milliseconds from now, unless `run` has ended by then.
    pub(crate) fn after(
        &mut self,
        run: Run,
        millis: Range<u64>,
        event: impl FnOnce(&mut Self) + 'static,
    ) {
        let delay = self.millis(millis);
        self.after_exactly(run, delay, event);
    }

    pub(crate) fn after_exactly(
        &mut self,
        run: Run,
        delay: Duration,
        event: impl FnOnce(&mut Self) + 'static,
    ) {
        let event = move |world: &mut Self| {
            if world.run_of(run.node) == Some(run) {
                event(world);
            }
        };
        self.planned += 1;
        self.agenda.insert((self.time + delay, self.planned), Box::new(event));
    }

    /// A message is what its receiver does with it: never, once or twice, and perhaps very late.
    pub(crate) fn send(
        &mut self,
        from: Run,
        to: Run,
        message: impl FnOnce(&mut Self) + Clone + 'static,
    ) {
        if self.rng.random_bool(self.loss) {
            return self.note("message lost");
        }
        if self.rng.random_bool(self.loss / 3.0) {
            self.note("message repeated");
            self.carry(from, to, message.clone());
        }
        self.carry(from, to, message);
    }

    fn carry(&mut self, from: Run, to: Run, message: impl FnOnce(&mut Self) + 'static) {
        let sent = self.time;
        let slowest = if !self.is_calm && self.rng.random_bool(0.1) { 400 } else { 15 };
        self.after(to, 0..slowest, move |world| {
            if world.sides[from.node] != world.sides[to.node] {
                return world.note("message cut off by a partition");
            }
            let latest = world.latest.entry((from.node, to.node)).or_default();
            *latest = sent.max(*latest);
            let overtaken = sent < *latest;
            world.note_if(overtaken, "message overtaken");
            message(world);
        });
    }

    pub(crate) fn ids(&self) -> Range<NodeId> {
        0..self.nodes.len()
    }

    pub(crate) fn runs(&self) -> Vec<Run> {
        self.ids().filter_map(|node| self.run_of(node)).collect()
    }

    /// The running peers on this side of the partition.
    pub(crate) fn live_peers(&self, run: Run) -> Vec<Run> {
        let mut peers = self.runs();
        peers.retain(|&peer| peer != run && self.sides[peer.node] == self.sides[run.node]);
        peers
    }

    fn run_of(&self, node: NodeId) -> Option<Run> {
        Some(Run { node, log: self.nodes[node].process.as_ref()?.ledger.own_log() })
    }

    pub(crate) fn process(&mut self, run: Run) -> &mut Process {
        self.nodes[run.node].process.as_mut().expect("events end with their run")
    }

    pub(crate) fn now(&self, run: Run) -> Stamp {
        self.nodes[run.node].clock.at(self.time)
    }

    pub(crate) fn steady_since(&self, run: Run) -> Stamp {
        self.nodes[run.node].clock.steady_since
    }

    fn millis(&mut self, range: Range<u64>) -> Duration {
        Duration::from_micros(self.rng.random_range(range.start * 1000..range.end * 1000))
    }

    pub(crate) fn has(&self, flaw: Flaw) -> bool {
        self.flaw == Some(flaw)
    }

    pub(crate) fn note(&mut self, event: &'static str) {
        *self.tally.entry(event).or_default() += 1;
    }

    pub(crate) fn note_if(&mut self, happened: bool, event: &'static str) {
        if happened {
            self.note(event);
        }
    }
}
