//! Clusters in mid-upgrade.
//!
//! A released node compares an entry with a purge by times that it estimates. If the entry was
//! fetched just after the purge, a slow reply makes it fetch the entry again, with or without newer
//! peers. So these tests count the fetches of objects that were never purged.

use std::{cell::Cell, convert::Infallible, ops::Range};

use futures_util::future::try_join_all;
use serde_json::Value;
use shoal_testnet::*;
use tokio::sync::RwLock;

use crate::{
    released,
    site::{Site, path},
};

/// Clients behind a load balancer, which takes a node out before it is stopped.
struct Load<'a> {
    site: &'a Site,
    cluster: &'a Cluster,
    in_service: Vec<RwLock<()>>,
    reads: Cell<u64>,
}

impl<'a> Load<'a> {
    fn new(site: &'a Site, cluster: &'a Cluster) -> Self {
        let in_service = cluster.nodes().iter().map(|_| RwLock::new(())).collect();
        Self { site, cluster, in_service, reads: Cell::new(0) }
    }

    /// Reads `objects` through all nodes for as long as `story` lasts. Any failure ends both.
    async fn during(
        &self,
        objects: Range<usize>,
        story: impl Future<Output = Result<()>>,
    ) -> Result<()> {
        let client = async |first: usize| -> Result<Infallible> {
            let mut turn = first;
            loop {
                turn += 1;
                let node = turn / 3 % self.in_service.len();
                if let Ok(_in_use) = self.in_service[node].try_read() {
                    let object = objects.start + turn * 7 % objects.len();
                    self.site.read(self.cluster.node(node), object).await?;
                    self.reads.set(self.reads.get() + 1);
                }
            }
        };
        tokio::select! {
            failed = try_join_all([0, 100, 200].map(client)) => failed.map(drop),
            done = story => done,
        }
    }

    async fn goes_on(&self) -> Result<()> {
        let before = self.reads.get();
        eventually("the clients go on", async || Ok(self.reads.get() > before + 100)).await
    }
}

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn a_mixed_cluster_fills_copies_purges_and_drains_under_load() -> Result<()> {
    let site = Site::start().await?;
    let mut cluster = Cluster::before(&site.origin).program(released("shoald")?).start(4).await?;
    for node in &mut cluster.nodes_mut()[2..] {
        node.stop().await?;
        node.install(None);
        node.flags.extend(["--set".into(), "cluster.bulk=tcp".into()]);
        node.start().await?;
    }
    cluster.agree().await?;

    let load = Load::new(&site, &cluster);
    let story = async {
        site.warm(&cluster, 0..48).await?;
        assert_eq!(site.origin.fetches(), 48);

        for object in 32..48 {
            site.change(object);
            let outcome = cluster.node(object / 4).purge(&[&path(object)]).await?;
            assert_eq!(outcome.applied.len(), 4, "{outcome:?}");
            site.warm(&cluster, object..object + 1).await?;
        }
        // One of each release, each at the request of the other.
        for (leaver, requester) in [(0, 3), (2, 1)] {
            let name = &cluster.node(leaver).name;
            let drained: Value = cluster.node(requester).ctl(&["drain", name]).await?;
            assert!(drained["objects"].as_u64() > Some(0), "{drained}");
            load.goes_on().await?;
        }
        for object in 0..48 {
            site.read(cluster.node(object), object).await?;
        }
        for object in 0..32 {
            assert_eq!(site.origin.fetches_of(&path(object)), 1, "object {object}");
        }
        Ok(())
    };
    load.during(0..32, story).await
}

#[tokio::test]
#[ignore = "run by `make test-compat`"]
async fn a_rolling_upgrade_fails_no_request_and_fetches_nothing_again() -> Result<()> {
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).program(released("shoald")?).start(3).await?;
    // A mark in every journal, which must put nothing else in doubt.
    cluster.node(0).purge(&[&path(48)]).await?;
    site.warm(&cluster, 0..48).await?;
    let fetches = site.origin.fetches();

    let load = Load::new(&site, &cluster);
    let story = async {
        for (node, in_service) in cluster.nodes().iter().zip(&load.in_service) {
            let taken_out = in_service.write().await;
            assert!(node.stop().await?.success());
            node.install(None);
            node.start().await?;
            cluster.agree().await?;
            drop(taken_out);
            load.goes_on().await?;

            let status: Value = node.ctl(&["status"]).await?;
            assert!(!status.to_string().contains("sites differ"), "{status}");
        }
        Ok(())
    };
    load.during(0..48, story).await?;
    assert_eq!(site.origin.fetches(), fetches);
    Ok(())
}
