//! The task that owns [`Swim`] and connects it to the network and the clock.

use std::{
    collections::HashMap,
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, Guard};
use bytes::Bytes;
use dashmap::DashMap;
use quinn::Connection;
use tokio::sync::{mpsc, oneshot, watch};
use tracing::{info, warn};

use crate::{
    Effect, Link, Member, NodeId, Profile, Swim, Transport, Unreachable, View, transport::Channel,
};

const DIAL_TIMEOUT: Duration = Duration::from_secs(1);
/// How long calls may go on over a connection that was made with a secret since dropped.
const LAST_CALLS: Duration = Duration::from_secs(60);
const INBOX: usize = 4096;
const OUTBOX: usize = 32;
const LOOKUP_INTERVAL: Duration = Duration::from_secs(2);

pub struct Options {
    pub me: Member,
    /// `HOST:PORT`. Names are looked up again and again.
    pub seeds: Vec<String>,
    /// The members of an earlier run, to be called like seeds.
    pub remembered: Vec<Member>,
}

/// A handle on the running protocol.
pub struct Membership {
    shared: Arc<Shared>,
    inbox: mpsc::Sender<Input>,
    seeds: watch::Sender<Vec<String>>,
}

struct Shared {
    transport: Arc<Transport>,
    view: ArcSwap<View>,
    changes: watch::Sender<()>,
    links: DashMap<NodeId, Arc<Link>>,
}

enum Input {
    Packet(Bytes),
    Seeds(Vec<SocketAddr>),
    Hello(SocketAddr),
    Edit(Box<dyn FnOnce(&mut Profile) + Send>, oneshot::Sender<()>),
    Move(SocketAddr, oneshot::Sender<()>),
    Forget(NodeId, oneshot::Sender<()>),
    Leave(oneshot::Sender<()>),
}

impl Membership {
    /// Starts gossiping. The receiver yields the connections on which peers open streams.
    pub fn start(transport: Transport, options: Options) -> (Self, mpsc::Receiver<Connection>) {
        let swim = Swim::new(options.me, options.remembered, rand::random(), Instant::now());
        let shared = Arc::new(Shared {
            transport: Arc::new(transport),
            view: ArcSwap::from_pointee(swim.view()),
            changes: watch::Sender::new(()),
            links: DashMap::new(),
        });
        let (inbox, inputs) = mpsc::channel(INBOX);
        let (callers, calls) = mpsc::channel(64);
        let seeds = watch::Sender::new(options.seeds);

        tokio::spawn(accept(shared.transport.clone(), inbox.clone(), callers));
        tokio::spawn(look_up_seeds(seeds.subscribe(), inbox.clone()));
        tokio::spawn(Driver { swim, shared: shared.clone(), outboxes: HashMap::new() }.run(inputs));
        (Self { shared, inbox, seeds }, calls)
    }

    /// The current view, for a glance that does not wait.
    pub fn glance(&self) -> Guard<Arc<View>> {
        self.shared.view.load()
    }

    pub fn view(&self) -> Arc<View> {
        self.shared.view.load_full()
    }

    /// Wakes whenever the view changes.
    pub fn changes(&self) -> watch::Receiver<()> {
        self.shared.changes.subscribe()
    }

    /// The link to a peer that is up.
    pub fn link(&self, id: NodeId) -> Option<Arc<Link>> {
        self.shared.links.get(&id).map(|link| link.clone())
    }

    pub fn transport(&self) -> &Transport {
        &self.shared.transport
    }

    pub fn set_seeds(&self, seeds: Vec<String>) {
        self.seeds.send_replace(seeds);
    }

    /// Introduces this node to the one at `addr`, or says why that cannot be done.
    pub async fn introduce(&self, addr: SocketAddr) -> Result<(), Unreachable> {
        self.shared.transport.dial(addr, Channel::Gossip, 3 * DIAL_TIMEOUT).await?;
        let _ = self.inbox.send(Input::Hello(addr)).await;
        Ok(())
    }

    /// Changes this node's profile and tells the peers.
    pub async fn edit(&self, edit: impl FnOnce(&mut Profile) + Send + 'static) {
        self.ask(|done| Input::Edit(Box::new(edit), done)).await;
    }

    /// Changes the address at which this node tells its peers to reach it.
    pub async fn move_to(&self, addr: SocketAddr) {
        self.ask(|done| Input::Move(addr, done)).await;
    }

    /// Drops a member that is down from this node's view.
    pub async fn forget(&self, id: NodeId) {
        self.ask(|done| Input::Forget(id, done)).await;
    }

    /// Tells the peers that this node is going, and stops gossiping. Links keep working.
    pub async fn leave(&self) {
        self.ask(Input::Leave).await;
    }

    /// After leaving there is nobody to ask, and nothing to wait for.
    async fn ask(&self, input: impl FnOnce(oneshot::Sender<()>) -> Input) {
        let (done, finished) = oneshot::channel();
        let _ = self.inbox.send(input(done)).await;
        let _ = finished.await;
    }
}

struct Driver {
    swim: Swim,
    shared: Arc<Shared>,
    outboxes: HashMap<SocketAddr, mpsc::Sender<Bytes>>,
}

impl Driver {
    async fn run(mut self, mut inputs: mpsc::Receiver<Input>) {
        loop {
            // Dropped at the end of the turn, which tells the asker that the view is current.
            let mut _asker = None;
            let input = tokio::time::timeout_at(self.swim.deadline().into(), inputs.recv()).await;
            let now = Instant::now();
            match input {
                Err(_deadline) => {}
                Ok(None) => return,
                Ok(Some(Input::Packet(bytes))) => self.swim.receive(&bytes, now),
                Ok(Some(Input::Seeds(seeds))) => self.swim.set_seeds(seeds),
                Ok(Some(Input::Hello(addr))) => self.swim.hello(addr),
                Ok(Some(Input::Edit(edit, requester))) => {
                    let mut profile = self.shared.view.load().me.profile.clone();
                    edit(&mut profile);
                    self.swim.publish(profile);
                    _asker = Some(requester);
                }
                Ok(Some(Input::Move(addr, requester))) => {
                    self.swim.move_to(addr, now);
                    _asker = Some(requester);
                }
                Ok(Some(Input::Forget(id, requester))) => {
                    self.swim.forget(id);
                    _asker = Some(requester);
                }
                Ok(Some(Input::Leave(_asker))) => {
                    self.swim.leave(now);
                    self.carry_out_effects();
                    // Closing a connection discards the datagrams that it has not sent yet.
                    return tokio::time::sleep(Duration::from_millis(100)).await;
                }
            }
            self.swim.advance(now);
            self.carry_out_effects();
            if self.swim.take_changed() {
                self.publish_view();
            }
        }
    }

    fn carry_out_effects(&mut self) {
        while let Some(effect) = self.swim.next_effect() {
            match effect {
                Effect::Send(addr, packet) => {
                    if self.outboxes.get(&addr).is_none_or(mpsc::Sender::is_closed) {
                        self.outboxes.retain(|_, outbox| !outbox.is_closed());
                    }
                    let outbox = self.outboxes.entry(addr).or_insert_with(|| {
                        let (outbox, packets) = mpsc::channel(OUTBOX);
                        tokio::spawn(deliver(self.shared.transport.clone(), addr, packets));
                        outbox
                    });
                    // SWIM expects loss.
                    let _ = outbox.try_send(packet);
                }
                Effect::HangUp(addr) => drop(self.outboxes.remove(&addr)),
            }
        }
    }

    fn publish_view(&self) {
        let old = self.shared.view.load();
        let new = self.swim.view();
        if **old == new {
            return;
        }
        let links = &self.shared.links;
        links.retain(|&id, link| new.member(id).is_some_and(|m| m.is_up() && link.leads_to(m)));
        for peer in &new.peers {
            if peer.is_up() {
                let link = || Arc::new(Link::new(self.shared.transport.clone(), peer));
                links.entry(peer.id).or_insert_with(link);
            }
            if old.member(peer.id).is_some_and(Member::is_up) != peer.is_up() {
                let state = if peer.is_up() { "up" } else { "down" };
                info!(name = peer.profile.name, peer = %peer.addr, "a member is {state}");
            }
        }
        self.shared.view.store(Arc::new(new));
        self.shared.changes.send_replace(());
    }
}

/// Sends packets to one address, until the connection fails. The next packet then dials anew.
async fn deliver(transport: Arc<Transport>, addr: SocketAddr, mut packets: mpsc::Receiver<Bytes>) {
    let Ok(connection) = transport.dial(addr, Channel::Gossip, DIAL_TIMEOUT).await else { return };
    loop {
        tokio::select! {
            packet = packets.recv() => match packet {
                Some(packet) => drop(connection.send_datagram(packet)),
                None => return,
            },
            // In TLS 1.3 a client hears only after its handshake that it was refused.
            error = connection.closed() => return drop(transport.explain(addr, &error)),
        }
    }
}

async fn accept(
    transport: Arc<Transport>,
    inbox: mpsc::Sender<Input>,
    callers: mpsc::Sender<Connection>,
) {
    while let Some(incoming) = transport.incoming().await {
        let transport = transport.clone();
        let inbox = inbox.clone();
        let callers = callers.clone();
        tokio::spawn(async move {
            let tenure = transport.tenure();
            let Some((channel, connection)) = transport.admit(incoming).await else { return };
            let serving = async {
                if channel == Channel::Streams {
                    let _ = callers.send(connection.clone()).await;
                }
                while let Ok(packet) = connection.read_datagram().await {
                    // On the other channel a datagram is only a probe.
                    if channel == Channel::Gossip {
                        let _ = inbox.try_send(Input::Packet(packet));
                    }
                }
            };
            if tenure.run_until_cancelled(serving).await.is_none() && channel == Channel::Streams {
                let _ = tokio::time::timeout(LAST_CALLS, connection.closed()).await;
            }
            connection.close(2u32.into(), b"the secret has changed");
        });
    }
}

async fn look_up_seeds(mut seeds: watch::Receiver<Vec<String>>, inbox: mpsc::Sender<Input>) {
    // A name that fails keeps its last addresses: DNS may be down while the seed is up.
    let mut found: HashMap<String, Vec<SocketAddr>> = HashMap::new();
    loop {
        let names = seeds.borrow_and_update().clone();
        found.retain(|name, _| names.contains(name));
        for name in names {
            match tokio::net::lookup_host(name.clone()).await {
                Ok(addrs) => drop(found.insert(name, addrs.collect())),
                Err(error) if !found.contains_key(&name) => {
                    warn!(seed = name, %error, "cannot look up a seed; will keep trying");
                    found.insert(name, Vec::new());
                }
                Err(_) => {}
            }
            let addrs = found.values().flatten().copied().collect();
            if inbox.send(Input::Seeds(addrs)).await.is_err() {
                return;
            }
        }
        if let Ok(Err(_dropped)) = tokio::time::timeout(LOOKUP_INTERVAL, seeds.changed()).await {
            return;
        }
    }
}
