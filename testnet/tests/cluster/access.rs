//! Who may read and write a site: by address, and by Shoal's own logins.

use std::fs;

use futures_util::future::try_join_all;
use shoal_testnet::*;
use tempfile::TempDir;

use crate::{MIB, http2::Connection, plain_origin};

const ANN: &str = "ann:pass: wörd";
const FILE: Payload = Payload::new(1, 3 * MIB);

/// The files `readers`, with Ann and a token, and `writers`, with another token.
struct Logins(TempDir);

impl Logins {
    fn new() -> Result<Self> {
        let logins = Self(tempfile::tempdir()?);
        let hash = bcrypt::hash(&ANN[4..], 4)?;
        logins.write("readers", &format!("# CI\nBearer read-token\n\nann:{hash}\n"))?;
        logins.write("writers", "Bearer write-token\n")?;
        Ok(logins)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).display().to_string()
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        Ok(fs::write(self.path(name), text)?)
    }

    fn before(&self, origin: &Origin) -> Plan {
        Cluster::before(origin).site("readers_file", self.path("readers"))
    }
}

#[tokio::test]
async fn no_way_into_the_cache_works_without_a_login() -> Result<()> {
    let logins = Logins::new()?;
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/file" => Reply::file(&seen, FILE).max_age(3600),
        _ => Reply::text("secret").cache_control("public, max-age=3600"),
    })
    .await?;
    let cluster = logins.before(&origin).set("offload.redirect_above", "1MiB").start(3).await?;
    for node in cluster.nodes() {
        // A redirect would lose the login.
        node.get("/file").basic(ANN).expect(FILE).await?;
        for _ in 0..5 {
            assert_eq!(node.get("/small").bearer("read-token").await?.text(), "secret");
        }
    }
    assert_eq!(origin.fetches(), 2);

    for node in cluster.nodes() {
        for call in [
            node.get("/small"),
            node.get("/small?shoal-via=AAAA"),
            node.get("/small").header("if-none-match", "*"),
            node.get("/small").header("if-match", "*"),
            node.get("/small").basic("ann:wrong"),
            node.get("/small").basic("bob:pass: wörd"),
            node.get("/small").bearer(&node.token()?),
            node.get("/file").range("0-9"),
            node.request("HEAD", "/file"),
            node.request("OPTIONS", "/file"),
            node.request("PUT", "/file"),
        ] {
            let got = call.await?;
            assert_eq!(got.status, 401, "{got:?}");
            assert!(got.header("www-authenticate").starts_with("Basic realm=\"default\""));
        }
        let mut http2 = Connection::to(node).await?;
        assert_eq!(http2.ask("GET", "/small", &[], "").await?.status, 401);
        let login = [("authorization", "Bearer read-token")];
        assert_eq!(http2.ask("GET", "/small", &login, "").await?.text(), "secret");

        let by_proxy = |field: &str| {
            let url = &origin.url;
            raw(node.at.http, format!("GET {url}/small HTTP/1.0\r\n{field}\r\n"))
        };
        assert!(by_proxy("").await?.starts_with("HTTP/1.0 401"));
        assert!(by_proxy("Proxy-Authorization: Bearer read-token\r\n").await?.ends_with("secret"));
    }
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn only_a_writer_writes_and_the_origin_sees_only_the_sites_own_login() -> Result<()> {
    let logins = Logins::new()?;
    logins.write("upstream", "Bearer upstream")?;
    let origin = plain_origin().await?;
    let plan = logins.before(&origin).site("writers_file", logins.path("writers"));
    let plan = plan.site("credentials_file", logins.path("upstream"));
    let cluster = plan.set("log.access_file", logins.path("log")).start(1).await?;
    let node = cluster.node(0);

    assert_eq!(node.request("PUT", "/a").basic(ANN).await?.status, 403);
    assert_eq!(node.request("DELETE", "/a").bearer("read-token").await?.status, 403);
    assert_eq!(node.request("PUT", "/a").bearer("write-token").body("new").await?.status, 200);
    assert_eq!(node.get("/a").basic("anybody:write-token").await?.status, 200);
    assert_eq!(node.request("PURGE", "/a").bearer(&node.token()?).await?.status, 200);
    let disguised = node.request("OPTIONS", "/a").header("x-http-method-override", "DELETE");
    disguised.basic(ANN).await?;
    raw(node.at.http, "GET http://ann:read-token@x/last HTTP/1.0\r\n\r\n").await?;

    assert_eq!(origin.fetches(), 3);
    for seen in origin.seen() {
        assert_eq!(seen.header("authorization"), Some("Bearer upstream"));
        assert_eq!(seen.header("x-http-method-override"), None);
    }
    let access_log = || fs::read_to_string(logins.path("log"));
    eventually("all is logged", async || Ok(access_log()?.contains("/last"))).await?;
    assert!(!(access_log()? + &node.log()).contains("-token"));
    Ok(())
}

#[tokio::test]
async fn a_login_does_not_reach_the_origin_of_an_open_site_beside_its_own() -> Result<()> {
    let logins = Logins::new()?;
    let origin = plain_origin().await?;
    let cluster = Cluster::configured(format!(
        "sites.open.origins = '{0}'\n\
         sites.closed = {{ origins = '{0}', prefix = '/closed', strip_prefix = false, readers_file = '{1}' }}",
        origin.url,
        logins.path("readers")
    ));
    let cluster = cluster.start(1).await?;
    let node = cluster.node(0);

    for (path, login, is_passed_on) in [("/1", ANN, false), ("/2", "ann:her other password", true)]
    {
        assert_eq!(node.get(path).basic(login).await?.status, 200);
        assert_eq!(origin.last().header("authorization").is_some(), is_passed_on, "{login}");
    }
    for path in
        ["/closed/a", "//closed/a", "/./closed/a", "/%63losed/a", "/x/../closed/a", "/closed;/a"]
    {
        assert!(matches!(node.get(path).await?.status, 400 | 401), "{path}");
    }
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn a_password_is_checked_once_for_all_who_send_it() -> Result<()> {
    let logins = Logins::new()?;
    let origin = plain_origin().await?;
    let cluster = logins.before(&origin).start(1).await?;
    let node = cluster.node(0);
    for _ in 0..2 {
        for (login, status) in [(ANN, 200), ("ann:wrong", 401)] {
            let all =
                try_join_all((0..40).map(|_| node.get("/a").basic(login).into_future())).await?;
            assert!(all.iter().all(|got| got.status == status));
        }
        node.ctl::<serde_json::Value>(&["reload"]).await?;
    }
    assert_eq!(node.metric("shoal_password_checks").await?, 2.0);
    Ok(())
}

#[tokio::test]
async fn a_changed_file_takes_effect_and_a_broken_one_changes_nothing() -> Result<()> {
    let logins = Logins::new()?;
    let origin = plain_origin().await?;
    let cluster = logins.before(&origin).start(1).await?;
    let node = cluster.node(0);
    let works = async |login| anyhow::Ok(node.get("/a").basic(login).await?.status == 200);
    assert!(works(ANN).await?);

    logins.write("readers", &format!("ann:{}", bcrypt::hash("new", 4)?))?;
    eventually("the old one fails on its open connection", async || Ok(!works(ANN).await?)).await?;
    assert!(works("ann:new").await? && !works(":read-token").await?);

    logins.write("readers", "\nann:in-plain-text")?;
    eventually("it complains", async || Ok(node.log().contains("line 2"))).await?;
    assert!(works("ann:new").await? && !node.log().contains("in-plain-text"));
    Ok(())
}

#[tokio::test]
async fn an_address_counts_as_forwarded_only_from_a_trusted_proxy() -> Result<()> {
    let origin = plain_origin().await?;
    let plan = Cluster::before(&origin).site("allow_from", "127.1.0.0/16, 10.0.0.0/8");
    let plan = plan.site("deny_from", "127.1.0.2").set("http.trusted_proxies", "127.9.0.1");
    let cluster = plan.start(1).await?;
    for (from, forwarded, status) in [
        ([127, 1, 0, 1], "192.0.2.1", 200),
        ([127, 1, 0, 2], "10.0.0.1", 403),
        ([127, 2, 0, 1], "10.0.0.1", 403),
        ([127, 9, 0, 1], "10.0.0.1", 200),
        ([127, 9, 0, 1], "[::ffff:10.0.0.1]:4711", 200),
        ([127, 9, 0, 1], "\", 10.0.0.1", 200),
        ([127, 9, 0, 1], "10.0.0.1, 192.0.2.1", 403),
    ] {
        let call = Client::at(from).get(&cluster.node(0).url("/a"));
        let got = call.header("x-forwarded-for", forwarded).await?;
        assert_eq!(got.status, status, "{from:?} for {forwarded}");
    }
    Ok(())
}
