//! Where objects live, and when they get a second copy.

use futures_util::future::try_join_all;
use shoal_testnet::*;

use crate::{MIB, plain_origin, sweep};

#[tokio::test]
async fn a_thousand_objects_through_all_nodes_cost_a_thousand_fetches() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    try_join_all(cluster.nodes().iter().map(|node| sweep(1000, move |_| node))).await?;

    assert_eq!(origin.fetches(), 1000);
    assert!(origin.connections() < 200, "connections are pooled");
    for node in cluster.nodes() {
        assert!((250.0..420.0).contains(&node.metric("shoal_origin_requests_total").await?));
    }
    Ok(())
}

#[tokio::test]
async fn an_object_is_copied_to_its_secondary_only_once_it_is_hit() -> Result<()> {
    let file = Payload::new(1, 3 * MIB + 5);
    let origin =
        Origin::start(move |seen| async move { Reply::file(&seen, file).max_age(60) }).await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, entry] = cluster.roles("/hit").await?;

    entry.get("/once").expect(file).await?;
    let miss = entry.get("/hit").expect(file).await?;
    let owner = &primary.name;
    let door = &entry.name;
    let members =
        format!("{owner}; fwd=uri-miss; fwd-status=200; stored, {door}; fwd=uri-miss; detail=peer");
    assert_eq!(miss.header("cache-status"), members);

    assert!(entry.get("/hit").expect(file).await?.is_hit());
    cluster.copies_reach("/hit", 2).await?;
    let copy = secondary.get("/hit").expect(file).await?;
    assert_eq!(copy.header("cache-status"), format!("{}; hit", secondary.name));
    assert_eq!(cluster.locate("/once").await?.holders.len(), 1);
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_primary_that_lost_its_disk_looks_at_the_secondary_first() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, _] = cluster.roles("/a").await?;
    primary.get("/a").await?;
    primary.get("/a").await?;
    cluster.copies_reach("/a", 2).await?;

    primary.stop().await?;
    std::fs::remove_dir_all(primary.data_dir.join("index"))?;
    primary.start().await?;

    let got = primary.get("/a").await?;
    assert!(got.header("cache-status").starts_with(&format!("{}; hit", secondary.name)), "{got:?}");
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn an_entry_node_keeps_what_it_relays_again_and_again_unless_told_not_to() -> Result<()> {
    let origin = plain_origin().await?;
    for local_cache in [true, false] {
        let cluster =
            Cluster::before(&origin).set("cluster.local_cache", local_cache).start(3).await?;
        let [.., entry] = cluster.roles("/a").await?;
        let is_local = async || {
            Ok(entry.get("/a").await?.header("cache-status") == format!("{}; hit", entry.name))
        };
        if local_cache {
            eventually("the entry node has it", is_local).await?;
        } else {
            for _ in 0..30 {
                assert!(!is_local().await?);
            }
        }
        assert_eq!(entry.metric("shoal_objects").await?, 0.0, "it is in memory only");
    }
    Ok(())
}

#[tokio::test]
async fn the_two_copies_go_to_different_zones() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).flag("--zone", "east").start(2).await?;
    let seed = cluster.node(0).at.peer.to_string();
    let west = cluster.prepare();
    west.flags.retain(|flag| flag != "--zone" && flag != "east");
    west.flags.extend(["--zone", "west", "--seed", &seed].map(String::from));
    west.start().await?;
    cluster.agree().await?;

    for n in 0..30 {
        let owners = cluster.locate(&format!("/{n}")).await?;
        assert!(owners.primary == "node3" || owners.secondary.as_deref() == Some("node3"));
    }
    Ok(())
}

#[tokio::test]
async fn nodes_that_disagree_about_placement_neither_loop_nor_deadlock() -> Result<()> {
    let origin = plain_origin().await?;
    let mut cluster = Cluster::before(&origin).start(3).await?;
    for (node, segments) in cluster.nodes_mut().iter_mut().zip([None, Some(1), Some(2)]) {
        let rule = segments.map(|n| format!("sites.default.rules.0.place_by_segments={n}"));
        node.flags.extend(rule.into_iter().flat_map(|rule| ["--set".to_owned(), rule]));
        node.start().await?;
    }
    cluster.agree().await?;

    let paths: Vec<_> = (0..60).map(|n| format!("/{n}/b/c")).collect();
    let mut disputed = 0;
    for path in &paths {
        let locate =
            |n| cluster.node(n).api::<shoal_api::Location>(format!("/v1/locate?url={path}").leak());
        disputed += usize::from(locate(0).await?.primary != locate(1).await?.primary);
        let answers =
            try_join_all(cluster.nodes().iter().map(|node| node.get(path).into_future())).await?;
        assert!(answers.iter().all(|got| got.text() == *path));
        assert!(answers.iter().all(|got| got.header("cache-status").split(", ").count() <= 3));
    }
    assert!(disputed > 10, "the nodes did disagree");
    Ok(())
}
