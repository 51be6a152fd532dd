//! Writes: the TTI, reading one's own, templates and cached queries.

use std::{collections::HashMap, sync::Arc};

use anyhow::Context;
use parking_lot::Mutex;
use shoal_api::Status;
use shoal_testnet::*;

/// Longer than any test, so that only something else can end the wait.
const NEVER: &str = "1h";

/// Counts the writes to each book. `/books/N` says that book's count, and other pages the total.
async fn shop() -> Result<Origin> {
    let answer = async |seen: Seen, writes: Arc<Mutex<HashMap<String, u64>>>| {
        let book = seen.path.split('/').nth(2).map(String::from);
        let mut writes = writes.lock();
        match (seen.method.is_safe(), book) {
            (true, Some(book)) => Reply::text(writes.get(&book).unwrap_or(&0)).max_age(3600),
            (true, None) => Reply::text(writes.values().sum::<u64>())
                .max_age(3600)
                .header("cache-groups", "\"lists\""),
            (false, _) if seen.body == "invalid" => Reply::text("").status(422),
            (false, book) => {
                *writes.entry(book.unwrap_or_default()).or_default() += 1;
                match &*seen.body {
                    b"tags" => Reply::text("").header("cache-group-invalidation", "\"lists\""),
                    b"moves" => Reply::redirect(303, "/bestsellers"),
                    _ => Reply::text(""),
                }
            }
        }
    };
    Origin::with(&Arc::default(), answer).await
}

async fn everyone_reads(cluster: &Cluster, path: &str, text: &str) -> Result<()> {
    for node in cluster.nodes().iter().filter(|node| node.is_running()) {
        eventually(&format!("{} reads {text}", node.name), async || {
            Ok(node.get(path).await?.text() == text)
        })
        .await?;
    }
    Ok(())
}

async fn published(node: &Node) -> Result<u64> {
    let status: Status = node.api("/v1/status").await?;
    Ok(status
        .nodes
        .iter()
        .flat_map(|node| &node.report)
        .map(|report| report.invalidation.published)
        .sum())
}

#[tokio::test]
async fn the_writing_node_reads_at_once_and_the_others_keep_hitting() -> Result<()> {
    let origin = shop().await?;
    let cluster = Cluster::before(&origin).flag("--tti", NEVER).start(3).await?;
    let [primary, _, entry] = cluster.roles("/books/1").await?;
    everyone_reads(&cluster, "/books/1", "0").await?;

    entry.request("PUT", "/books/1").body("invalid").await?;
    assert!(entry.get("/books/1").await?.is_hit(), "a failed write invalidates nothing");

    for count in 1..=5 {
        entry.request("PUT", "/books/1").await?;
        assert_eq!(primary.get("/books/1").await?.text(), (count - 1).to_string());
        assert_eq!(entry.get("/books/1").await?.text(), count.to_string());
    }
    assert_eq!(published(entry).await?, 0);
    Ok(())
}

#[tokio::test]
async fn many_writes_make_one_mark_which_spares_what_was_fetched_since() -> Result<()> {
    let origin = shop().await?;
    let cluster = Cluster::before(&origin)
        .flag("--tti", NEVER)
        .set("invalidation.max_writes", 5)
        .start(3)
        .await?;
    let [primary, _, entry] = cluster.roles("/books/1").await?;
    primary.get("/books/1").await?;

    for _ in 0..5 {
        entry.request("PUT", "/books/1").await?;
    }
    everyone_reads(&cluster, "/books/1", "5").await?;
    assert_eq!(published(entry).await?, 1);

    // A stop ends the wait of this write, which the primary has read past already.
    entry.request("PUT", "/books/1").await?;
    // The mark's time is an estimate that errs late, so the fetch must be clearly after the write.
    tokio::time::sleep(std::time::Duration::from_millis(500)).await;
    assert_eq!(entry.get("/books/1").await?.text(), "6");
    entry.stop().await?;
    assert_eq!(primary.metric("shoal_invalidation_lag_seconds_count").await?, 2.0);
    assert!(primary.get("/books/1").await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn the_tti_ends_by_itself_and_a_rule_may_make_it_zero() -> Result<()> {
    let origin = shop().await?;
    let plan =
        Cluster::before(&origin).flag("--tti", "300ms").site("rules", "[{path='/books/2', tti=0}]");
    let cluster = plan.start(3).await?;
    for path in ["/books/1", "/books/2"] {
        everyone_reads(&cluster, path, "0").await?;
        cluster.roles(path).await?[2].request("DELETE", path).await?;
    }
    for node in cluster.roles("/books/2").await? {
        assert_eq!(node.get("/books/2").await?.text(), "1");
    }
    everyone_reads(&cluster, "/books/1", "1").await
}

#[tokio::test]
async fn a_mark_that_waits_for_its_tti_survives_a_crash() -> Result<()> {
    let origin = shop().await?;
    let cluster = Cluster::before(&origin).flag("--tti", NEVER).start(3).await?;
    let [primary, _, entry] = cluster.roles("/books/1").await?;
    primary.get("/books/1").await?;

    entry.request("PUT", "/books/1").await?;
    entry.kill();
    assert_eq!(primary.get("/books/1").await?.text(), "0");

    entry.start().await?;
    eventually("the primary hears", async || Ok(primary.get("/books/1").await?.text() == "1")).await
}

#[tokio::test]
async fn with_the_cookie_a_writer_reads_its_write_through_any_node() -> Result<()> {
    let origin = shop().await?;
    let plan = Cluster::before(&origin)
        .flag("--tti", NEVER)
        .set("invalidation.read_your_writes", "client");
    let cluster = plan.start(3).await?;
    everyone_reads(&cluster, "/books/1", "0").await?;

    let written = cluster.node(0).request("PUT", "/books/1").await?;
    let cookie = written.header("set-cookie").split(';').next().context("a cookie")?;
    let forged = format!("{}AAAA", &cookie[..cookie.len() - 4]);
    for node in cluster.nodes() {
        assert_eq!(node.get("/books/1").await?.text(), "0");
        assert_eq!(node.get("/books/1").header("cookie", &forged).await?.text(), "0");
    }
    for node in cluster.nodes() {
        let got = node.get("/books/1").header("cookie", format!("a=1; {cookie}")).await?;
        assert_eq!((got.text().as_str(), got.header("set-cookie")), ("1", ""));
    }
    assert!(origin.seen().iter().all(|seen| matches!(seen.header("cookie"), None | Some("a=1"))));
    Ok(())
}

#[tokio::test]
async fn a_write_invalidates_the_groups_and_the_location_that_its_response_names() -> Result<()> {
    let origin = shop().await?;
    let cluster = Cluster::before(&origin).flag("--tti", 0).start(3).await?;
    let [a, b] = cluster.first();
    a.get("/bestsellers").await?;

    for (body, count) in [("plain", "0"), ("tags", "2"), ("moves", "3")] {
        a.request("POST", "/orders").body(body).await?;
        assert_eq!(b.get("/bestsellers").await?.text(), count);
    }
    Ok(())
}

#[tokio::test]
async fn templates_say_which_reads_a_write_spoils() -> Result<()> {
    let origin = shop().await?;
    let example = include_str!("../../../examples/shop/shoal.toml");
    let cluster =
        Cluster::configured(example).set("sites.shop.origins", &origin.url).start(3).await?;
    for path in ["/books/1", "/books/2", "/bestsellers"] {
        everyone_reads(&cluster, path, "0").await?;
    }

    cluster.node(0).request("POST", "/books/1/price").await?;

    assert_eq!(cluster.node(0).get("/books/1").await?.text(), "1");
    everyone_reads(&cluster, "/bestsellers", "1").await?;
    everyone_reads(&cluster, "/books/2", "0").await?;
    assert_eq!(origin.fetches_of("/books/2"), 1);
    Ok(())
}

#[tokio::test]
async fn queries_are_cached_by_their_body_and_type_and_count_as_reads() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::text(format!("{} {}", seen.number, seen.body.len())).max_age(60)
    })
    .await?;
    let rule = "[{path='/graphql', cache_queries=true, max_query_size=100}]";
    let cluster = Cluster::before(&origin).flag("--tti", 0).site("rules", rule).start(3).await?;
    let large = "x".repeat(101);

    let queries = [
        ("POST", "json", "{a}", "1 3"),
        ("POST", "json", "{bb}", "2 4"),
        ("POST", "text", "{a}", "3 3"),
        ("QUERY", "json", "{a}", "4 3"),
        ("POST", "json", &large, "5 101"),
        ("POST", "json", &large, "6 101"),
        ("QUERY", "json", "{a}", "4 3"),
        ("POST", "json", "{a}", "1 3"),
    ];
    let ask = |n, method, kind, body: &str| {
        cluster
            .node(n)
            .request(method, "/graphql")
            .header("content-type", kind)
            .body(body.to_owned())
    };
    for (n, (method, kind, body, answer)) in queries.into_iter().enumerate() {
        assert_eq!(ask(n, method, kind, body).await?.text(), answer);
    }
    cluster.node(0).purge(&["/graphql"]).await?;
    assert_eq!(ask(1, "POST", "json", "{a}").await?.text(), "7 3");
    Ok(())
}
