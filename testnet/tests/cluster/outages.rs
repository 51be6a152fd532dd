//! An origin in trouble gets fewer requests, not more, and clients and the operator hear why.

use futures_util::future::try_join_all;
use shoal_api::{OriginState, Status};
use shoal_testnet::*;

use crate::{KIB, MIB, Switch, plain_origin};

const CLIENTS: usize = 40;
const MAY_STAND_IN: &str = "public, max-age=0, stale-if-error=3600";

/// Sends a request from each client, through all the nodes, and opens the gate when they wait.
async fn crowd(cluster: &Cluster, method: &str, origin: &Origin, gate: &Gate) -> Result<Vec<Got>> {
    let requests = (0..CLIENTS).map(|n| cluster.node(n).request(method, "/file").into_future());
    let opening = async {
        let have_connected =
            async || Ok(cluster.total("shoal_connections ").await? >= CLIENTS as f64);
        eventually("all have connected", have_connected).await?;
        eventually("the origin is asked", async || Ok(origin.fetches() > 0)).await?;
        // Nothing shows that a request waits, but these go the same ways as they, and after them.
        for node in cluster.nodes().iter().cycle().take(15) {
            node.get("/file").header("cache-control", "only-if-cached").await?;
        }
        gate.open();
        Ok(())
    };
    Ok(tokio::try_join!(try_join_all(requests), opening)?.0)
}

fn is_stale(got: &Got) -> bool {
    got.status == 200 && got.header("cache-status").contains("detail=stale-if-")
}

async fn state_of_origins(node: &Node) -> Result<Vec<OriginState>> {
    let status: Status = node.api("/v1/status").await?;
    let reports = status.nodes.into_iter().flat_map(|node| node.report);
    Ok(reports.flat_map(|report| report.origins).map(|origin| origin.state).collect())
}

#[tokio::test]
async fn one_503_costs_forty_waiting_clients_one_more_fetch() -> Result<()> {
    const FILE: Payload = Payload::new(1, 8 * MIB);
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        gate.pass().await;
        let is_first = seen.number == 1;
        if is_first {
            Reply::text("busy").status(503)
        } else {
            Reply::file(&seen, FILE).max_age(60)
        }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for got in crowd(&cluster, "GET", &origin, &gate).await? {
        assert!(
            got.body.len() as u64 == FILE.length && FILE.has_at(0, &got.body),
            "{}",
            got.status
        );
    }
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_second_failure_is_shared_but_not_a_page_that_may_be_personal() -> Result<()> {
    for (method, field, pages) in
        [("GET", "x-note", CLIENTS), ("GET", "set-cookie", 1), ("HEAD", "set-cookie", 1)]
    {
        let gate = Gate::default();
        let origin = Origin::with(&gate, move |_, gate| async move {
            gate.pass().await;
            Reply::text("back soon").status(503).header(field, "a=1")
        })
        .await?;
        let cluster = Cluster::before(&origin).start(3).await?;

        let replies = crowd(&cluster, method, &origin, &gate).await?;
        assert!(replies.iter().all(|got| got.status == 503));
        assert_eq!(replies.iter().filter(|got| got.header(field) == "a=1").count(), pages);
        assert_eq!(origin.fetches(), 2, "{method} {field}");
    }
    Ok(())
}

#[tokio::test]
async fn retry_after_is_shared_and_honoured_even_across_a_reload() -> Result<()> {
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |_, gate| {
        gate.pass().await;
        Reply::text("slow down").status(429).header("retry-after", 300)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, other] = cluster.roles("/file").await?;

    let mut replies = crowd(&cluster, "GET", &origin, &gate).await?;
    primary.ctl::<serde_json::Value>(&["reload"]).await?;
    replies.push(other.get("/file").await?);
    replies.push(other.get(&cluster.path_on(primary, "/another").await?).await?);

    for got in replies {
        assert_eq!(got.status, 429);
        assert!((200..=300).contains(&got.header("retry-after").parse::<u32>()?), "{got:?}");
    }
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn clients_without_cookies_share_a_429_after_one_that_was_personal() -> Result<()> {
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |_, gate| {
        gate.pass().await;
        Reply::text("slow down").status(429)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    let first = cluster.node(0).get("/file").header("cookie", "a=b").into_future();
    let others = async {
        eventually("the first one leads", async || Ok(origin.fetches() == 1)).await?;
        crowd(&cluster, "GET", &origin, &gate).await
    };
    let (_, replies) = tokio::try_join!(first, others)?;
    assert!(replies.iter().all(|got| got.status == 429));
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn an_entry_that_stands_in_gets_its_second_copy() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.number {
        1 => Reply::text("index").header("cache-control", MAY_STAND_IN),
        _ => Reply::text("busy").status(503),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, other] = cluster.roles("/file").await?;
    other.get("/file").await?;
    assert!(is_stale(&other.get("/file").await?));

    cluster.copies_reach("/file", 2).await?;
    primary.kill();
    assert!(is_stale(&other.get("/file").await?));
    Ok(())
}

#[tokio::test]
async fn a_primary_that_stops_delivers_the_fill_that_its_peers_wait_for() -> Result<()> {
    const FILE: Payload = Payload::new(1, 3 * MIB);
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        gate.pass().await;
        Reply::file(&seen, FILE).max_age(60)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, other] = cluster.roles("/file").await?;

    let opening = async {
        eventually("it is stopping", async || Ok(primary.log().contains("stopping"))).await?;
        gate.open();
        Ok(())
    };
    let stopping = async {
        eventually("the origin is asked", async || Ok(origin.fetches() == 1)).await?;
        tokio::try_join!(primary.stop(), opening)
    };
    tokio::try_join!(other.get("/file").expect(FILE), stopping)?;
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn neither_one_clients_quota_nor_a_refused_write_shuts_others_out() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.header("authorization") {
        None | Some("Bearer modest") if seen.method == "GET" && seen.path != "/limited" => {
            Reply::text("fine")
        }
        _ if seen.method == "POST" => {
            Reply::text("read-only").status(503).header("retry-after", 300)
        }
        _ => Reply::text("").status(429).header("retry-after", 300),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    for n in 0..10 {
        node.get(&format!("/{n}")).header("authorization", "Bearer greedy").await?;
        node.request("POST", "/login").await?;
    }
    assert_eq!(node.get("/0").await?.text(), "fine");
    assert_eq!(origin.fetches(), 21);

    // Nor does the quota of anonymous clients apply to one that logs in.
    assert_eq!(node.get("/limited").await?.status, 429);
    assert_eq!(node.get("/0").await?.status, 429);
    assert_eq!(node.get("/0").header("authorization", "Bearer modest").await?.text(), "fine");
    Ok(())
}

#[tokio::test]
async fn the_breaker_opens_lets_stale_copies_stand_in_and_closes() -> Result<()> {
    let is_down = Switch::default();
    let origin = Origin::with(&is_down, async |seen, is_down| match is_down.get() {
        0 => Reply::text(seen.path).cache_control(MAY_STAND_IN),
        _ => Reply::text("").status(503),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    let paths: Vec<_> = (0..20).map(|n| format!("/{n}")).collect();
    try_join_all(paths.iter().map(|path| node.get(path).into_future())).await?;

    is_down.set(1);
    let began = std::time::Instant::now();
    for path in paths.iter().cycle().take(200) {
        let got = node.get(path).await?;
        assert!(is_stale(&got) && got.text() == *path, "{got:?}");
    }
    assert!(origin.fetches() - 20 <= 20 + began.elapsed().as_secs(), "{}", origin.fetches());
    assert_eq!(state_of_origins(node).await?, [OriginState::Open]);
    assert_eq!(node.get("/never-stored").await?.status, 503);

    is_down.set(0);
    eventually("it is fresh again", async || Ok(!is_stale(&node.get("/0").await?))).await?;
    assert_eq!(state_of_origins(node).await?, [OriginState::Healthy]);
    assert!(node.log().contains("an origin answers again"));
    Ok(())
}

#[tokio::test]
async fn urls_that_always_fail_do_not_shut_off_the_rest() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::text("page").status(if seen.path.starts_with("/broken") { 500 } else { 200 })
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    for broken in [1, 5] {
        for n in 0..100 {
            let path = format!("/broken/{}?{n}", n % broken);
            assert_eq!(node.get(&path).await?.status, 500);
        }
        assert_eq!(node.get("/sound").await?.status, 200);
    }
    assert!(origin.fetches() < 100, "{}", origin.fetches());
    Ok(())
}

#[tokio::test]
async fn a_stale_copy_stands_in_for_a_hung_origin_and_the_refresh_goes_on() -> Result<()> {
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        if seen.number == 1 {
            return Reply::text("old").cache_control(MAY_STAND_IN);
        }
        gate.pass().await;
        Reply::text("new").max_age(600)
    })
    .await?;
    let plan = Cluster::before(&origin).site("rules", "[{stale_after='200ms'}]");
    let cluster = plan.start(3).await?;
    cluster.node(0).get("/index").await?;

    for node in cluster.nodes().iter().cycle().take(9) {
        let got = node.get("/index").await?;
        assert!(is_stale(&got) && got.text() == "old", "{got:?}");
    }
    gate.open();
    let is_stored = async || {
        let got = cluster.node(0).get("/index").header("cache-control", "only-if-cached").await?;
        Ok(got.text() == "new")
    };
    eventually("the refresh is stored", is_stored).await?;
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_stale_copy_stands_in_for_an_origin_that_stalls_or_breaks_off_after_its_head()
-> Result<()> {
    let origin = Origin::start(async |seen| {
        let new = Reply::text("a new page").header("etag", "\"2\"").max_age(600);
        match (seen.header("if-none-match"), seen.path.as_str()) {
            (None, _) => Reply::text("old").header("etag", "\"1\"").cache_control(MAY_STAND_IN),
            (_, "/cut") => new.cut_at(3),
            _ => new.pause_at(3, &Gate::default()),
        }
    })
    .await?;
    let plan = Cluster::before(&origin).site("rules", "[{stale_after='500ms'}]");
    let cluster = plan.start(1).await?;
    for (path, fetches) in [("/cut", 3), ("/stalled", 5)] {
        cluster.node(0).get(path).await?;
        assert_eq!(cluster.node(0).get(path).await?.text(), "old", "{path}");
        eventually("the origin is asked", async || Ok(origin.fetches() == fetches)).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_peers_stale_copy_stands_in_too_and_a_hung_refresh_holds_up_no_stop() -> Result<()> {
    let origin = Origin::start(async |seen| {
        if seen.number > 1 {
            Gate::default().pass().await;
        }
        Reply::text("old").cache_control(MAY_STAND_IN)
    })
    .await?;
    let plan = Cluster::before(&origin).site("rules", "[{stale_after='1s'}]");
    let mut cluster = plan.set("http.shutdown_timeout", "10m").start(2).await?;
    cluster.grow(1).await?;
    let newcomer = cluster.node(2);
    let path = cluster.path_on(newcomer, "/index").await?;
    newcomer.stop().await?;
    cluster.node(0).get(&path).await?;
    newcomer.start().await?;
    cluster.agree().await?;

    assert!(is_stale(&newcomer.get(&path).await?));
    assert!(newcomer.stop().await?.success());
    Ok(())
}

#[tokio::test]
async fn one_refresh_that_hangs_does_not_keep_an_index_stale() -> Result<()> {
    let origin = Origin::start(async |seen| {
        if seen.number == 2 {
            Gate::default().pass().await;
        }
        Reply::text(if seen.number == 1 { "old" } else { "new" }).cache_control(MAY_STAND_IN)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    cluster.node(0).get("/index").await?;
    eventually("it is refreshed", async || Ok(cluster.node(0).get("/index").await?.text() == "new"))
        .await
}

#[tokio::test]
async fn an_index_that_is_always_revalidated_gets_a_copy_that_can_stand_in() -> Result<()> {
    const INDEX: Payload = Payload::new(1, 2 * KIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, INDEX)).await?;
    let cluster = Cluster::before(&origin).flag("--preset", "apt").start(3).await?;
    let [primary, _, entry] = cluster.roles("/dists/stable/InRelease").await?;
    for _ in 0..20 {
        entry.get("/dists/stable/InRelease").expect(INDEX).await?;
    }
    cluster.copies_reach("/dists/stable/InRelease", 2).await?;
    assert!(cluster.total("shoal_offers_total").await? <= 2.0);

    origin.stop();
    primary.kill();
    assert!(is_stale(&entry.get("/dists/stable/InRelease").expect(INDEX).await?));
    Ok(())
}

#[tokio::test]
async fn what_must_be_revalidated_waits_for_a_slow_origin() -> Result<()> {
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        if seen.number > 2 {
            gate.pass().await;
        }
        let terms = if seen.path == "/strict" { "no-cache" } else { MAY_STAND_IN };
        Reply::text(seen.number).header("etag", format!("\"{}\"", seen.number)).cache_control(terms)
    })
    .await?;
    let plan = Cluster::before(&origin).site("rules", "[{stale_after='100ms'}]");
    let cluster = plan.start(1).await?;
    let node = cluster.node(0);
    node.get("/strict").await?;
    node.get("/lenient").await?;

    let strict = tokio::spawn(node.get("/strict").into_future());
    eventually("the origin has it", async || Ok(origin.fetches() == 3)).await?;
    assert!(is_stale(&node.get("/lenient").await?));
    gate.open();
    assert_eq!(strict.await??.text(), "3");
    Ok(())
}

#[tokio::test]
async fn a_stored_tag_stands_in_for_a_failing_token_service_but_not_for_a_refusal() -> Result<()> {
    let status = Switch::default();
    status.set(200);
    let tokens = Origin::with(&status, async |_, status| {
        Reply::text(r#"{"token": "t", "expires_in": 0}"#).status(status.get() as u16)
    })
    .await?;
    let registry = Origin::with(&tokens.url, async |seen, realm| {
        if seen.header("authorization") == Some("Bearer t") {
            return Reply::text("manifest").header("etag", "\"1\"");
        }
        Reply::text("").status(401).header("www-authenticate", format!("Bearer realm=\"{realm}/\""))
    })
    .await?;
    let cluster = Cluster::before(&registry).flag("--preset", "oci").start(1).await?;
    let node = cluster.node(0);
    assert_eq!(node.get("/v2/app/manifests/latest").await?.text(), "manifest");

    status.set(503);
    assert!(is_stale(&node.get("/v2/app/manifests/latest").await?));
    let other = node.get("/v2/app/manifests/other").await?;
    assert!(other.status == 502 && other.text().contains("token service"), "{other:?}");

    status.set(401);
    assert_eq!(node.get("/v2/app/manifests/latest").await?.status, 401);
    Ok(())
}

#[tokio::test]
async fn a_dead_origin_shows_although_the_next_one_hides_it_from_clients() -> Result<()> {
    let dead = format!("http://{}", Addresses::random().http);
    let origin = plain_origin().await?;
    let config = format!("[sites.shop]\norigins = ['{dead}', '{}']", origin.url);
    let cluster = Cluster::configured(config).start(1).await?;
    let node = cluster.node(0);
    assert_eq!(node.get("/a").await?.status, 200);

    let names_it = |line: &str| ["shop", &dead, "refused"].iter().all(|word| line.contains(word));
    assert_eq!(node.log().lines().filter(|line| names_it(line)).count(), 1);
    let status = String::from_utf8(node.shoalctl(&["status"])?.output().await?.stdout)?;
    assert_eq!(status.lines().filter(|line| names_it(line)).count(), 2, "{status}");
    let labels = format!("{{site=\"shop\",origin=\"{dead}\"");
    for series in [
        format!("shoal_site_origin_failures_total{labels},cause=\"connect\"}}"),
        format!("shoal_site_origin_state{labels},state=\"failing\"}}"),
        format!("shoal_site_origin_requests_total{labels}}}"),
    ] {
        assert_eq!(node.metric(&series).await?, 1.0, "{series}");
    }
    assert_eq!(state_of_origins(node).await?, [OriginState::Failing, OriginState::Healthy]);
    Ok(())
}

#[tokio::test]
async fn ranges_that_cannot_be_stored_are_not_fetched_in_whole_chunks() -> Result<()> {
    const FILE: Payload = Payload::new(2, 4 * MIB);
    let origin = Origin::start(async |seen| {
        let mut reply = Reply::file(&seen, FILE);
        if seen.path == "/private" {
            return reply.cache_control("private");
        }
        reply.0.headers_mut().remove("etag");
        reply.max_age(600)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    for path in ["/no-validator", "/private"] {
        let before = origin.bytes();
        for n in 0..40 {
            let start = n * 100 * KIB;
            let range = format!("{start}-{}", start + 4 * KIB - 1);
            let got = cluster.node(n as usize).get(path).range(range).await?;
            assert_eq!(got.body, FILE.bytes(start..start + 4 * KIB));
        }
        assert!(origin.bytes() - before <= FILE.length, "{path}: {}", origin.bytes() - before);
    }
    Ok(())
}
