//! What an operator can see: objects, traffic, logs and health.

use std::fs;

use rustix::process::Signal;
use serde_json::{Value, json};
use shoal_api::{Activity, ObjectPage, Shortage, Status};
use shoal_testnet::*;
use tokio::net::TcpStream;

use crate::{MIB, plain_origin};

#[tokio::test]
async fn a_list_is_prefetched_onto_its_owners_and_listed_page_by_page() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/gone" => Reply::text("").status(404),
        "/me" => Reply::text("").cache_control("private"),
        path => Reply::text("12345").max_age(600).header("cache-tag", &path[1..2]),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let node = cluster.node(0);
    let list = cluster.dir().join("list").display().to_string();
    let paths: Vec<_> = (0..30).flat_map(|n| [format!("/a/{n}"), format!("/b/{n}")]).collect();
    fs::write(&list, format!("\u{feff}# all\r\n\r\n{}\r\n", paths.join("\r\n")))?;

    let summary: Value = node.ctl(&["prefetch", &list]).await?;
    assert_eq!(summary, json!({"fetched": 60, "cached": 0, "bytes": 300, "failed": []}));
    let place = cluster.locate("/a/7").await?;
    assert_eq!(place.holders, [place.primary]);

    let failures =
        node.shoalctl(&["prefetch", &node.url("/gone"), &node.url("/me")])?.output().await?;
    let said = String::from_utf8(failures.stdout)?;
    assert!(said.contains("answered 404") && said.contains("cannot be stored: private"), "{said}");
    assert_eq!(failures.status.code(), Some(1));

    node.purge(&["/a/0"]).await?;
    let mut page = node.ctl::<ObjectPage>(&["ls", "/a/", "--limit", "7"]).await?;
    let mut listed = Vec::new();
    while let Some(next) = &page.next {
        assert_eq!(page.objects.len(), 7);
        listed.extend(page.objects.iter().map(|object| object.path.clone()));
        page = node.ctl(&["ls", "/a/", "--limit", "7", "--after", next]).await?;
    }
    listed.extend(page.objects.into_iter().map(|object| object.path));
    listed.sort_by_key(|path| path[3..].parse::<u32>().ok());
    assert_eq!(listed, (1..30).map(|n| format!("/a/{n}")).collect::<Vec<_>>());
    assert_eq!(node.ctl::<ObjectPage>(&["ls", "--tag", "b", "--all"]).await?.objects.len(), 30);
    Ok(())
}

#[tokio::test]
async fn verify_finds_a_flipped_byte_in_a_body_that_was_trusted() -> Result<()> {
    const FILE: Payload = Payload::new(1, 3 * MIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    node.ctl::<Value>(&["prefetch", &node.url("/file")]).await?;
    let report = |bytes, dropped| json!([{"name": "node1", "objects": 1, "bytes": bytes, "dropped": dropped}]);
    assert_eq!(node.ctl::<Value>(&["verify"]).await?, report(FILE.length, 0));

    flip_byte(&files_in(&node.data_dir.join("bodies"))[0], 2 * MIB)?;

    assert_eq!(node.ctl::<Value>(&["verify"]).await?, report(0, 1));
    assert!(!node.get("/file").expect(FILE).await?.is_hit());
    Ok(())
}

#[tokio::test]
async fn top_shows_rates_the_hottest_objects_and_recent_purges() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let node = cluster.node(0);
    node.purge(&["--tag", "red\x1b[31m"]).await?;
    for n in 0..60 {
        cluster.node(n).get(if n % 10 == 0 { "/lukewarm" } else { "/hot" }).await?;
    }

    let has_counted = async || {
        let activity: Activity = cluster.node(1).api("/v1/activity").await?;
        let requests: f64 = activity.history.iter().map(|rates| rates.requests).sum();
        Ok(requests > 40.0
            && activity.hottest.iter().map(|object| &object.path).eq(["/hot", "/lukewarm"]))
    };
    eventually("it is all counted", has_counted).await?;
    let screen = String::from_utf8(cluster.node(2).shoalctl(&["top"])?.output().await?.stdout)?;
    assert!(
        screen.contains("/hot") && screen.contains("red\\u{1b}[31m") && screen.contains("node3"),
        "{screen}"
    );
    Ok(())
}

#[tokio::test]
async fn the_access_log_keeps_text_as_text_and_follows_a_rotation() -> Result<()> {
    let origin = plain_origin().await?;
    let config = |format| {
        format!(
            "origin = '{}'\nlog = {{ access_file = 'access', access_format = '{format}' }}",
            origin.url
        )
    };
    let cluster =
        Cluster::configured(config("combined")).set("log.format", "json").start(1).await?;
    let node = cluster.node(0);
    let path = cluster.dir().join("access");
    let logged = async || {
        node.get("/a?b").header("user-agent", "x\" \"é").await?;
        eventually("a line is written", async || Ok(fs::read_to_string(&path)?.ends_with('\n')))
            .await?;
        Ok::<_, anyhow::Error>(fs::read_to_string(&path)?)
    };

    let line = logged().await?;
    assert!(line.starts_with("127.0.0.1 - - ["), "{line}");
    assert!(
        line.ends_with(" +0000] \"GET /a?b HTTP/1.1\" 200 4 \"-\" \"x\\x22 \\x22\\xC3\\xA9\"\n"),
        "{line}"
    );

    fs::rename(&path, path.with_extension("1"))?;
    cluster.write_config(&config("json"))?;
    node.signal(Signal::HUP)?;
    eventually("it has reloaded", async || Ok(node.log().contains("reloaded"))).await?;
    let line: Value = serde_json::from_str(&logged().await?)?;
    assert_eq!((&line["tier"], &line["user_agent"]), (&json!("memory"), &json!("x\" \"é")));
    assert!(node.log().lines().all(|line| serde_json::from_str::<Value>(line).is_ok()));
    Ok(())
}

#[tokio::test]
async fn an_access_log_that_takes_nothing_holds_up_no_request() -> Result<()> {
    let origin = plain_origin().await?;
    let dir = tempfile::tempdir()?;
    let pipe = dir.path().join("unread");
    rustix::fs::mkfifoat(rustix::fs::CWD, &pipe, rustix::fs::Mode::RWXU)?;
    let cluster = Cluster::before(&origin).set("log.access_file", pipe.display()).start(1).await?;
    let node = cluster.node(0);

    let requests = "GET /a HTTP/1.1\r\nHost: x\r\n\r\n".repeat(999) + "GET /a HTTP/1.0\r\n\r\n";
    for _ in 0..17 {
        assert_eq!(raw(node.at.http, &requests).await?.matches(" 200 OK").count(), 1000);
    }
    assert!(node.metric("shoal_access_log_dropped_total").await? > 0.0);
    assert!(node.stop().await?.success());
    Ok(())
}

#[tokio::test]
async fn a_node_says_what_it_has_run_out_of_and_when_it_has_recovered() -> Result<()> {
    let origin = plain_origin().await?;
    let few_connections = Cluster::before(&origin).set("limits.connections", 150);
    let few_files = Cluster::before(&origin).through(&["prlimit", "--nofile=256"]);

    let story = async |plan: Plan, shortage| {
        let cluster = plan.start(1).await?;
        let node = cluster.node(0);
        let cause = async || {
            let status: Status = node.api("/v1/status").await?;
            Ok::<_, anyhow::Error>(
                status.nodes[0].report.as_ref().and_then(|report| report.health.cause),
            )
        };
        let crowd =
            futures_util::future::try_join_all((0..300).map(|_| TcpStream::connect(node.at.http)))
                .await?;
        eventually("it is saturated", async || Ok(cause().await? == Some(shortage))).await?;
        assert!(raw(node.at.http, "GET / HTTP/1.0\r\n\r\n").await?.starts_with("HTTP/1.1 503"));

        drop(crowd);
        eventually("it is running", async || Ok(cause().await?.is_none())).await?;
        node.get("/a").await.map(|got| assert_eq!(got.text(), "/a"))
    };
    tokio::try_join!(
        story(few_connections, Shortage::ConnectionLimit),
        story(few_files, Shortage::FileDescriptors)
    )
    .map(drop)
}
