//! An origin with objects of every storage class, which can be changed one by one.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
};

use shoal_testnet::*;

pub(crate) const OBJECTS: usize = 64;

pub(crate) struct Site {
    pub(crate) origin: Origin,
    versions: Arc<[AtomicU64; OBJECTS]>,
}

impl Site {
    pub(crate) async fn start() -> Result<Self> {
        let versions = Arc::new([const { AtomicU64::new(0) }; OBJECTS]);
        let origin = Origin::with(&versions, async |seen, versions| {
            let object: usize = seen.path[1..].parse().unwrap_or(0);
            Reply::file(&seen, payload(object, versions[object].load(SeqCst))).max_age(3600)
        });
        Ok(Self { origin: origin.await?, versions })
    }

    pub(crate) fn change(&self, object: usize) {
        self.versions[object].fetch_add(1, SeqCst);
    }

    /// Fails unless `node` gives the current version.
    pub(crate) async fn read(&self, node: &Node, object: usize) -> Result<Got> {
        let current = payload(object, self.versions[object].load(SeqCst));
        node.get(&path(object)).expect(current).await
    }

    /// Reads each object through every node, and waits until it has two copies.
    pub(crate) async fn warm(&self, cluster: &Cluster, objects: Range<usize>) -> Result<()> {
        for object in objects {
            for node in cluster.nodes().iter().filter(|node| node.is_running()) {
                self.read(node, object).await?;
            }
            let has_two = async || Ok(cluster.locate(&path(object)).await?.holders.len() >= 2);
            eventually("it has two copies", has_two).await?;
        }
        Ok(())
    }
}

pub(crate) fn path(object: usize) -> String {
    format!("/{object}")
}

fn payload(object: usize, version: u64) -> Payload {
    let length = [900, 12_000, 200_000, 2_200_000][object % 4];
    Payload::new(version * OBJECTS as u64 + object as u64, length)
}
