//! Clients that read, write and purge through random nodes, and check all that they get.

use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use rand::{RngExt, SeedableRng, rngs::StdRng};
use shoal_api::{PurgeOutcome, PurgeRequest, PurgeTarget};
use shoal_testnet::Payload;

use super::{
    site::{LARGE, MANIFEST, OBJECTS, PACKAGES, Unshareable, package, package_path, path, payload},
    world::{HOSTS, World, held},
};

const THINKING: Duration = Duration::from_millis(60);
/// A client gives up on a frozen node, so that not all end up waiting for it.
const FROZEN: Duration = Duration::from_secs(1);

struct Operation<'a> {
    world: &'a World,
    node: usize,
    object: usize,
    began: Instant,
}

/// Goes on until it is dropped.
pub(super) async fn visit(world: &World, seed: u64) {
    let mut rng = StdRng::seed_from_u64(seed);
    loop {
        tokio::time::sleep(THINKING.mul_f64(rng.random_range(0.0..2.0))).await;
        // The smaller of two draws, so that some objects are popular.
        let object = rng.random_range(0..OBJECTS).min(rng.random_range(0..OBJECTS));
        let operation =
            Operation { world, node: rng.random_range(0..HOSTS), object, began: Instant::now() };
        if operation.node == world.spare.get() {
            continue;
        }
        let roll = rng.random_range(0..130);
        let fraction = rng.random();
        let work = async {
            match roll {
                0..3 => operation.write().await,
                3..6 => operation.purge(roll).await,
                6..25 => operation.read(Some(fraction)).await,
                25..100 => operation.read(None).await,
                100..118 => operation.read_package(fraction).await,
                118..124 => operation.read_page(roll).await,
                _ => operation.read_unshareable(Unshareable::ALL[roll as usize % 3]).await,
            }
        };
        let giving_up = async {
            while held(&world.healthy[operation.node], operation.began)
                || operation.began.elapsed() < FROZEN
            {
                tokio::time::sleep(FROZEN).await;
            }
        };
        let outcome =
            tokio::select! { outcome = work => outcome, () = giving_up => Err(anyhow!("gave up")) };
        match outcome {
            Err(error) if operation.must_succeed() => {
                operation.violation(format!("failed, with the roll {roll}: {error:#}"))
            }
            Err(_) => world.tally.borrow_mut().excused += 1,
            Ok(()) => {}
        }
    }
}

impl Operation<'_> {
    /// `from` is where a range starts, as a fraction of the length.
    async fn read(&self, from: Option<f64>) -> Result<()> {
        let Self { world, node, object, .. } = *self;
        let floor = world.floor(object, node);
        let start = from.map_or(0, |from| (from * payload(object, 0).length as f64) as u64);
        let call = world.cluster.node(node).get(&path(object));
        let mut transfer =
            if from.is_some() { call.range(format!("{start}-")) } else { call }.begin().await?;
        let head = transfer.head.clone();
        let waited = self.began.elapsed();
        ensure!(
            head.status == if from.is_some() { 206 } else { 200 },
            "{:?}",
            transfer.rest().await?
        );

        let version = head.header("x-version").parse()?;
        if !(floor..=world.site.version(object)).contains(&version) {
            self.violation(format!(
                "gave version {version} and owed {floor}: {}",
                head.header("cache-status")
            ));
        }
        let expected = payload(object, version);
        let mut at = start;
        loop {
            match transfer.piece().await {
                Ok(Some(piece)) if expected.has_at(at, &piece) => at += piece.len() as u64,
                Ok(None) if at == expected.length => break,
                Ok(_) => {
                    self.violation(format!("gave wrong bytes at {at} of version {version}"));
                    return Ok(());
                }
                Err(_) if world.site.version(object) != version => {
                    world.tally.borrow_mut().outdated += 1;
                    return Ok(());
                }
                Err(error) => return Err(error),
            }
        }
        let mut tally = world.tally.borrow_mut();
        tally.reads += 1;
        tally.hits += u64::from(head.is_hit());
        tally.bytes += at - start;
        tally.promised += u64::from(floor > 1);
        if self.must_succeed() {
            tally.longest_wait = tally.longest_wait.max(waited);
        }
        Ok(())
    }

    async fn read_package(&self, which: f64) -> Result<()> {
        let number = (which * PACKAGES as f64) as usize;
        self.read_fixed(&package_path(number), package(number)).await
    }

    async fn read_page(&self, user: u32) -> Result<()> {
        let cookie = format!("user={user}");
        let got = self.world.cluster.node(self.node).get("/page").header("cookie", &cookie).await?;
        ensure!(got.status == 200, "{got:?}");
        if got.text() != cookie {
            self.violation_at("/page", format!("gave {cookie} the page of {}", got.text()));
        }
        Ok(())
    }

    async fn read_unshareable(&self, unshareable: Unshareable) -> Result<()> {
        let path = unshareable.path(self.world.round.get());
        let Unshareable::Manifest = unshareable else { return self.read_fixed(&path, LARGE).await };
        let got = self.world.cluster.node(self.node).get(&path).await?;
        ensure!(got.status == 200 && got.text() == MANIFEST, "{path} gave {got:?}");
        Ok(())
    }

    /// A transfer that breaks is a failure. Only one that is complete can be wrong.
    async fn read_fixed(&self, path: &str, expected: Payload) -> Result<()> {
        let got = self.world.cluster.node(self.node).get(path).await?;
        ensure!(got.status == 200, "{path} gave {}: {}", got.status, got.text());
        if got.body.len() as u64 != expected.length || !expected.has_at(0, &got.body) {
            let account = got.header("cache-status");
            self.violation_at(path, format!("gave {} wrong bytes: {account}", got.body.len()));
        }
        let mut tally = self.world.tally.borrow_mut();
        tally.reads += 1;
        tally.hits += u64::from(got.is_hit());
        tally.bytes += expected.length;
        Ok(())
    }

    async fn write(&self) -> Result<()> {
        let got = self.world.cluster.node(self.node).request("PUT", &path(self.object)).await?;
        ensure!(got.status == 200, "{got:?}");
        self.world.acknowledge(self.object, got.header("x-version").parse()?, [self.node]);
        self.world.tally.borrow_mut().writes += 1;
        self.read(None).await
    }

    /// The object changes behind Shoal's back, and is then purged by URL, tag or prefix.
    async fn purge(&self, kind: u32) -> Result<()> {
        let Self { world, node, object, began } = *self;
        let target = match kind % 3 {
            0 => PurgeTarget::Url(path(object)),
            1 => PurgeTarget::Tag(format!("tag{object}")),
            _ => PurgeTarget::Prefix(format!("/{object}/")),
        };
        let version = world.site.change(object);
        let request =
            PurgeRequest { target, site: Some("web".into()), soft: false, delayed: false };
        let got = world
            .cluster
            .node(node)
            .admin("POST", "/v1/purge")?
            .body(serde_json::to_vec(&request)?)
            .await?;
        let PurgeOutcome { applied, .. } = serde_json::from_slice(&got.body)?;

        ensure!(!applied.is_empty(), "no node has applied the purge");

        // A node that is away owes it too, as soon as it is back. One that is cut off does not.
        let is_sound = held(&world.connected, began) && held(&world.healthy[node], began);
        let owes = |&other: &usize| {
            applied.contains(&world.cluster.node(other).name)
                || (is_sound && !world.cluster.node(other).is_awake())
        };
        world.acknowledge(object, version, (0..HOSTS).filter(owes));
        world.tally.borrow_mut().purges += 1;
        Ok(())
    }

    fn must_succeed(&self) -> bool {
        held(&self.world.healthy[self.node], self.began)
            && held(&self.world.origin_healthy, self.began)
    }

    fn violation(&self, what: String) {
        self.violation_at(&path(self.object), what);
    }

    fn violation_at(&self, path: &str, what: String) {
        let name = &self.world.cluster.node(self.node).name;
        self.world.tally.borrow_mut().violations.push(format!("{path} through {name} {what}"));
    }
}
