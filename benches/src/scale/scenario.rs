//! The story that is simulated at each size: start, rest, purge, join, fail, and lose packets.

use std::{fmt, time::Duration};

use anyhow::{Result, bail};
use shoal_api::ByteSize;

use super::{network::Loss, node::Number, world::World};

const SECOND: Duration = Duration::from_secs(1);
const REST: Duration = Duration::from_secs(5);
const LOSSY: Duration = Duration::from_secs(30);
/// Probes and their answers make four datagrams a second. Many more mean that rumours are about.
const QUIET: u64 = 5;
const SETTLING: Duration = Duration::from_secs(180);

/// Traffic is what one node sends in a second, on average.
#[derive(Debug, PartialEq, Eq)]
pub(super) struct Figures {
    pub(super) form: Duration,
    /// What each node sends until the rumours of the start have died down.
    pub(super) form_cost: ByteSize,
    pub(super) idle_traffic: ByteSize,
    pub(super) purge: Duration,
    /// What the purging node sends.
    pub(super) purge_cost: ByteSize,
    pub(super) join: Duration,
    /// What the new node sends until it has every mark and all see it.
    pub(super) join_cost: ByteSize,
    pub(super) first_detection: Duration,
    pub(super) last_detection: Duration,
    pub(super) loss: Loss,
    pub(super) lossy_traffic: ByteSize,
    pub(super) lossy_purge: Duration,
    pub(super) false_suspicions: u64,
    /// In the whole story.
    pub(super) false_verdicts: u64,
}

pub(super) fn run(size: usize, loss: Loss, seed: u64) -> Result<Figures> {
    let world = &mut World::new(seed);
    for _ in 0..size {
        world.start();
        world.pass(SECOND / size as u32);
    }
    let form = SECOND + world.until("the cluster forms", all_see_all)?;
    settle(world)?;
    let form_cost = ByteSize(sent(world) / size as u64);

    // In a cluster that takes writes, every node has a log.
    for node in 0..size {
        purge(world, Number(node))?;
    }
    let idle_traffic = traffic(world, REST);
    let (purge_time, purge_cost) = purge(world, Number(size / 2))?;

    let new = world.start();
    let join = world.until("a node joins", |world| {
        let marks = |node: Number| world.nodes[node.0].ledger.marks().selectors();
        all_see_all(world) && marks(new) == marks(Number(0))
    })?;
    let join_cost = world.nodes[new.0].uplink.sent;

    // Not the new node, whose own rumours are still about.
    let victim = Number(size - 1);
    world.nodes[victim.0].running = false;
    let knowing =
        |world: &World| world.running().filter(|node| !node.peers.contains_key(&victim)).count();
    let first_detection = world.until("a failure is detected", |world| knowing(world) > 0)?;
    let last_detection = first_detection + world.until("all know of the failure", all_see_all)?;
    world.pass(REST);

    world.loss = loss;
    let suspicions =
        |world: &World| world.running().map(|node| node.swim.suspicions()).sum::<u64>();
    let before = suspicions(world);
    let lossy_traffic = traffic(world, LOSSY);
    let false_suspicions = suspicions(world) - before;
    let (lossy_purge, _) = purge(world, Number(size / 2))?;
    Ok(Figures {
        form,
        form_cost,
        idle_traffic,
        purge: purge_time,
        purge_cost,
        join,
        join_cost,
        first_detection,
        last_detection,
        loss,
        lossy_traffic,
        lossy_purge,
        false_suspicions,
        false_verdicts: world.false_verdicts,
    })
}

fn all_see_all(world: &World) -> bool {
    let others = world.running().count() - 1;
    world.running().all(|node| node.peers.len() == others)
}

fn settle(world: &mut World) -> Result<()> {
    let datagrams = |world: &World| world.running().map(|node| node.uplink.datagrams).sum::<u64>();
    for _ in 0..SETTLING.as_secs() {
        let before = datagrams(world);
        world.pass(SECOND);
        if datagrams(world) - before <= QUIET * world.nodes.len() as u64 {
            return Ok(());
        }
    }
    bail!("not within {SETTLING:?}: gossip dies down")
}

/// The time until every peer has confirmed a purge, and what the purging node sent meanwhile.
fn purge(world: &mut World, at: Number) -> Result<(Duration, ByteSize)> {
    let before = world.nodes[at.0].uplink.sent;
    world.purge(at);
    let took = world.until("a purge is confirmed", |world| {
        let node = &world.nodes[at.0];
        let seq = node.ledger.published();
        node.peers.values().all(|peer| peer.progress.has(seq))
    })?;
    Ok((took, ByteSize(world.nodes[at.0].uplink.sent.0 - before.0)))
}

fn traffic(world: &mut World, time: Duration) -> ByteSize {
    let before = sent(world);
    world.pass(time);
    ByteSize((sent(world) - before) / world.running().count() as u64 / time.as_secs())
}

fn sent(world: &World) -> u64 {
    world.running().map(|node| node.uplink.sent.0).sum()
}

impl fmt::Display for Figures {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "  Start together: {:.1?}; each sends {}", self.form, self.form_cost)?;
        writeln!(f, "  At rest: each sends {}/s", self.idle_traffic)?;
        writeln!(
            f,
            "  Purge: confirmed in {:.1?}; its node sends {}",
            self.purge, self.purge_cost
        )?;
        writeln!(f, "  Join: {:.1?}; the new node sends {}", self.join, self.join_cost)?;
        let first = self.first_detection;
        let last = self.last_detection;
        writeln!(f, "  Failure: one knows in {first:.1?}, all in {last:.1?}")?;
        writeln!(f, "  With {} loss for {LOSSY:?}:", self.loss)?;
        writeln!(f, "    each sends {}/s", self.lossy_traffic)?;
        writeln!(f, "    a purge is confirmed in {:.1?}", self.lossy_purge)?;
        writeln!(f, "    false suspicions: {}", self.false_suspicions)?;
        writeln!(f, "  Times that a node took a running peer for down: {}", self.false_verdicts)
    }
}
