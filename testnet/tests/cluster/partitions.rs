//! Nodes that cannot reach each other, or hardly get to run.

use std::time::Duration;

use futures_util::future::try_join_all;
use shoal_api::State;
use shoal_testnet::*;
use tokio::{net::TcpListener, time::sleep};

use crate::MIB;

#[tokio::test]
async fn a_long_partition_heals_and_its_purges_reach_the_other_side() -> Result<()> {
    let network = or_skip!(Network::enter(5).await);
    let listener = TcpListener::bind((Network::HUB, 0)).await?;
    let origin = Origin::on(listener, None, async |seen| Reply::text(seen.number).max_age(3600))?;
    // Hosts 1 and 2 are a cluster of two, and hosts 3 to 5 one of three.
    let pair = network.host(Cluster::before(&origin)).start(2).await?;
    let mut trio = network.host(Cluster::before(&origin)).start(0).await?;
    let seed = (0..5).map(|_| trio.prepare().at.peer).last().map(|seed| format!("--seed={seed}"));
    for node in &mut trio.nodes_mut()[2..] {
        node.flags.extend(seed.clone());
        node.start().await?;
    }
    trio.agree().await?;

    let mut stories = Vec::new();
    for (cluster, cut_off, purger) in
        [(&pair, pair.node(0), pair.node(1)), (&trio, trio.node(2), trio.node(3))]
    {
        let path = cluster.path_on(cut_off, "/").await?;
        stories.push((cluster, cut_off, purger, cut_off.get(&path).await?.text(), path));
    }
    network.partition(&[1, 3])?;
    // Longer than any timeout of gossip or QUIC.
    sleep(Duration::from_secs(17)).await;
    for (_, cut_off, purger, old, path) in &stories {
        assert_eq!(
            (cut_off.sees(purger).await?, purger.sees(cut_off).await?),
            (Some(State::Down), Some(State::Down))
        );
        assert_eq!(purger.purge(&[path]).await?.pending, [&*cut_off.name]);
        assert_eq!(&cut_off.get(path).await?.text(), old, "it serves from its disk");
        assert_eq!(cut_off.get("/new").await?.status, 200, "and from the origin");
    }
    assert!(network.heal()? > 0);

    for (cluster, cut_off, _, old, path) in &stories {
        let is_healed =
            async || Ok(cluster.agrees().await? && &cut_off.get(path).await?.text() != old);
        within(Duration::from_secs(30), "one cluster, with the purge applied", is_healed).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_starved_node_gets_no_healthy_one_declared_down_while_transfers_run_flat_out()
-> Result<()> {
    const FILE: Payload = Payload::new(1, 8 * MIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    let cluster = Cluster::before(&origin).start(4).await?;
    let starved = cluster.node(3);

    let transfers = cluster.nodes().iter().map(async |node| -> Result<()> {
        for n in (0..8).cycle() {
            node.get(&format!("/{n}")).expect(FILE).await?;
        }
        Ok(())
    });
    let starving = async {
        for pause in [300, 700, 1500, 400, 2500, 900, 300, 2000, 600] {
            starved.freeze()?;
            sleep(Duration::from_millis(pause)).await;
            starved.thaw()?;
            sleep(Duration::from_millis(15)).await;
        }
        cluster.agree().await
    };
    tokio::select! { failed = try_join_all(transfers) => failed.map(drop)?, done = starving => done? }

    eventually("it has noticed", async || Ok(starved.log().contains("was stalled"))).await?;
    for node in cluster.nodes() {
        let log = node.log();
        let wrongly_down =
            log.lines().find(|line| line.contains("is down") && !line.contains(&starved.name));
        assert_eq!(wrongly_down, None, "according to {}", node.name);
    }
    Ok(())
}
