//! Freshness, revalidation and origin failures, through any node.

use shoal_testnet::*;
use tokio::net::TcpListener;

#[tokio::test]
async fn a_stale_entry_is_revalidated_and_not_fetched_again() -> Result<()> {
    const FILE: Payload = Payload::new(1, 2 << 20);
    let origin =
        Origin::start(async |seen| Reply::file(&seen, FILE).cache_control("no-cache")).await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    cluster.node(0).get("/file").expect(FILE).await?;
    for node in cluster.nodes() {
        let got = node.get("/file").expect(FILE).await?;
        assert!(got.header("cache-status").contains("fwd=stale; fwd-status=304"), "{got:?}");
        assert_eq!(node.get("/file").header("if-none-match", FILE.etag()).await?.status, 304);
    }
    assert_eq!((origin.fetches(), origin.bytes()), (7, FILE.length));
    Ok(())
}

#[tokio::test]
async fn variants_are_kept_apart_and_accept_encoding_is_normalised() -> Result<()> {
    let origin = Origin::start(async |seen| {
        Reply::text(seen.header("accept-encoding").unwrap_or("none"))
            .max_age(60)
            .header("vary", "Accept-Encoding")
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    let cases = [
        ("gzip", "gzip"),
        ("deflate, GZIP;q=0.5", "gzip"),
        ("gzip, br", "br, gzip"),
        ("br,gzip,x", "br, gzip"),
    ];
    for (n, (accepted, sent)) in cases.into_iter().enumerate() {
        assert_eq!(
            cluster.node(n).get("/").header("accept-encoding", accepted).await?.text(),
            sent
        );
    }
    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn stale_content_is_served_only_as_its_terms_allow() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.number {
        1..=3 => Reply::text("old").header("age", 10).max_age(1).cache_control(&seen.path[1..]),
        _ if seen.path.contains("while") => Reply::text("new").max_age(60),
        _ => Reply::text("broken").status(503),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [a, b, c] = cluster.first();
    let [on_error, meanwhile, never] =
        ["/stale-if-error=60", "/stale-while-revalidate=60", "/must-revalidate"];
    for path in [on_error, meanwhile, never] {
        a.get(path).await?;
    }

    assert_eq!(b.get(on_error).await?.text(), "old");
    assert_eq!(b.get(never).await?.status, 503);
    assert_eq!(b.get(meanwhile).await?.text(), "old");
    eventually("it is refreshed", async || Ok(c.get(meanwhile).await?.text() == "new")).await
}

#[tokio::test]
async fn a_dead_origin_gives_502_and_a_silent_one_504_each_with_its_reason() -> Result<()> {
    let origin = Origin::start(|_| std::future::pending()).await?;
    let cluster = Cluster::before(&origin).site("response_timeout", "300ms").start(3).await?;

    for node in cluster.nodes() {
        let got = node.get("/a").await?;
        assert!(got.status == 504 && got.text().contains("did not answer within 300ms"), "{got:?}");
    }
    origin.stop();
    for node in cluster.nodes() {
        let got = node.get("/a").await?;
        assert!(got.status == 502 && got.text().contains("Connection refused"), "{got:?}");
    }
    Ok(())
}

#[tokio::test]
async fn an_https_origin_must_prove_itself() -> Result<()> {
    let certificates = Certificates::new("127.0.0.1")?;
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let origin =
        Origin::on(listener, Some(&certificates), async |_| Reply::text("secure").max_age(60))?;

    let doubting = Cluster::before(&origin).start(1).await?;
    let got = doubting.node(0).get("/").await?;
    assert!(got.status == 502 && got.text().contains("certificate"), "{got:?}");

    let trusting =
        Cluster::before(&origin).site("ca_file", certificates.ca_file.display()).start(1).await?;
    assert_eq!(trusting.node(0).get("/").await?.text(), "secure");
    Ok(())
}
