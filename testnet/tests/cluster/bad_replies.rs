//! Replies from an origin that must not become the URL's answer, and entries that must not stay it.

use shoal_testnet::*;
use tokio::{
    io::{AsyncBufReadExt, AsyncWriteExt, BufReader},
    net::TcpListener,
};

use crate::{MIB, Switch};

const FILE: Payload = Payload::new(1, 3 * MIB + 5);
const NOTICE: &str = "<!DOCTYPE html><title>Down for maintenance</title>";

#[tokio::test]
async fn the_answer_to_a_range_never_becomes_the_whole_file() -> Result<()> {
    let origin = Origin::start(async |seen| {
        let mut reply = Reply::file(&seen, FILE).max_age(600);
        if seen.header("range").is_none() {
            return reply;
        }
        let headers = reply.0.headers_mut();
        match seen.path.as_str() {
            "/unlabelled" => drop(headers.remove("content-range")),
            "/no-length" => {
                drop(headers.insert("content-range", "bytes 1048576-2097151/*".parse().unwrap()))
            }
            "/chunked" => ["content-range", "content-length", "accept-ranges"]
                .iter()
                .for_each(|name| drop(headers.remove(*name))),
            "/refused" => return Reply::text("no ranges").status(400).max_age(600),
            _ => {}
        }
        reply.status(200)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for path in ["/labelled", "/unlabelled", "/chunked", "/no-length", "/refused"] {
        let got = cluster.node(0).get(path).range("1048576-2097151").await?;
        if path != "/refused" {
            assert!(
                got.status == 206 && got.body == FILE.bytes(MIB..2 * MIB),
                "{path} {}",
                got.status
            );
        }
        for node in cluster.nodes() {
            node.get(path).expect(FILE).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn an_origin_whose_ranges_are_useless_costs_one_whole_fetch() -> Result<()> {
    let origin = Origin::start(async |mut seen| {
        let range = seen.headers.remove("range").filter(|_| seen.path == "/shifted");
        let bounds = range.as_ref().and_then(|range| range.to_str().ok()?[6..].split_once('-'));
        if let Some((start, last)) = bounds {
            let [start, last] =
                [start, last].map(|at| at.parse().unwrap_or(FILE.length).saturating_sub(10));
            seen.headers.insert("range", format!("bytes={start}-{last}").parse().unwrap());
        }
        Reply::file(&seen, FILE).max_age(600)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    assert_eq!(
        cluster.node(0).get("/ignored").range("-5").await?.body,
        FILE.bytes(3 * MIB..FILE.length)
    );
    assert_eq!(origin.fetches(), 1);

    assert_eq!(cluster.node(0).get("/shifted").range("0-9").await?.body, FILE.bytes(0..10));
    for node in cluster.nodes() {
        node.get("/shifted").expect(FILE).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_body_of_unknown_length_is_resumed_neither_spliced_nor_cut_short() -> Result<()> {
    let answer = async |mut seen: Seen| {
        let Some(range) = seen.header("range") else {
            let whole = Reply::chunked(FILE).header("etag", FILE.etag()).max_age(600);
            return if seen.number == 1 { whole.cut_at(MIB) } else { whole };
        };
        let start: u64 = range.trim_matches(|c: char| !c.is_ascii_digit()).parse().unwrap();
        if seen.path == "/capped" {
            let capped = format!("bytes={start}-{}", start + 700_000);
            seen.headers.insert("range", capped.parse().unwrap());
            return Reply::file(&seen, FILE);
        }
        Reply::bytes(FILE.bytes(start..FILE.length)).header("etag", FILE.etag())
    };
    for path in ["/capped", "/unlabelled"] {
        let origin = Origin::start(answer).await?;
        let cluster = Cluster::before(&origin).start(1).await?;
        cluster.node(0).get(path).expect(FILE).await?;
        assert!(cluster.node(0).get(path).expect(FILE).await?.is_hit());
    }
    Ok(())
}

#[tokio::test]
async fn a_slice_that_nobody_asked_for_is_refused() -> Result<()> {
    let slice = async |_| Reply::text("abc").max_age(600).header("content-range", "bytes 0-2/9");
    let origin = Origin::start(slice).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    assert_eq!(cluster.node(0).get("/file").await?.status, 502);
    Ok(())
}

#[tokio::test]
async fn a_presets_index_stands_in_for_any_error_and_no_error_is_kept() -> Result<()> {
    let status = Switch::default();
    let origin = Origin::with(&status, async |_, status| match status.get() {
        0 => Reply::text("index").header("etag", "\"1\""),
        503 => Reply::text("error").status(503).max_age(0),
        status => Reply::text("error").status(status as u16).max_age(21_600),
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--preset", "pypi").start(3).await?;
    cluster.node(0).get("/simple/stored/").await?;

    for error in [502, 503, 403, 500, 521, 429] {
        status.set(error);
        for node in cluster.nodes() {
            // A refusal is an answer, for which nothing stands in.
            let expected = if error == 403 { "error" } else { "index" };
            assert_eq!(node.get("/simple/stored/").await?.text(), expected, "{error}");
            assert_eq!(node.get(&format!("/simple/{error}/")).await?.status, error as u16);
        }
        status.set(0);
        // Not at once, if the errors have opened a breaker.
        for path in [format!("/simple/{error}/"), "/simple/stored/".into()] {
            let is_fresh = async || {
                let got = cluster.node(1).get(&path).await?;
                Ok(got.text() == "index" && !got.header("cache-status").contains("stale-if"))
            };
            eventually("the origin's index is served", is_fresh).await?;
        }
    }
    Ok(())
}

#[tokio::test]
async fn a_cacheable_error_replaces_no_entry_of_any_site() -> Result<()> {
    let is_down = Switch::default();
    let origin = Origin::with(&is_down, async |_, is_down| match is_down.get() {
        0 => Reply::text("page").max_age(600).header("vary", "accept"),
        _ => Reply::text("error").status(502).max_age(21_600),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, _] = cluster.roles("/page").await?;
    primary.get("/page").await?;
    primary.get("/page").await?;
    cluster.copies_reach("/page", 2).await?;

    is_down.set(1);
    assert_eq!(secondary.get("/page").header("cache-control", "no-cache").await?.status, 502);
    assert_eq!(primary.get("/page").header("accept", "another/variant").await?.status, 502);
    cluster.copies_reach("/page", 2).await?;
    for node in cluster.nodes() {
        assert_eq!(node.get("/page").await?.text(), "page");
    }
    Ok(())
}

#[tokio::test]
async fn a_notice_or_a_sign_in_page_is_not_kept_as_a_package() -> Result<()> {
    let is_well = Switch::default();
    let origin = Origin::with(&is_well, async |seen, is_well| match seen.path.as_str() {
        "/mislabelled.crate" => Reply::file(&seen, FILE).header("content-type", "text/html"),
        _ if is_well.get() == 1 => Reply::file(&seen, FILE),
        "/redirected.crate" => Reply::redirect(302, "/sign-in"),
        "/unlabelled.crate" => Reply::text(NOTICE),
        "/json.crate" => Reply::text("{}").header("content-type", "application/json"),
        "/empty.crate" => Reply::text(""),
        _ => Reply::text(NOTICE).header("content-type", "Text/HTML; charset=utf-8").max_age(600),
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--preset", "cargo").start(3).await?;
    let paths = ["notice", "redirected", "unlabelled", "json", "empty", "mislabelled"];
    let paths = paths.map(|name| format!("/{name}.crate"));
    for path in &paths {
        assert_eq!(cluster.node(0).get(path).await?.status, 200);
    }

    is_well.set(1);
    let before = origin.fetches();
    for path in &paths {
        for node in cluster.nodes() {
            node.get(path).expect(FILE).await?;
        }
    }
    assert_eq!(origin.fetches() - before, 5, "each once, and the mislabelled one was kept");
    Ok(())
}

#[tokio::test]
async fn stored_objects_follow_todays_rules() -> Result<()> {
    let origin =
        Origin::start(async |seen| Reply::text(seen.number).header("set-cookie", "a=1")).await?;
    let config = |rule: &str| format!("origin = '{}'\n[[sites.default.rules]]\n{rule}", origin.url);
    let cluster =
        Cluster::configured(config("ttl = '30days'\nset_cookie = 'store'")).start(3).await?;
    let reload = async |rule: &str| {
        cluster.write_config(&config(rule))?;
        cluster.node(0).ctl::<serde_json::Value>(&["reload"]).await
    };
    let mut first = Vec::new();
    for path in ["/short", "/cookie"] {
        first.push(cluster.node(0).get(path).await?.text());
        cluster.node(1).get(path).await?;
        cluster.copies_reach(path, 2).await?;
    }

    reload("ttl = '60days'\nset_cookie = 'store'").await?;
    assert!(cluster.node(2).get("/short").await?.is_hit());

    reload("ttl = '60days'\nset_cookie = 'strip'").await?;
    for node in cluster.nodes() {
        assert_eq!(node.get("/cookie").await?.header("set-cookie"), "");
    }

    reload("ttl = '1s'\nset_cookie = 'store'").await?;
    for node in cluster.nodes() {
        eventually("it expires", async || Ok(node.get("/short").await?.text() != first[0])).await?;
    }
    Ok(())
}

#[tokio::test]
async fn what_a_reload_finds_gone_stays_gone_on_every_node() -> Result<()> {
    let is_gone = Switch::default();
    let origin =
        Origin::with(&is_gone, async |seen, is_gone| match (is_gone.get(), seen.path.as_str()) {
            (0, _) => Reply::text("old").max_age(3600),
            (_, "/private") => Reply::text("new").cache_control("private"),
            (_, "/remembered") => Reply::text("new").status(410).max_age(600),
            (_, "/changed") => Reply::text("new, and longer").max_age(3600),
            _ => Reply::text("new").status(404),
        })
        .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for path in ["/missing", "/private", "/remembered", "/changed"] {
        is_gone.set(0);
        let [primary, _, third] = cluster.roles(path).await?;
        for _ in 0..6 {
            third.get(path).await?;
        }
        cluster.copies_reach(path, 2).await?;

        is_gone.set(1);
        let method = if path == "/changed" { "HEAD" } else { "GET" };
        primary.request(method, path).header("cache-control", "no-cache").await?;
        // It forgets that the URL could not be shared, and so looks at its peers again.
        primary.stop().await?;
        primary.start().await?;
        for node in cluster.nodes() {
            assert!(
                node.get(path).await?.text().starts_with("new"),
                "{path} through {}",
                node.name
            );
        }
        cluster.agree().await?;
    }
    Ok(())
}

#[tokio::test]
async fn what_a_reload_replaces_does_not_come_back_with_an_owner_that_was_down() -> Result<()> {
    let version = Switch::default();
    let origin = Origin::with(&version, async |_, version| {
        Reply::text(version.get()).max_age(3600).header("etag", format!("\"{}\"", version.get()))
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, _] = cluster.roles("/page").await?;
    primary.get("/page").await?;
    primary.get("/page").await?;
    cluster.copies_reach("/page", 2).await?;

    secondary.stop().await?;
    version.set(1);
    assert_eq!(primary.get("/page").header("cache-control", "no-cache").await?.text(), "1");
    secondary.start().await?;
    assert_eq!(secondary.get("/page").await?.text(), "1");
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_request_that_arrives_while_old_copies_are_withdrawn_shares_the_fetch() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::text(seen.number).max_age(3600).header("etag", format!("\"{}\"", seen.number))
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, third] = cluster.roles("/page").await?;
    primary.get("/page").await?;
    let marks = primary.metric("shoal_marks").await?;

    // The withdrawal waits for every peer, so a frozen one keeps the fill open.
    third.freeze()?;
    let reload = primary.get("/page").header("cache-control", "no-cache").into_future();
    let latecomer = async {
        let is_withdrawn = async || Ok(primary.metric("shoal_marks").await? > marks);
        eventually("the old version is withdrawn", is_withdrawn).await?;
        primary.get("/page").await
    };
    let (reloaded, late) = tokio::try_join!(reload, latecomer)?;
    assert_eq!([reloaded.text(), late.text()], ["2", "2"]);
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_notice_does_not_replace_an_index_that_is_no_web_page() -> Result<()> {
    let phase = Switch::default();
    let origin = Origin::with(&phase, async |_, phase| match phase.get() {
        0 => Reply::text("index"),
        1 => Reply::text(NOTICE).header("content-type", "text/html"),
        _ => Reply::text("error").status(503),
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--preset", "apt").start(1).await?;
    for (position, expected) in ["index", NOTICE, "index"].into_iter().enumerate() {
        phase.set(position);
        assert_eq!(cluster.node(0).get("/dists/stable/InRelease").await?.text(), expected);
    }
    Ok(())
}

#[tokio::test]
async fn a_304_does_not_change_the_type_of_a_presets_index() -> Result<()> {
    const JSON: &str = "application/vnd.pypi.simple.v1+json";
    let origin = Origin::start(async |seen| match seen.header("if-none-match") {
        Some(_) => Reply::text("").status(304).header("content-type", "text/html"),
        None => Reply::text("{}").header("content-type", JSON).header("etag", "\"1\""),
    })
    .await?;
    let cluster = Cluster::before(&origin).flag("--preset", "pypi").start(1).await?;
    for _ in 0..3 {
        assert_eq!(cluster.node(0).get("/simple/a/").await?.header("content-type"), JSON);
    }
    assert!(origin.last().header("if-none-match").is_some());
    Ok(())
}

#[tokio::test]
async fn a_write_with_a_query_invalidates_its_path() -> Result<()> {
    let origin = Origin::start(async |seen| Reply::text(seen.number).max_age(3600)).await?;
    let cluster = Cluster::before(&origin).flag("--tti", 0).start(3).await?;
    for (method, target) in [("POST", "/key?uploadId=7"), ("PUT", "/key?X-Amz-Signature=0")] {
        let old = cluster.node(0).get("/key").await?.text();
        cluster.node(1).request(method, target).await?;
        assert_ne!(cluster.node(2).get("/key").await?.text(), old, "{target}");
    }
    Ok(())
}

#[tokio::test]
async fn a_body_with_a_transfer_coding_beside_chunked_is_refused() -> Result<()> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let cluster = Cluster::plan().flag("--origin", format!("http://{}", listener.local_addr()?));
    let cluster = cluster.start(1).await?;

    for coding in ["gzip, chunked", "GZIP\r\ntransfer-encoding: chunked", "deflate"] {
        let serve = async {
            let mut stream = BufReader::new(listener.accept().await?.0);
            let mut request = String::new();
            while !request.ends_with("\r\n\r\n") && stream.read_line(&mut request).await? > 0 {}
            let head = format!(
                "cache-control: max-age=60\r\nconnection: close\r\ntransfer-encoding: {coding}"
            );
            let response = format!("HTTP/1.1 200 OK\r\n{head}\r\n\r\n3\r\nabc\r\n0\r\n\r\n");
            Ok(stream.write_all(response.as_bytes()).await?)
        };
        let (got, ()) = tokio::try_join!(cluster.node(0).get("/file").into_future(), serve)?;
        assert!(got.status == 502 && got.text().contains("transfer coding"), "{coding}: {got:?}");
    }
    Ok(())
}
