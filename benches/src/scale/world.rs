//! Nodes, a network and a virtual clock. It stands in for the async drivers and decides nothing
//! that [`shoal_membership::Swim`], the ledger or a [`PeerSync`] can. Computing takes no time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use rand::{SeedableRng, rngs::StdRng, seq::IteratorRandom};
use shoal_api::ByteSize;
use shoal_membership::Effect;
use shoal_policy::{
    Stamp,
    invalidation::{Aim, Exchange, Mark, PeerSync, Selector, Strength},
};

use super::{
    network::{Carrier, Loss},
    node::{Node, Number, Peer},
};

const REPAIR_INTERVAL: Duration = Duration::from_secs(1);
/// How often a condition is looked at, and so the precision of the times.
const STEP: Duration = Duration::from_micros(500);
const TIMEOUT: Duration = Duration::from_secs(180);

pub(super) struct World {
    pub(super) nodes: Vec<Node>,
    pub(super) loss: Loss,
    /// How often a node has taken a running peer for down.
    pub(super) false_verdicts: u64,
    epoch: Instant,
    now: Duration,
    /// The counter keeps events of one time apart, and in order.
    events: BTreeMap<(Duration, u64), (Number, Event)>,
    scheduled: u64,
    rng: StdRng,
}

enum Event {
    Alarm,
    Repair,
    Packet(Number, Bytes),
    Question(Number, PeerSync, Box<Exchange>),
    Answer(Number, PeerSync, Box<Exchange>),
}

impl World {
    pub(super) fn new(seed: u64) -> Self {
        Self {
            nodes: Vec::new(),
            loss: Loss::default(),
            false_verdicts: 0,
            epoch: Instant::now(),
            now: Duration::ZERO,
            events: BTreeMap::new(),
            scheduled: 0,
            rng: StdRng::seed_from_u64(seed),
        }
    }

    pub(super) fn running(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.running)
    }

    pub(super) fn start(&mut self) -> Number {
        let me = Number(self.nodes.len());
        let node = Node::start(me, self.epoch + self.now, self.stamp(), &mut self.rng);
        self.nodes.push(node);
        self.drive(me);
        self.schedule(self.now + REPAIR_INTERVAL, me, Event::Repair);
        me
    }

    /// Publishes a mark, and begins to push it.
    pub(super) fn purge(&mut self, me: Number) {
        let now = self.stamp();
        let node = &mut self.nodes[me.0];
        let target = format!("/articles/{}/{}", me.0, node.ledger.published().0);
        let selector = Selector::Url { site: "default".into(), target };
        node.ledger.publish(Mark { selector, strength: Strength::Hard }, now);
        for peer in node.peers.keys().copied().collect::<Vec<_>>() {
            self.begin_sync(me, peer, Aim::Push);
        }
    }

    pub(super) fn pass(&mut self, time: Duration) {
        let end = self.now + time;
        while let Some(first) = self.events.first_entry().filter(|event| event.key().0 <= end) {
            let ((at, _), (me, event)) = first.remove_entry();
            self.now = at;
            if self.nodes.get(me.0).is_some_and(|node| node.running) {
                self.handle(me, event);
            }
        }
        self.now = end;
    }

    /// The time that passes until `holds`.
    pub(super) fn until(&mut self, what: &str, holds: impl Fn(&Self) -> bool) -> Result<Duration> {
        let began = self.now;
        while !holds(self) {
            ensure!(self.now - began < TIMEOUT, "not within {TIMEOUT:?}: {what}");
            self.pass(STEP);
        }
        Ok(self.now - began)
    }

    fn handle(&mut self, me: Number, event: Event) {
        let now = self.stamp();
        let node = &mut self.nodes[me.0];
        match event {
            Event::Alarm if node.alarm == self.now => {
                node.alarm = Duration::MAX;
                self.drive(me);
            }
            Event::Alarm => {}
            Event::Packet(from, bytes) => {
                node.swim.receive(&bytes, self.epoch + self.now);
                self.drive(me);
                self.notice(me, from);
            }
            Event::Repair => {
                node.ledger.take_unsaved();
                if let Some(&peer) = node.peers.keys().choose(&mut self.rng) {
                    self.begin_sync(me, peer, Aim::Repair);
                }
                // A peer that comes back by rumour has sent no packet to be noticed by.
                if self.nodes[me.0].peers.len() + 1 < self.running().count() {
                    (0..self.nodes.len()).for_each(|peer| self.notice(me, Number(peer)));
                }
                self.schedule(self.now + REPAIR_INTERVAL, me, Event::Repair);
            }
            Event::Question(from, sync, question) => {
                let position = question.position.clone();
                node.ledger.receive(*question, now);
                let answer = Box::new(node.ledger.answer(&position, now));
                let size = encoded_size(&answer);
                self.send(me, from, Carrier::Stream, size, Event::Answer(me, sync, answer));
            }
            Event::Answer(from, mut sync, answer) => {
                let position = answer.position.clone();
                node.ledger.receive(*answer, now);
                let Some(peer) = node.peers.get_mut(&from) else { return };
                if !sync.hear(&node.ledger, &mut peer.progress, &position).done {
                    return self.ask(me, from, sync);
                }
                peer.is_syncing = false;
                if !peer.progress.has(node.ledger.published()) {
                    self.begin_sync(me, from, Aim::Push);
                }
            }
        }
    }

    fn drive(&mut self, me: Number) {
        self.nodes[me.0].swim.advance(self.epoch + self.now);
        while let Some(effect) = self.nodes[me.0].swim.next_effect() {
            let (Effect::Send(addr, _) | Effect::HangUp(addr)) = effect;
            let Some(peer) = Number::at(addr) else { continue };
            match effect {
                Effect::Send(_, bytes) => {
                    let size = ByteSize(bytes.len() as u64);
                    self.send(me, peer, Carrier::Datagram, size, Event::Packet(me, bytes));
                }
                Effect::HangUp(_) => {
                    self.nodes[me.0].peers.remove(&peer);
                    self.false_verdicts += u64::from(self.nodes[peer.0].running);
                }
            }
        }
        let node = &mut self.nodes[me.0];
        let due = node.swim.deadline() - self.epoch;
        if due < node.alarm {
            node.alarm = due;
            self.schedule(due, me, Event::Alarm);
        }
    }

    /// A node syncs with each peer as soon as it sees it.
    fn notice(&mut self, me: Number, peer: Number) {
        let id = self.nodes[peer.0].id;
        let node = &mut self.nodes[me.0];
        if !node.peers.contains_key(&peer) && node.swim.sees(id) {
            node.peers.insert(peer, Peer::default());
            self.begin_sync(me, peer, Aim::Repair);
        }
    }

    fn begin_sync(&mut self, me: Number, peer: Number, aim: Aim) {
        let node = &mut self.nodes[me.0];
        if let Some(idle) = node.peers.get_mut(&peer).filter(|peer| !peer.is_syncing) {
            idle.is_syncing = true;
            let sync = PeerSync::new(aim, &node.ledger);
            self.ask(me, peer, sync);
        }
    }

    fn ask(&mut self, me: Number, peer: Number, sync: PeerSync) {
        let node = &self.nodes[me.0];
        let question = Box::new(sync.ask(&node.ledger, node.peers[&peer].progress, self.stamp()));
        let size = encoded_size(&question);
        self.send(me, peer, Carrier::Stream, size, Event::Question(me, sync, question));
    }

    fn send(&mut self, from: Number, to: Number, carrier: Carrier, size: ByteSize, event: Event) {
        let uplink = &mut self.nodes[from.0].uplink;
        if let Some(arrival) = uplink.send(carrier, size, self.loss, self.now, &mut self.rng) {
            self.schedule(arrival, to, event);
        }
    }

    fn schedule(&mut self, at: Duration, node: Number, event: Event) {
        self.scheduled += 1;
        self.events.insert((at, self.scheduled), (node, event));
    }

    fn stamp(&self) -> Stamp {
        Stamp::LONG_AGO + self.now
    }
}

/// In the encoding that peers use.
fn encoded_size(exchange: &Exchange) -> ByteSize {
    let format = bincode::config::standard();
    let size = bincode::serde::encode_into_std_write(exchange, &mut std::io::sink(), format);
    ByteSize(size.expect("plain data can be encoded") as u64)
}
