//! Several sites in one cluster, and their rules.

use std::sync::Arc;

use futures_util::future::try_join_all;
use shoal_testnet::*;
use tokio::sync::Semaphore;

use crate::plain_origin;

#[tokio::test]
async fn sites_are_chosen_by_host_and_prefix_and_share_nothing() -> Result<()> {
    let good = plain_origin().await?;
    let gone = Origin::start(async |_| Reply::text("").status(404).max_age(60)).await?;
    let config = format!(
        "sites.a = {{ origins = '{0}', hosts = 'a.example' }}
         sites.b = {{ origins = '{1}', hosts = '*.b.example' }}
         sites.c = {{ origins = '{0}/base', hosts = 'a.example', prefix = '/c/' }}",
        good.url, gone.url
    );
    let cluster = Cluster::configured(config).start(3).await?;
    let get = |n, host: &str, path| cluster.node(n).get(path).header("host", host);

    assert_eq!(get(0, "www.b.example", "/same").await?.status, 404);
    assert_eq!(get(1, "A.example:8080", "/same").await?.text(), "/same");
    assert_eq!(get(2, "www.b.example", "/same").await?.status, 404);
    assert_eq!(get(0, "a.example", "/c/x?y").await?.text(), "/base/x?y");
    assert_eq!(get(0, "a.example", "/cat").await?.text(), "/cat");
    assert_eq!(get(0, "a.example", "/c/%2e%2e/secret").await?.status, 400);
    assert_eq!(get(0, "other.example", "/same").await?.status, 421);
    assert_eq!((good.fetches(), gone.fetches()), (3, 1));
    Ok(())
}

#[tokio::test]
async fn shoal_is_a_proxy_for_listed_hosts_and_no_others() -> Result<()> {
    let origin = plain_origin().await?;
    let bystander = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let send = |line: String| {
        raw(
            cluster.node(0).at.http,
            format!("{line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"),
        )
    };

    assert!(send(format!("GET {}/a", origin.url)).await?.ends_with("\r\n\r\n/a"));
    assert!(cluster.node(0).get("/a").await?.is_hit());

    assert!(send(format!("GET {}/a", bystander.url)).await?.starts_with("HTTP/1.1 403"));
    assert!(
        send(format!("GET /_shoal/0/http/{}/a", bystander.addr)).await?.starts_with("HTTP/1.1 403")
    );
    assert!(send(format!("CONNECT {}", bystander.addr)).await?.starts_with("HTTP/1.1 405"));
    assert_eq!(bystander.connections(), 0);
    Ok(())
}

#[tokio::test]
async fn origins_are_tried_in_order_and_a_write_is_never_sent_twice() -> Result<()> {
    let dead = plain_origin().await?;
    let good = plain_origin().await?;
    let failing = Origin::start(async |_| Reply::text("").status(503)).await?;
    dead.stop();
    let origins = format!("{},{},{}", dead.url, failing.url, good.url);
    let cluster = Cluster::plan().site("origins", origins).start(1).await?;
    let node = cluster.node(0);

    assert_eq!(node.request("POST", "/w").body("x").await?.status, 503);
    assert_eq!((&*failing.last().body, good.fetches()), (&b"x"[..], 0));
    assert_eq!(node.get("/a").await?.text(), "/a");
    Ok(())
}

#[tokio::test]
async fn no_more_fetches_are_open_than_the_site_allows() -> Result<()> {
    let capacity = Arc::new(Semaphore::new(2));
    let strict = async |_, capacity: Arc<Semaphore>| {
        let Ok(_turn) = capacity.try_acquire() else { return Reply::text("overrun").status(500) };
        tokio::time::sleep(std::time::Duration::from_millis(20)).await;
        Reply::text("fine")
    };
    let origin = Origin::with(&capacity, strict).await?;
    let cluster = Cluster::before(&origin).site("max_fetches", 2).start(1).await?;

    let answers =
        try_join_all((0..20).map(|n| cluster.node(0).get(&format!("/{n}")).into_future())).await?;
    assert!(answers.iter().all(|got| got.text() == "fine"));
    Ok(())
}

#[tokio::test]
async fn rules_apply_by_path() -> Result<()> {
    let origin = Origin::start(async |seen| {
        let reply = Reply::text(format!("{} {}", seen.path, seen.header("cookie").unwrap_or("-")));
        match seen.path.split('/').nth(1) {
            Some("override") => reply.cache_control("no-cache"),
            Some("missing") => reply.status(404),
            Some("default") => reply,
            _ => reply.max_age(60),
        }
    })
    .await?;
    let rules = "[
        {path='/override/*', ttl='1h'}, {path='/default/*', default_ttl='1h'}, {negative_ttl='1m'},
        {path='/admin/*', bypass=true}, {path='/search', query='sort', drop_query='utm_*'},
        {path='/static/*', cookies='strip'}, {path='/shop/*', cookies='bypass'},
        {path='/video/*', place_by_segments=2}]";
    let cluster = Cluster::before(&origin).site("rules", rules).start(3).await?;
    let [a, b] = cluster.first();

    for (path, is_cached) in
        [("/override/1", true), ("/default/1", true), ("/missing/1", true), ("/admin/1", false)]
    {
        a.get(path).await?;
        assert_eq!(b.get(path).await?.is_hit(), is_cached, "{path}");
    }
    assert_eq!(a.get("/search?q=1&a=2").await?.text(), "/search?a=2&q=1 -");
    assert!(b.get("/search?a=2&utm_source=x&q=1").await?.is_hit());
    assert_eq!(a.get("/static/1").header("cookie", "s=1").await?.text(), "/static/1 -");
    a.get("/shop/1").await?;
    assert_eq!(b.get("/shop/1").header("cookie", "s=1").await?.text(), "/shop/1 s=1");

    let owner = cluster.locate("/video/7/0.ts").await?.primary;
    for n in 1..20 {
        assert_eq!(cluster.locate(&format!("/video/7/{n}.ts")).await?.primary, owner);
    }
    Ok(())
}

#[tokio::test]
async fn a_redirect_to_the_origin_leads_to_the_node_that_was_asked() -> Result<()> {
    let elsewhere = plain_origin().await?;
    let redirecting = async |seen: Seen, elsewhere: String| match seen.path.as_str() {
        "/home" => Reply::redirect(301, format!("http://{}/new?x", seen.header("host").unwrap()))
            .max_age(60),
        _ => Reply::redirect(302, elsewhere),
    };
    let origin = Origin::with(&elsewhere.url, redirecting).await?;
    let cluster = Cluster::before(&origin).site("prefix", "/p").start(3).await?;

    for node in cluster.nodes() {
        assert_eq!(node.get("/p/home").await?.header("location"), node.url("/p/new?x"));
        assert_eq!(node.get("/p/away").await?.header("location"), elsewhere.url);
    }
    assert_eq!((origin.fetches_of("/home"), elsewhere.fetches()), (1, 0));
    Ok(())
}

#[tokio::test]
async fn a_site_may_pass_the_host_on_and_read_with_its_own_credentials() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::text(format!("{:?} {:?}", seen.header("host"), seen.header("authorization")))
            .max_age(60)
    })
    .await?;
    let file = tempfile::NamedTempFile::new()?;
    std::fs::write(&file, "user:password\r\n")?;
    let plan = Cluster::before(&origin)
        .site("pass_host", true)
        .site("credentials_file", file.path().display());
    let cluster = plan.start(3).await?;

    for (n, host) in ["a.example", "b.example", "a.example"].into_iter().enumerate() {
        let got = cluster.node(n).get("/").header("host", host).await?;
        assert_eq!(got.text(), format!("Some({host:?}) Some(\"Basic dXNlcjpwYXNzd29yZA==\")"));
    }
    assert_eq!(origin.fetches(), 2);
    assert!(cluster.node(0).request("DELETE", "/").await?.text().ends_with("None"));
    Ok(())
}

#[tokio::test]
async fn a_write_does_not_take_an_idle_connection_that_the_origin_may_be_closing() -> Result<()> {
    let origin = crate::plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    node.get("/a").await?;
    node.request("PUT", "/b").await?;
    assert_eq!(origin.connections(), 2);

    tokio::time::sleep(std::time::Duration::from_millis(1100)).await;
    node.request("PUT", "/b").await?;
    node.get("/c").await?;
    assert_eq!(origin.connections(), 3, "only the write has a new one");
    Ok(())
}
