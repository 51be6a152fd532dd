//! The gossip protocol as a state machine: packets and time go in, [`Effect`]s come out.
//!
//! foca decides who is alive. Around it, nodes introduce themselves to bare addresses, trade
//! records, and keep calling seeds and lost members, which foca stops doing once it is alone.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    net::SocketAddr,
    time::{Duration, Instant},
};

use bytes::Bytes;
use foca::{AccumulatingRuntime, Foca, NoCustomBroadcast, OwnedNotification, Timer};
use rand::{SeedableRng, rngs::StdRng};
use tracing::debug;

use crate::{
    Liveness, Member, NodeId, Profile, View,
    codec::{Packet, SwimCodec},
    identity::Identity,
    record::{Record, Revision},
    tuning::tuning,
};

const TICK: Duration = Duration::from_millis(250);
/// A timer that fires this late shows that this node, not its peer, was stalled.
const STALL: Duration = Duration::from_millis(200);
/// Lost members called per round, so that a long history costs no more than a short one.
const CALLS_PER_ROUND: usize = 8;
const MAX_KNOWN: usize = 4096;

/// What the driver must do.
#[derive(Debug)]
pub enum Effect {
    Send(SocketAddr, Bytes),
    /// Whatever connection leads to this address is useless now.
    HangUp(SocketAddr),
}

pub struct Swim {
    foca: Foca<Identity, SwimCodec, StdRng, NoCustomBroadcast>,
    runtime: AccumulatingRuntime<Identity>,
    record: Record,
    /// Everyone who has ever introduced themselves, until they are forgotten.
    known: BTreeMap<NodeId, Known>,
    /// The members that foca counts as active.
    up: BTreeMap<NodeId, Identity>,
    /// Seed addresses, and who last answered on each.
    seeds: BTreeMap<SocketAddr, Option<NodeId>>,
    /// The counter keeps timers with one deadline apart, and in order.
    timers: BTreeMap<(Instant, u64), Timer<Identity>>,
    timers_set: u64,
    next_tick: Instant,
    ticks: usize,
    tuned_for: usize,
    effects: VecDeque<Effect>,
    changed: bool,
    suspicions: u64,
}

struct Known {
    addr: SocketAddr,
    record: Record,
    /// False between its introduction and its first answer to the protocol.
    has_been_up: bool,
}

impl Swim {
    /// `remembered` are the members of an earlier run. They count as down until they answer.
    pub fn new(me: Member, remembered: Vec<Member>, rng_seed: u64, now: Instant) -> Self {
        let identity = Identity { id: me.id, addr: me.addr, boot: me.boot, rejoins: 0 };
        let known = remembered.into_iter().filter(|member| member.id != me.id).map(|member| {
            let record = Record { revision: Revision::default(), profile: member.profile };
            (member.id, Known { addr: member.addr, record, has_been_up: true })
        });
        Self {
            foca: Foca::new(identity, tuning(1), StdRng::seed_from_u64(rng_seed), SwimCodec),
            runtime: AccumulatingRuntime::new(),
            known: known.collect(),
            record: Record { revision: Revision { boot: me.boot, edits: 0 }, profile: me.profile },
            up: BTreeMap::new(),
            seeds: BTreeMap::new(),
            timers: BTreeMap::new(),
            timers_set: 0,
            next_tick: now,
            ticks: 0,
            tuned_for: 1,
            effects: VecDeque::new(),
            changed: false,
            suspicions: 0,
        }
    }

    pub fn set_seeds(&mut self, seeds: impl IntoIterator<Item = SocketAddr>) {
        let before = std::mem::take(&mut self.seeds);
        for addr in seeds {
            let answered = before.get(&addr).copied();
            if answered.is_none() {
                self.hello(addr);
            }
            self.seeds.insert(addr, answered.flatten());
        }
    }

    /// Introduces this node to whoever listens at `addr`.
    pub fn hello(&mut self, addr: SocketAddr) {
        let from = *self.foca.identity();
        if addr != from.addr {
            self.send(addr, &Packet::Hello { from, record: self.record.clone(), dialled: addr });
        }
    }

    pub fn publish(&mut self, profile: Profile) {
        self.record.profile = profile;
        self.record.revision.edits = self.record.revision.edits.saturating_add(1);
        self.changed = true;
        self.tell_everyone(&self.welcome(None));
    }

    /// Gives this node another address. Whoever has heard the old one hears the new with the next hello.
    pub fn move_to(&mut self, addr: SocketAddr, now: Instant) {
        let old = *self.foca.identity();
        let new = Identity { addr, rejoins: old.rejoins.saturating_add(1), ..old };
        let result = self.foca.change_identity(new, &mut self.runtime);
        self.absorb(result, now);
        self.publish(self.record.profile.clone());
    }

    /// Drops a member that is down. It is known again if it ever returns.
    pub fn forget(&mut self, id: NodeId) {
        if !self.up.contains_key(&id) {
            self.changed |= self.known.remove(&id).is_some();
        }
    }

    /// Says goodbye. Nothing but [`Self::next_effect`] should be called afterwards.
    pub fn leave(&mut self, now: Instant) {
        self.tell_everyone(&Packet::Goodbye { from: *self.foca.identity() });
        let result = self.foca.leave_cluster(&mut self.runtime);
        self.absorb(result, now);
    }

    pub fn receive(&mut self, bytes: &[u8], now: Instant) {
        match Packet::decode(bytes) {
            Ok(Packet::Swim { from, revision, payload }) => {
                let result = self.foca.handle_data(&payload, &mut self.runtime);
                self.absorb(result, now);
                let outdated = self.known.get(&from).is_some_and(|k| k.record.revision < revision);
                if let Some(peer) = self.up.get(&from).filter(|_| outdated) {
                    self.hello(peer.addr);
                }
            }
            Ok(Packet::Hello { from, record, dialled }) => {
                if from.id == self.foca.identity().id {
                    self.seeds.entry(dialled).and_modify(|who| *who = Some(from.id));
                } else {
                    self.send(from.addr, &self.welcome(Some(dialled)));
                    self.meet(from, record, now);
                }
            }
            Ok(Packet::Welcome { from, record, dialled }) => {
                if let Some(addr) = dialled {
                    self.seeds.entry(addr).and_modify(|who| *who = Some(from.id));
                }
                self.meet(from, record, now);
            }
            Ok(Packet::Goodbye { from }) => {
                let down = std::iter::once(foca::Member::down(from));
                let result = self.foca.apply_many(down, true, &mut self.runtime);
                self.absorb(result, now);
            }
            Ok(Packet::Doubt { suspect, incarnation }) => {
                let doubt = foca::Member::new(suspect, incarnation, foca::State::Suspect);
                let about_us = Some(doubt).filter(|_| suspect == *self.foca.identity());
                let result = self.foca.apply_many(about_us.into_iter(), true, &mut self.runtime);
                self.absorb(result, now);
            }
            Err(error) => debug!(%error, "ignored a gossip packet"),
        }
    }

    /// When [`Self::advance`] is next due.
    pub fn deadline(&self) -> Instant {
        self.timers.keys().next().map_or(self.next_tick, |&(due, _)| due.min(self.next_tick))
    }

    pub fn advance(&mut self, now: Instant) {
        let late = now.saturating_duration_since(self.deadline());
        if late > STALL {
            // The answers to our probes may be waiting unread. Accuse nobody until they are read.
            let postpone = |((due, n), timer)| ((due + late + STALL, n), timer);
            self.timers = std::mem::take(&mut self.timers).into_iter().map(postpone).collect();
        }
        while let Some(first) = self.timers.first_entry().filter(|timer| timer.key().0 <= now) {
            let timer = first.remove();
            if !self.is_refuted(&timer) {
                let result = self.foca.handle_timer(timer, &mut self.runtime);
                self.absorb(result, now);
            }
        }
        if self.next_tick <= now {
            self.next_tick = now + TICK;
            self.tick();
        }
    }

    pub fn next_effect(&mut self) -> Option<Effect> {
        self.effects.pop_front()
    }

    /// Whether the view may have changed since this was last asked.
    pub fn take_changed(&mut self) -> bool {
        std::mem::take(&mut self.changed)
    }

    /// Whether the view has this peer as up. Much cheaper than the view.
    pub fn sees(&self, id: NodeId) -> bool {
        self.up.contains_key(&id) && self.known.contains_key(&id)
    }

    /// How often a probe of this node's has left a peer under suspicion.
    pub fn suspicions(&self) -> u64 {
        self.suspicions
    }

    pub fn view(&self) -> View {
        let states: HashMap<_, _> = self.foca.iter_members().map(|m| (m.id().id, m)).collect();
        let member = |id, addr, record: &Record, liveness| Member {
            id,
            addr,
            boot: record.revision.boot,
            liveness,
            profile: record.profile.clone(),
        };
        let peers =
            self.known.iter().filter(|(_, known)| known.has_been_up).map(
                |(&id, known)| match states.get(&id) {
                    Some(active) if active.state() == foca::State::Suspect => {
                        member(id, active.id().addr, &known.record, Liveness::Suspect)
                    }
                    Some(active) => member(id, active.id().addr, &known.record, Liveness::Alive),
                    None => member(id, known.addr, &known.record, Liveness::Down),
                },
            );
        let me = self.foca.identity();
        View { me: member(me.id, me.addr, &self.record, Liveness::Alive), peers: peers.collect() }
    }

    fn meet(&mut self, peer: Identity, record: Record, now: Instant) {
        let full = self.known.len() >= MAX_KNOWN && !self.known.contains_key(&peer.id);
        if full || peer.id == self.foca.identity().id {
            return;
        }
        if self.known.get(&peer.id).is_none_or(|known| known.record.revision < record.revision) {
            let has_been_up = self.up.contains_key(&peer.id)
                || self.known.get(&peer.id).is_some_and(|known| known.has_been_up);
            self.known.insert(peer.id, Known { addr: peer.addr, record, has_been_up });
            self.changed = true;
        }
        if self.up.get(&peer.id) != Some(&peer) {
            // The answer is the peer's member list, or word that it holds us to be down.
            let result = self.foca.announce(peer, &mut self.runtime);
            self.absorb(result, now);
        }
    }

    /// When a suspicion runs out, foca tells the suspect that it is down even if it has answered.
    /// The suspect would take a new identity, and ignore every probe that is meant for the old one.
    fn is_refuted(&self, timer: &Timer<Identity>) -> bool {
        let Timer::ChangeSuspectToDown { member_id, incarnation, .. } = timer else { return false };
        self.foca.iter_members().any(|m| m.id() == member_id && m.incarnation() > *incarnation)
    }

    fn tick(&mut self) {
        self.ticks += 1;
        // foca does not report suspicion, so the view is worth another look.
        self.changed = true;

        // Nodes that start together find each other quickly. After that, once a second will do.
        if self.ticks <= 20 || self.ticks.is_multiple_of(4) {
            for addr in self.addresses_to_call() {
                self.hello(addr);
            }
        }
        if self.ticks.is_multiple_of(4) {
            self.tell_suspects();
        }
        let size = (self.up.len() + 1).next_power_of_two();
        if size != self.tuned_for && self.foca.set_config(tuning(size)).is_ok() {
            self.tuned_for = size;
        }
    }

    /// Only the suspect can refute a suspicion. If the rumour of it dies out in a partition, and
    /// its author takes a new identity and drops its timers, nothing else would ever end it.
    fn tell_suspects(&mut self) {
        let suspects =
            self.foca.iter_members().filter(|member| member.state() == foca::State::Suspect);
        let suspects: Vec<_> = suspects
            .take(CALLS_PER_ROUND)
            .map(|member| (*member.id(), member.incarnation()))
            .collect();
        for (suspect, incarnation) in suspects {
            self.send(suspect.addr, &Packet::Doubt { suspect, incarnation });
        }
    }

    fn addresses_to_call(&self) -> Vec<SocketAddr> {
        let me = self.foca.identity().id;
        let present = |id: &NodeId| *id == me || self.up.contains_key(id);
        let seeds = self.seeds.iter().filter(|(_, who)| !who.as_ref().is_some_and(present));
        let strangers = self.up.values().filter(|peer| {
            self.known.get(&peer.id).is_none_or(|known| known.record.revision.boot < peer.boot)
        });
        let lost: Vec<_> = self.known.iter().filter(|(id, _)| !present(id)).collect();
        let turn = (self.ticks / 4 * CALLS_PER_ROUND).checked_rem(lost.len()).unwrap_or(0);
        let lost = lost[turn..].iter().chain(&lost[..turn]).take(CALLS_PER_ROUND);

        let mut calls: Vec<_> = (seeds.map(|(&addr, _)| addr))
            .chain(strangers.map(|peer| peer.addr))
            .chain(lost.map(|(_, known)| known.addr))
            .collect();
        calls.sort_unstable();
        calls.dedup();
        calls
    }

    /// Takes over what foca asked for in its last call.
    fn absorb(&mut self, result: Result<(), foca::Error>, now: Instant) {
        if let Err(error) = result {
            debug!(%error, "foca refused an event");
        }
        while let Some((after, timer)) = self.runtime.to_schedule() {
            self.timers_set += 1;
            self.suspicions += u64::from(matches!(timer, Timer::ChangeSuspectToDown { .. }));
            self.timers.insert((now + after, self.timers_set), timer);
        }
        while let Some(notification) = self.runtime.to_notify() {
            self.note(&notification);
        }
        let from = self.foca.identity().id;
        let revision = self.record.revision;
        while let Some((to, payload)) = self.runtime.to_send() {
            self.send(to.addr, &Packet::Swim { from, revision, payload });
        }
    }

    fn note(&mut self, notification: &OwnedNotification<Identity>) {
        self.changed = true;
        match *notification {
            OwnedNotification::MemberUp(peer) => {
                self.up.insert(peer.id, peer);
                match self.known.get_mut(&peer.id) {
                    Some(known) => known.has_been_up = true,
                    None => self.hello(peer.addr),
                }
            }
            OwnedNotification::Rename(before, after) => {
                self.up.entry(after.id).and_modify(|peer| *peer = after);
                if before.boot != after.boot {
                    self.effects.push_back(Effect::HangUp(before.addr));
                    self.hello(after.addr);
                }
            }
            OwnedNotification::MemberDown(peer) => {
                self.up.remove(&peer.id);
                self.effects.push_back(Effect::HangUp(peer.addr));
            }
            _ => {}
        }
    }

    fn welcome(&self, dialled: Option<SocketAddr>) -> Packet {
        Packet::Welcome { from: *self.foca.identity(), record: self.record.clone(), dialled }
    }

    fn tell_everyone(&mut self, packet: &Packet) {
        for addr in self.up.values().map(|peer| peer.addr).collect::<Vec<_>>() {
            self.send(addr, packet);
        }
    }

    fn send(&mut self, to: SocketAddr, packet: &Packet) {
        match packet.encode() {
            Ok(bytes) => self.effects.push_back(Effect::Send(to, bytes)),
            Err(error) => debug!(%error, "could not encode a gossip packet"),
        }
    }
}
