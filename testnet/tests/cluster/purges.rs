//! Purges reach every node, whatever was in flight and whoever was away.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::SeqCst},
};

use shoal_api::{PurgeOutcome, State, Status};
use shoal_testnet::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::front_door::read_until;

/// An origin whose pages all say which version the site is at. A page's tag is its first segment.
pub(crate) struct Site {
    pub(crate) origin: Origin,
    version: Arc<AtomicU64>,
}

impl Site {
    pub(crate) async fn start() -> Result<Self> {
        let version = Arc::new(AtomicU64::new(1));
        let page =
            async |seen: Seen, version: Arc<AtomicU64>| Self::page(&seen, version.load(SeqCst));
        Ok(Self { origin: Origin::with(&version, page).await?, version })
    }

    fn page(seen: &Seen, version: u64) -> Reply {
        let etag = format!("\"{version}\"");
        let tag = seen.path.split('/').nth(1).unwrap_or_default();
        let is_current = seen.header("if-none-match") == Some(&etag);
        let reply = if is_current {
            Reply::text("").status(304)
        } else {
            Reply::text(format!("v{version}"))
        };
        reply.max_age(3600).header("etag", etag).header("surrogate-key", format!("site {tag}"))
    }

    pub(crate) fn change(&self) {
        self.version.fetch_add(1, SeqCst);
    }
}

/// Gives every path both its copies, and a place in the third node's local cache.
async fn warm(cluster: &Cluster, paths: &[&str]) -> Result<()> {
    for path in paths {
        for node in cluster.nodes() {
            let own_hit = format!("{}; hit", node.name);
            eventually("each node has it", async || {
                Ok(node.get(path).await?.header("cache-status") == own_hit)
            })
            .await?;
        }
    }
    Ok(())
}

async fn assert_everywhere(cluster: &Cluster, path: &str, version: &str) -> Result<()> {
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        assert_eq!(node.get(path).await?.text(), version, "{path} through {}", node.name);
    }
    Ok(())
}

#[tokio::test]
async fn each_selector_purges_what_it_names_and_no_more() -> Result<()> {
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(3).await?;
    let paths = ["/a/1", "/b/1", "/c/1?x", "/a/10"];
    warm(&cluster, &paths).await?;
    site.change();

    let selections: [&[_]; _] = [&["/a/1"], &["--tag", "b"], &["--prefix", "/c/"], &["--all"]];
    for (n, selection) in selections.into_iter().enumerate() {
        let outcome = cluster.node(n).purge(selection).await?;
        assert_eq!((outcome.applied.len(), outcome.pending.len()), (3, 0));
        for (m, path) in paths.iter().enumerate() {
            assert_everywhere(&cluster, path, if m <= n { "v2" } else { "v1" }).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_soft_purge_revalidates_and_a_hard_one_frees_the_space() -> Result<()> {
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(3).await?;
    cluster.node(0).get("/a").await?;

    cluster.node(1).purge(&["/a", "--soft"]).await?;
    assert!(cluster.node(2).get("/a").await?.header("cache-status").contains("fwd-status=304"));

    cluster.node(1).purge(&["/a"]).await?;
    eventually("it is swept away", async || Ok(cluster.total("shoal_objects").await? == 0.0)).await
}

#[tokio::test]
async fn the_purge_method_needs_the_token_or_a_listed_address() -> Result<()> {
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(2).await?;
    let [a, b] = cluster.first();
    a.get("/a").await?;
    site.change();

    assert_eq!(b.request("PURGE", "/a").await?.status, 403);
    assert_everywhere(&cluster, "/a", "v1").await?;
    let got =
        b.request("PURGE", "/a").header("authorization", format!("Bearer {}", b.token()?)).await?;
    assert_eq!(serde_json::from_slice::<PurgeOutcome>(&got.body)?.applied, ["node1", "node2"]);
    assert_everywhere(&cluster, "/a", "v2").await?;

    let open = Cluster::before(&site.origin)
        .set("invalidation.purge_from", "127.0.0.0/8")
        .start(1)
        .await?;
    assert_eq!(open.node(0).request("PURGE", "/a").await?.status, 200);
    Ok(())
}

#[tokio::test]
async fn a_response_or_a_304_that_was_in_flight_does_not_outlive_a_purge() -> Result<()> {
    for (selection, held_request) in
        [(&["/a/1"][..], 1), (&["--tag", "a"], 1), (&["/a/1"], 2), (&["--tag", "a"], 2)]
    {
        let gate = Gate::default();
        let version = Arc::new(AtomicU64::new(1));
        let holding = move |seen: Seen, (gate, version): (Gate, Arc<AtomicU64>)| async move {
            let page = Site::page(&seen, version.load(SeqCst));
            if seen.number == held_request {
                gate.pass().await;
            }
            page
        };
        let origin = Origin::with(&(gate.clone(), version.clone()), holding).await?;
        let cluster = Cluster::before(&origin).start(3).await?;
        let [a, b, c] = cluster.first();
        if held_request == 2 {
            a.get("/a/1").await?;
        }
        let early = tokio::spawn(a.get("/a/1").header("cache-control", "no-cache").into_future());
        eventually("it is at the origin", async || Ok(origin.fetches() == held_request)).await?;

        version.store(2, SeqCst);
        b.purge(selection).await?;
        let late = tokio::spawn(c.get("/a/1").into_future());
        gate.open();

        assert_eq!((early.await??.text(), late.await??.text()), ("v1".into(), "v2".into()));
        assert_everywhere(&cluster, "/a/1", "v2").await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_node_that_was_away_serves_nothing_purged_even_if_the_purging_node_has_died() -> Result<()>
{
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(3).await?;
    let [away, purger, _] = cluster.first();
    let mut paths = Vec::new();
    for prefix in ["/url/", "/tag/", "/prefix/", "/kept/"] {
        away.get(paths.push_mut(cluster.path_on(away, prefix).await?)).await?;
    }
    away.stop().await?;
    site.change();

    for selection in [&[&*paths[0]][..], &["--tag", "tag"], &["--prefix", "/prefix/"]] {
        assert_eq!(purger.purge(selection).await?.pending, ["node1"]);
    }
    assert_eq!(purger.ctl::<Status>(&["status"]).await?.nodes[0].lag, Some(3));
    purger.kill();
    away.spawn()?;

    eventually("it listens", async || Ok(away.get(&paths[0]).await?.text() == "v2")).await?;
    for (path, version) in paths.iter().zip(["v2", "v2", "v2", "v1"]) {
        assert_eq!(away.get(path).await?.text(), version, "{path}");
    }
    assert_eq!(site.origin.fetches_of(&paths[0]), 2);
    Ok(())
}

#[tokio::test]
async fn a_node_that_comes_back_alone_revalidates_until_it_has_heard_from_the_others() -> Result<()>
{
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(2).await?;
    let [away, purger] = cluster.first();
    warm(&cluster, &["/a"]).await?;
    away.kill();
    site.change();
    purger.purge(&["--all"]).await?;
    purger.kill();

    away.start().await?;
    assert_eq!(away.get("/a").await?.text(), "v2");
    assert_eq!(away.metric("shoal_catching_up").await?, 1.0);

    purger.start().await?;
    eventually(
        "both have caught up",
        async || Ok(cluster.total("shoal_catching_up").await? == 0.0),
    )
    .await?;
    assert_everywhere(&cluster, "/a", "v2").await
}

#[tokio::test]
async fn a_frozen_node_wakes_up_in_doubt() -> Result<()> {
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).start(3).await?;
    let [frozen, purger] = cluster.first();
    warm(&cluster, &["/a"]).await?;

    frozen.freeze()?;
    site.change();
    assert_eq!(purger.purge(&["/a"]).await?.pending, ["node1"]);
    let waiting = tokio::spawn(frozen.get("/a").into_future());
    tokio::task::yield_now().await;
    frozen.thaw()?;

    assert_eq!(waiting.await??.text(), "v2");
    Ok(())
}

#[tokio::test]
async fn a_node_that_missed_more_than_the_log_keeps_revalidates_all_it_holds() -> Result<()> {
    let site = Site::start().await?;
    let cluster = Cluster::before(&site.origin).set("invalidation.log_marks", 3).start(2).await?;
    let [away, purger] = cluster.first();
    warm(&cluster, &["/a"]).await?;
    away.stop().await?;
    site.change();

    for path in ["/a", "/1", "/2", "/3", "/4"] {
        purger.purge(&[path]).await?;
    }
    away.start().await?;
    assert_everywhere(&cluster, "/a", "v2").await
}

#[tokio::test]
async fn a_stopping_node_takes_no_purge_that_it_could_not_pass_on() -> Result<()> {
    let gate = Gate::default();
    let origin =
        Origin::with(&gate, async |_, gate| Reply::text("slow").pause_at(1, &gate)).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    let transfer = node.get("/slow").begin().await?;

    node.signal(rustix::process::Signal::TERM)?;
    eventually("it is stopping", async || Ok(!node.is_ready().await)).await?;
    let refusal = node.purge(&["/page"]).await.unwrap_err().to_string();
    assert!(refusal.contains("stopping"), "{refusal}");
    gate.open();
    assert_eq!(transfer.rest().await?.text(), "slow");
    Ok(())
}

#[tokio::test]
async fn a_node_that_has_left_answers_its_last_requests_with_nothing_purged() -> Result<()> {
    let gate = Gate::default();
    let version = Arc::new(AtomicU64::new(1));
    let answer = async |seen: Seen, (gate, version): (Gate, Arc<AtomicU64>)| match &*seen.path {
        "/slow" => Reply::text("begun, ended").cache_control("no-store").pause_at(5, &gate),
        _ => Site::page(&seen, version.load(SeqCst)),
    };
    let origin = Origin::with(&(gate.clone(), version.clone()), answer).await?;
    let cluster = Cluster::before(&origin).start(2).await?;
    let leaving = cluster.node(0);
    let staying = cluster.node(1);
    warm(&cluster, &["/purged", "/kept"]).await?;

    // A response in progress keeps each connection open beyond the stop.
    let mut clients = Vec::new();
    for _ in 0..2 {
        let mut client = TcpStream::connect(leaving.at.http).await?;
        let slow = "GET /slow HTTP/1.1\r\nHost: x\r\nCache-Control: no-store\r\n\r\n";
        client.write_all(slow.as_bytes()).await?;
        read_until(&mut client, "begun").await?;
        clients.push(client);
    }
    leaving.signal(rustix::process::Signal::TERM)?;
    eventually("it has left", async || Ok(staying.sees(leaving).await? != Some(State::Alive)))
        .await?;
    version.fetch_add(1, SeqCst);
    staying.purge(&["/purged"]).await?;

    for (client, path) in clients.iter_mut().zip(["/purged", "/kept"]) {
        client.write_all(format!("GET {path} HTTP/1.1\r\nHost: x\r\n\r\n").as_bytes()).await?;
    }
    gate.open();
    for (client, expected) in clients.iter_mut().zip(["v2", "v1"]) {
        let mut rest = String::new();
        client.read_to_string(&mut rest).await?;
        assert!(rest.ends_with(expected), "{rest}");
    }
    Ok(())
}
