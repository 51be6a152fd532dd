//! The faults. Each is inflicted, shown to have happened, and ended.

use std::{
    sync::atomic::Ordering::SeqCst,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use rand::{RngExt, rngs::StdRng, seq::SliceRandom};
use serde_json::Value;
use shoal_api::State;
use shoal_testnet::{Network, Node, Volume, eventually, within};
use tokio::time::sleep;

use super::{
    site::{OriginMode, Unshareable},
    world::{HOSTS, SETTLING, World},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
pub(super) enum Fault {
    Kill,
    Freeze,
    Restart,
    Reboot,
    LostJournal,
    OriginErrors,
    OriginStalls,
    OriginLies,
    AddAndDrain,
    Partition,
    OneWayPartition,
    FlappingPartition,
    Loss,
    BlockedBulkPath,
    FullVolume,
    HungDisk,
}

const FLAPS: u32 = 4;

struct Scene<'a> {
    world: &'a World,
    /// The running nodes in a random order. The first is the victim.
    cast: Vec<usize>,
    /// Sometimes shorter, and sometimes longer, than it takes gossip to declare a node down.
    length: Duration,
}

impl Fault {
    /// Each fault once, in a random order.
    pub(super) fn round(world: &World, rng: &mut StdRng) -> Vec<Self> {
        use Fault::*;
        let mut faults = vec![Kill, Freeze, Restart, Reboot, LostJournal, AddAndDrain];
        faults.extend([OriginErrors, OriginStalls, OriginLies]);
        if !world.volumes.is_empty() {
            faults.extend([FullVolume, HungDisk]);
        }
        if world.network.is_some() {
            faults.extend([Partition, OneWayPartition, FlappingPartition, Loss]);
            faults.extend(world.has_bulk_path.then_some(BlockedBulkPath));
        }
        faults.shuffle(rng);
        faults
    }

    /// How often it may make the origin send every package again.
    pub(super) fn explains(self) -> u64 {
        // Each time that the network fails, any node that lacks a package may find no holder.
        let non_holders = HOSTS as u64 - 3;
        match self {
            Self::Partition | Self::OneWayPartition | Self::Loss => non_holders,
            Self::FlappingPartition => non_holders * u64::from(FLAPS),
            _ => 0,
        }
    }

    /// Returns the evidence that it happened, once the cluster is whole and has settled.
    pub(super) async fn inflict(self, world: &World, rng: &mut StdRng) -> Result<String> {
        let mut cast: Vec<_> = (0..HOSTS).filter(|&node| node != world.spare.get()).collect();
        cast.shuffle(rng);
        let scene =
            Scene { world, cast, length: Duration::from_millis(rng.random_range(1500..9000)) };
        let hosts: Vec<_> = scene.cast.iter().map(|node| node + 1).collect();
        let side = &hosts[..rng.random_range(1..=2)];

        world.calm.set(None);
        let evidence = match self {
            Self::Kill => scene.kill().await,
            Self::Freeze => scene.freeze().await,
            Self::Restart => scene.restart(|_| Ok(())).await,
            Self::Reboot => scene.restart(Node::change_boot_id).await,
            Self::LostJournal => {
                scene
                    .restart(|node| Ok(std::fs::remove_dir_all(node.data_dir.join("journal"))?))
                    .await
            }
            Self::FullVolume => scene.fill_volume().await,
            Self::HungDisk => scene.hang_disk().await,
            Self::OriginLies => scene.make_origin_lie().await,
            Self::OriginErrors => scene.upset_origin(OriginMode::Erring).await,
            Self::OriginStalls => scene.upset_origin(OriginMode::Stalling).await,
            Self::AddAndDrain => scene.add_and_drain().await,
            Self::Partition => scene.disturb(1, |network| network.partition(side)).await,
            Self::OneWayPartition => {
                scene
                    .disturb(1, |network| network.deafen(hosts[0], &hosts[1..=2 * side.len()]))
                    .await
            }
            Self::FlappingPartition => {
                scene.disturb(FLAPS, |network| network.partition(side)).await
            }
            Self::Loss => scene.disturb(1, |network| network.lose(10)).await,
            Self::BlockedBulkPath => scene.block_bulk_path().await,
        };
        let evidence = evidence.with_context(|| format!("{self:?}"))?;

        let is_whole = async || world.cluster.agrees().await;
        within(Duration::from_secs(30), &format!("one cluster again after {self:?}"), is_whole)
            .await?;
        world.calm.set(Some(Instant::now()));
        sleep(SETTLING + Duration::from_millis(500)).await;
        world.connected.set(world.connected.get().or(Some(Instant::now())));
        Ok(evidence)
    }
}

impl Scene<'_> {
    async fn kill(&self) -> Result<String> {
        self.while_unhealthy(async |victim| {
            victim.kill();
            self.is_missed(victim).await?;
            victim.start().await
        })
        .await
    }

    /// All nodes count as healthy and connected meanwhile, so no request may fail.
    async fn block_bulk_path(&self) -> Result<String> {
        let network = self.world.network.as_ref().context("there is no network")?;
        let fallbacks = async || self.world.cluster.total("shoal_bulk_fallbacks").await;
        let before = fallbacks().await?;
        network.block_bulk_path()?;
        sleep(self.length).await;
        let has_fallen_back = async || Ok(fallbacks().await? > before);
        within(Duration::from_secs(30), "a body falls back to QUIC", has_fallen_back).await?;
        Ok(format!("{} packets dropped", network.heal()?))
    }

    async fn freeze(&self) -> Result<String> {
        self.while_unhealthy(async |victim| {
            victim.freeze()?;
            self.is_missed(victim).await?;
            victim.thaw()
        })
        .await
    }

    async fn restart(&self, meanwhile: impl FnOnce(&Node) -> Result<()>) -> Result<String> {
        self.while_unhealthy(async |victim| {
            ensure!(victim.stop().await?.success(), "it did not exit with 0");
            meanwhile(victim)?;
            self.is_missed(victim).await?;
            victim.start().await
        })
        .await
    }

    /// The node must serve throughout, and start while the volume is full.
    async fn fill_volume(&self) -> Result<String> {
        let victim = self.node(0);
        for _ in 0..10 {
            // Again and again, since the node makes room by evicting.
            self.volume().fill()?;
            sleep(self.length / 10).await;
        }
        ensure!(victim.is_running(), "{} has died", victim.name);
        let objects = victim.metric("shoal_objects").await?;
        self.while_unhealthy(async |victim| {
            ensure!(victim.stop().await?.success(), "it did not exit with 0");
            self.volume().fill()?;
            victim.start().await
        })
        .await?;
        sleep(self.length / 4).await;
        self.volume().unfill()?;
        Ok(format!("{} kept {objects} objects on a full volume, and started on it", victim.name))
    }

    async fn hang_disk(&self) -> Result<String> {
        self.while_unhealthy(async |victim| {
            victim.stop().await?;
            self.volume().make_hangable().await?;
            victim.start().await?;
            self.world.cluster.agree().await?;

            let hang = self.volume().hang()?;
            eventually("it is unready", async || Ok(!victim.is_ready().await)).await?;
            sleep(self.length).await;
            drop(hang);
            victim.ready().await?;
            sleep(self.length / 4).await;

            victim.stop().await?;
            self.volume().make_plain()?;
            victim.start().await
        })
        .await?;
        Ok(format!("{} was unready for {:.1?}", self.node(0).name, self.length))
    }

    async fn make_origin_lie(&self) -> Result<String> {
        let World { site, origin_healthy, round, .. } = self.world;
        origin_healthy.set(None);
        site.mode.send_replace(OriginMode::Lying);
        round.set(round.get() + 1);
        // Before any client has asked for the whole of it.
        let ranged =
            self.node(0).get(&Unshareable::Range.path(round.get())).range("1100000-1200000");
        let _ = ranged.await;
        sleep(self.length / 2).await;
        let has_lied = |unshareable: Unshareable| site.lies[unshareable as usize].load(SeqCst) > 0;
        // A client may have been quicker, and then the range was a hit.
        eventually("it has lied", async || {
            Ok(has_lied(Unshareable::Blob) && has_lied(Unshareable::Manifest))
        })
        .await?;
        site.mode.send_replace(OriginMode::Healthy);
        // A blob that is arriving just now may yet be joined.
        origin_healthy.set(Some(Instant::now() + Duration::from_secs(2)));
        let [blobs, slices, errors] =
            Unshareable::ALL.map(|unshareable| site.lies[unshareable as usize].swap(0, SeqCst));
        Ok(format!("{blobs} wrong blobs, {slices} slices as wholes, {errors} cacheable errors"))
    }

    async fn add_and_drain(&self) -> Result<String> {
        let world = self.world;
        let added = self.world.spare.get();
        let new = world.cluster.node(added);
        let old = self.node(0);
        let witness = self.node(1);
        // Until it is added it is a cache of its own, which clients should not use.
        new.start().await?;
        witness.ctl::<Value>(&["add", &new.at.peer.to_string()]).await?;
        world.cluster.agree().await?;
        world.spare.set(HOSTS);
        world.healthy[added].set(Some(Instant::now()));
        sleep(self.length / 2).await;

        let drained: Value = witness.ctl(&["drain", &old.name]).await?;
        ensure!(drained["objects"].as_u64() > Some(0), "it handed nothing over");
        world.spare.set(self.cast[0]);
        world.healthy[self.cast[0]].set(None);
        old.stop().await?;
        witness.ctl::<Value>(&["remove", &old.name]).await?;
        std::fs::remove_dir_all(&old.data_dir)?;
        Ok(format!(
            "{} joined, and {} handed over {} objects",
            new.name, old.name, drained["objects"]
        ))
    }

    async fn upset_origin(&self, mode: OriginMode) -> Result<String> {
        let World { site, origin_healthy, .. } = self.world;
        origin_healthy.set(None);
        site.mode.send_replace(mode);
        sleep(self.length / 2).await;
        eventually("a request meets it", async || Ok(site.mistreated.load(SeqCst) > 0)).await?;
        site.mode.send_replace(OriginMode::Healthy);
        // A fill that is failing just now may yet be joined, and a breaker takes two seconds to close.
        origin_healthy.set(Some(Instant::now() + Duration::from_millis(2500)));
        Ok(format!("{} requests met it", site.mistreated.swap(0, SeqCst)))
    }

    async fn disturb(&self, times: u32, fault: impl Fn(&Network) -> Result<()>) -> Result<String> {
        let network = self.world.network.as_ref().context("there is no network")?;
        let mut dropped = 0;
        self.world.connected.set(None);
        for _ in 0..times {
            fault(network)?;
            sleep(self.length / times).await;
            dropped += network.heal()?;
            sleep(self.length / 8).await;
        }
        ensure!(dropped > 0, "no packet was dropped");
        Ok(format!("{dropped} packets dropped in {:.1?}", self.length))
    }

    async fn while_unhealthy(
        &self,
        fault: impl AsyncFnOnce(&Node) -> Result<()>,
    ) -> Result<String> {
        let health = &self.world.healthy[self.cast[0]];
        health.set(None);
        fault(self.node(0)).await?;
        health.set(Some(Instant::now()));
        Ok(format!("{} was missed by its peers, for {:.1?}", self.node(0).name, self.length))
    }

    /// Lets the fault last, and at least until a peer has noticed.
    async fn is_missed(&self, victim: &Node) -> Result<()> {
        sleep(self.length).await;
        eventually("a peer notices", async || {
            Ok(self.node(1).sees(victim).await? != Some(State::Alive))
        })
        .await
    }

    fn volume(&self) -> &Volume {
        &self.world.volumes[self.cast[0]]
    }

    fn node(&self, n: usize) -> &Node {
        self.world.cluster.node(self.cast[n])
    }
}
