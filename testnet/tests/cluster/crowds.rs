//! Redirects, bursts, pins and the early warning.

use std::time::Duration;

use futures_util::future::try_join_all;
use shoal_api::{Activity, CrowdEvent, CrowdState, Pin, PurgeOutcome};
use shoal_testnet::*;
use tokio::process::Command;

use crate::{KIB, MIB};

const FILE: Payload = Payload::new(1, 3 * MIB);

async fn files() -> Result<Origin> {
    Origin::start(async |seen| {
        if seen.path.contains("small") {
            Reply::text("small").max_age(600)
        } else {
            Reply::file(&seen, FILE).max_age(600)
        }
    })
    .await
}

/// A client of its own, which follows one redirect. Returns the URL that gave it the file.
async fn download(node: &Node, path: &str, client: usize) -> Result<String> {
    let get = |url: &str| Call::new("GET", url).header("user-agent", client);
    let mut url = node.url(path);
    let mut transfer = get(&node.url(path)).begin().await?;
    if transfer.head.status == 307 {
        url = transfer.head.header("location").to_owned();
        transfer = get(&url).begin().await?;
    }
    transfer.expect_rest(FILE).await.map(|_| url)
}

#[tokio::test]
async fn curl_and_wget_are_redirected_once_to_the_owner_also_if_the_host_chooses_the_site()
-> Result<()> {
    let origin = files().await?;
    let plan = Cluster::before(&origin).set("offload.redirect_above", "1MiB");
    let cluster = plan.site("hosts", "files.example").start(3).await?;
    let [primary, _, entry] = cluster.roles("/big?v=1").await?;
    let get = |url: &str| Call::new("GET", url).header("host", "files.example");

    let sent = get(&entry.url("/big?v=1")).await?;
    assert_eq!((sent.status, sent.header("cache-control")), (307, "no-store"));
    assert!(sent.header("location").starts_with(&primary.url("/big?v=1&shoal-via=")));
    Call::new("GET", sent.header("location")).expect(FILE).await?;
    for tool in [
        &["curl", "-sSL", "--max-redirs", "1", "-H", "Host: files.example"][..],
        &["wget", "-qO-", "--max-redirect=1", "--header=Host: files.example"],
    ] {
        let output = Command::new(tool[0])
            .args(&tool[1..])
            .arg(entry.url("/big?v=1"))
            .env("no_proxy", "*")
            .env_remove("http_proxy")
            .output()
            .await?;
        assert!(output.stdout == FILE.bytes(0..FILE.length), "{}", tool[0]);
    }
    assert_eq!(
        (entry.metric("shoal_redirects").await?, entry.metric("shoal_peer_bytes").await?),
        (3.0, 0.0)
    );

    // As if the first node had had another view.
    let astray = sent.header("location").replace(&primary.url(""), &entry.url(""));
    Call::new("GET", &astray).expect(FILE).await?;
    let forged = Call::new("GET", &astray.replace("via=", "via=AAAA")).await?;
    assert_eq!(forged.status, 421, "the field names a host only with its MAC");
    assert_eq!((origin.fetches(), &*origin.last().path), (1, "/big?v=1"));
    Ok(())
}

#[tokio::test]
async fn those_who_cannot_follow_or_must_read_their_write_are_relayed() -> Result<()> {
    let origin = files().await?;
    let plan = Cluster::before(&origin)
        .set("offload.redirect_above", "1MiB")
        .set("offload.no_redirect_agents", "Old*");
    let cluster = plan.site("rules", "[{path='/exempt*', redirect=false}]").start(3).await?;
    let [.., entry] = cluster.roles("/big").await?;
    assert_eq!(entry.get("/big").await?.status, 307);

    for (name, value) in [("user-agent", "OldTool/1"), ("cookie", "a=b"), ("authorization", "x")] {
        entry.get("/big").header(name, value).expect(FILE).await?;
    }
    assert_eq!(entry.get("/big").range("0-99999").await?.status, 206);
    assert_eq!(entry.request("HEAD", "/big").await?.status, 200);
    cluster.roles("/exempt").await?[2].get("/exempt").expect(FILE).await?;
    entry.request("PUT", "/big").await?;
    entry.get("/big").expect(FILE).await.map(drop)
}

#[tokio::test]
async fn a_saturated_owner_gets_no_redirects_until_it_has_recovered() -> Result<()> {
    let origin = files().await?;
    let plan = Cluster::before(&origin).set("offload.redirect_above", "1MiB");
    let cluster = plan.set("limits.connections", 20).start(3).await?;
    let [primary, _, entry] = cluster.roles("/big").await?;
    let answers = async |status| Ok(entry.get("/big").await?.status == status);

    let idle =
        try_join_all((0..19).map(|_| tokio::net::TcpStream::connect(primary.at.http))).await?;
    eventually("it relays", async || answers(200).await).await?;
    drop(idle);
    eventually("it redirects", async || answers(307).await).await
}

#[tokio::test]
async fn a_crowd_is_spread_while_the_first_copy_is_arriving_and_narrows_afterwards() -> Result<()> {
    let story = async |redirects: bool| {
        let gate = Gate::default();
        let slow = async |seen: Seen, gate: Gate| {
            Reply::file(&seen, FILE).max_age(600).pause_at(MIB, &gate)
        };
        let origin = Origin::with(&gate, slow).await?;
        let plan = Cluster::before(&origin).set("offload.node_bandwidth", "4Mbit");
        let cluster = plan
            .set("offload.redirect_above", if redirects { "1MiB" } else { "1GiB" })
            .start(4)
            .await?;
        let [.., entry] = cluster.roles("/iso").await?;

        // With redirects, one way in is enough.
        let crowd =
            (0..48).map(|n| download(if redirects { entry } else { cluster.node(n) }, "/iso", n));
        let spreading = async {
            cluster.copies_reach("/iso", 4).await?;
            gate.open();
            Ok(())
        };
        let (sources, ()) = tokio::try_join!(try_join_all(crowd), spreading)?;
        for node in cluster.nodes() {
            assert!(
                sources.iter().filter(|url| url.starts_with(&node.url("/"))).count() >= 3,
                "{sources:?}"
            );
        }
        assert_eq!(origin.fetches(), 1);

        let status = async || {
            Ok::<_, anyhow::Error>(String::from_utf8(
                entry.shoalctl(&["status"])?.output().await?.stdout,
            )?)
        };
        eventually("it shows", async || Ok(status().await?.contains("bursting: /iso of default")))
            .await?;
        let is_over = async || {
            Ok(cluster.total("shoal_spread_objects").await?
                + cluster.total("shoal_bursting").await?
                == 0.0)
        };
        within(Duration::from_secs(90), "it is over", is_over).await
    };
    tokio::try_join!(story(true), story(false)).map(drop)
}

#[tokio::test]
async fn one_download_manager_spreads_nothing() -> Result<()> {
    let origin = files().await?;
    let cluster = Cluster::before(&origin).set("offload.node_bandwidth", "1Mbit").start(4).await?;
    cluster.node(0).get("/iso").expect(FILE).await?;
    let part =
        |n: u64| cluster.node(n as usize).get("/iso").range(format!("{}-", n % 8 * 300 * KIB));
    try_join_all((0..100).map(|n| part(n).into_future())).await?;

    eventually("it is counted", async || Ok(cluster.total("shoal_demand").await? > 0.0)).await?;
    cluster.copies_reach("/iso", 2).await?;
    assert_eq!(cluster.total("shoal_bursting").await?, 0.0);
    Ok(())
}

#[tokio::test]
async fn pins_spread_and_move_objects_reach_absent_nodes_and_outlast_restarts() -> Result<()> {
    let origin = files().await?;
    let cluster = Cluster::before(&origin).start(4).await?;
    let [primary, absent, other] = cluster.roles("/moved/small").await?;
    primary.get("/moved/small").await?;
    absent.stop().await?;
    let outcome: PurgeOutcome =
        primary.ctl(&["pin", "--prefix", "/moved/", "--nodes", &other.name]).await?;
    assert_eq!(outcome.pending, [&*absent.name]);
    primary.ctl::<PurgeOutcome>(&["pin", "/wide", "--copies", "4"]).await?;
    let unknown = primary.ctl::<()>(&["pin", "/a", "--nodes", "nobody"]).await;
    assert!(unknown.unwrap_err().to_string().contains("nobody"));

    absent.start().await?;
    let has = async |node: &Node, count| Ok(node.ctl::<Vec<Pin>>(&["pin"]).await?.len() == count);
    eventually("it has them", async || has(absent, 2).await).await?;
    cluster.nodes().iter().for_each(Node::kill);
    try_join_all(cluster.nodes().iter().map(Node::start)).await?;
    cluster.agree().await?;

    assert_eq!(cluster.locate("/moved/small").await?.primary, other.name);
    assert!(other.get("/moved/small").await?.is_hit());
    for _ in 0..2 {
        primary.get("/wide").expect(FILE).await?;
    }
    cluster.copies_reach("/wide", 4).await?;
    assert_eq!(origin.fetches(), 2);

    absent.ctl::<PurgeOutcome>(&["unpin", "--prefix", "/moved/"]).await?;
    assert!(has(other, 1).await? && cluster.locate("/moved/small").await?.primary == primary.name);
    Ok(())
}

#[tokio::test]
async fn a_changed_object_that_is_spread_comes_from_the_origin_once() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::file(&seen, Payload::new(seen.number, 2 * MIB)).max_age(600)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(4).await?;
    cluster.node(0).ctl::<PurgeOutcome>(&["pin", "/latest", "--copies", "4"]).await?;
    for version in 1..=2 {
        try_join_all(
            cluster
                .nodes()
                .iter()
                .map(|node| node.get("/latest").expect(Payload::new(version, 2 * MIB))),
        )
        .await?;
        assert_eq!(origin.fetches(), version);
        cluster.node(0).purge(&["/latest", "--soft"]).await?;
        // A fetch on the heels of a purge cannot be told from one before it.
        let is_past = async || {
            Ok(cluster.node(0).api::<Activity>("/v1/activity").await?.purges[0].age_seconds > 0)
        };
        eventually("the purge is a second old", is_past).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_crowd_calls_the_webhook_once_and_lengthens_the_tti_while_it_lasts() -> Result<()> {
    let origin = files().await?;
    let hook = Origin::start(async |_| Reply::text("")).await?;
    let plan =
        Cluster::before(&origin).set("offload.cluster_rate", 30).set("offload.calm_time", "1s");
    let plan = plan.set("offload.webhook", format!("{}/scale?key=1", hook.url));
    let cluster = plan.flag("--tti", 0).set("flash_tti", "1h").start(3).await?;
    let all_are = async |state: &str| {
        Ok(cluster.total(&format!("shoal_crowd{{state=\"{state}\"}}")).await? == 3.0)
    };
    let waiting_after_a_write = async || {
        cluster.node(0).request("PUT", "/small-page").await?;
        cluster.node(0).metric("shoal_marks_waiting").await
    };
    assert_eq!(waiting_after_a_write().await?, 0.0);

    let crowd = async || {
        try_join_all((0..30).map(|n| cluster.node(n).get("/small").into_future())).await?;
        all_are("detected").await
    };
    eventually("all detect it", crowd).await?;
    assert_eq!(waiting_after_a_write().await?, 1.0);
    let status = cluster.node(1).shoalctl(&["status"])?.output().await?.stdout;
    assert!(String::from_utf8(status)?.contains("flash crowd: detected"));

    eventually("it ends", async || Ok(all_are("normal").await? && hook.fetches() >= 2)).await?;
    let events = hook.seen().into_iter().map(|seen| serde_json::from_slice(&seen.body));
    let states: Vec<_> =
        events.map(|event| event.map(|event: CrowdEvent| event.state)).collect::<Result<_, _>>()?;
    assert_eq!(states, [CrowdState::Detected, CrowdState::Normal]);
    Ok(())
}

#[tokio::test]
async fn the_proxy_script_lists_the_live_nodes_for_the_sites_hosts() -> Result<()> {
    let origin = files().await?;
    let cluster = Cluster::before(&origin).site("hosts", "*.example.org").start(3).await?;
    let listed = async || {
        let script = cluster.node(0).get("/proxy.pac").await?.text();
        assert!(script.contains(r#"["*.example.org","127.0.0.1:"#), "{script}");
        let proxies = script.split("PROXY ").skip(1).filter_map(|rest| rest.split(';').next());
        Ok::<Vec<_>, anyhow::Error>(proxies.map(String::from).collect())
    };
    let mut expected = listed().await?;
    assert_eq!(expected.len(), 3);

    cluster.node(1).stop().await?;
    expected.retain(|proxy| *proxy != cluster.node(1).at.http.to_string());
    eventually("the others keep their order", async || Ok(listed().await? == expected)).await
}
