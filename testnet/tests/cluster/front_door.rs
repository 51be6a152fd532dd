//! The protocols that clients speak.

use anyhow::Context;
use hyper_util::rt::TokioIo;
use shoal_testnet::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{MIB, plain_origin};

/// The body, then the HTTP version. Empty but for a 0 if the transfer failed.
pub(crate) async fn curl(arguments: &[&str]) -> Result<String> {
    let mut curl = tokio::process::Command::new("curl");
    curl.args(["-q", "--silent", "--globoff", "--noproxy", "*", "--write-out", " %{http_version}"]);
    Ok(String::from_utf8(curl.args(arguments).output().await?.stdout)?)
}

/// Over TLS to `name`, which is taken to be at the node's address, trusting only `ca`.
pub(crate) async fn curl_tls(
    node: &Node,
    name: &str,
    ca: &Certificates,
    version: &str,
) -> Result<String> {
    let resolve = format!("{name}:17443:{}", node.at.http.ip());
    let url = format!("https://{name}:17443/a");
    curl(&[version, "--resolve", &resolve, "--cacert", &ca.ca_file.to_string_lossy(), &url]).await
}

pub(crate) async fn with_tls(origin: &Origin, certificates: &[&Certificates]) -> Result<Cluster> {
    let list: Vec<_> = certificates.iter().map(|certificate| certificate.setting()).collect();
    let mut cluster = Cluster::before(origin)
        .set("tls.certificates", format!("[{}]", list.join(",")))
        .start(0)
        .await?;
    let node = cluster.prepare();
    node.flags.extend(["--set".into(), format!("tls.listen={}:17443", node.at.http.ip())]);
    node.start().await?;
    Ok(cluster)
}

#[tokio::test]
async fn every_http_version_works_with_and_without_tls_and_sni_picks_the_certificate() -> Result<()>
{
    let origin = plain_origin().await?;
    let a = Certificates::new("a.example")?;
    let b = Certificates::new("*.b.example")?;
    let cluster = with_tls(&origin, &[&a, &b]).await?;
    let node = cluster.node(0);

    for (flag, version) in
        [("--http1.0", "1"), ("--http1.1", "1.1"), ("--http2-prior-knowledge", "2")]
    {
        assert_eq!(curl(&[flag, &node.url("/a")]).await?, format!("/a {version}"));
        assert_eq!(curl_tls(node, "a.example", &a, flag).await?, format!("/a {version}"));
    }
    assert_eq!(curl_tls(node, "www.b.example", &b, "--http2").await?, "/a 2");
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn clients_peers_and_origins_may_be_on_ipv6() -> Result<()> {
    let Ok(listener) = tokio::net::TcpListener::bind("[::1]:0").await else {
        return skip("this machine has no IPv6 loopback");
    };
    let origin = Origin::on(listener, None, async |seen| Reply::text(seen.path).max_age(60))?;
    let addresses = |_| {
        let at = Addresses::random();
        let port = rand::random_range(20_000..30_000);
        let v6 = (std::net::Ipv6Addr::LOCALHOST, port).into();
        Addresses { http: v6, peer: v6, ..at }
    };
    let cluster = Cluster::before(&origin).at(addresses).start(2).await?;

    assert_eq!(cluster.node(0).get("/a").await?.text(), "/a");
    assert!(cluster.node(1).get("/a").await?.is_hit());
    assert_eq!(origin.last().header("x-forwarded-for"), Some("::1"));
    Ok(())
}

#[tokio::test]
async fn a_large_upload_arrives_whole() -> Result<()> {
    const FILE: Payload = Payload::new(1, 20 * MIB);
    let origin =
        Origin::start(async |seen| Reply::text(seen.body == FILE.bytes(0..FILE.length))).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    assert_eq!(
        cluster.node(0).request("PUT", "/f").body(FILE.bytes(0..FILE.length)).await?.text(),
        "true"
    );
    Ok(())
}

#[tokio::test]
async fn a_websocket_passes_through() -> Result<()> {
    let origin = Origin::start(async |seen| {
        tokio::spawn(async move {
            let (mut from, mut to) = tokio::io::split(TokioIo::new(seen.upgrade?.await.ok()?));
            tokio::io::copy(&mut from, &mut to).await.ok()
        });
        Reply::text("").status(101).header("connection", "upgrade").header("upgrade", "websocket")
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let mut client = TcpStream::connect(cluster.node(0).at.http).await?;

    client
        .write_all(
            b"GET /ws HTTP/1.1\r\nHost: x\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
        )
        .await?;
    read_until(&mut client, "101 Switching").await?;
    let not_http = "a\nContent-Length: x\n\nping";
    client.write_all(not_http.as_bytes()).await?;
    read_until(&mut client, not_http).await
}

#[tokio::test]
async fn events_arrive_as_they_happen_and_are_never_shared() -> Result<()> {
    let origin = Origin::start(async |seen| {
        let events =
            Reply::text(format!("data: {}\n\nnever", seen.number)).pause_at(9, &Gate::default());
        events.header("content-type", "text/event-stream").max_age(60)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    let mut open = Vec::new();
    for n in 1..=6 {
        let stream = open.push_mut(cluster.node(n).get("/events").begin().await?);
        assert_eq!(stream.piece().await?.context("an event")?, format!("data: {n}\n\n"));
    }
    Ok(())
}

#[tokio::test]
async fn only_a_trusted_proxy_may_say_whom_it_speaks_for() -> Result<()> {
    let origin = plain_origin().await?;
    for (trusted, chain, host) in
        [("10.0.0.0/8", "127.0.0.1", "shop"), ("127.0.0.1", "192.0.2.7, 127.0.0.1", "outer")]
    {
        let cluster =
            Cluster::before(&origin).set("http.trusted_proxies", trusted).start(1).await?;
        let call = cluster
            .node(0)
            .request("POST", "/")
            .header("host", "shop")
            .header("x-forwarded-host", "outer");
        call.header("x-forwarded-for", "192.0.2.7")
            .header("connection", "x-hop")
            .header("x-hop", 1)
            .await?;

        let seen = origin.last();
        assert_eq!(
            (seen.header("x-forwarded-for"), seen.header("x-forwarded-host")),
            (Some(chain), Some(host))
        );
        assert_eq!((seen.header("via"), seen.header("x-hop")), (Some("1.1 shoal"), None));
    }
    Ok(())
}

pub(crate) async fn read_until(stream: &mut TcpStream, wanted: &str) -> Result<()> {
    let mut seen = Vec::new();
    let has_come = async || {
        stream.read_buf(&mut seen).await?;
        Ok(String::from_utf8_lossy(&seen).contains(wanted))
    };
    eventually(&format!("{wanted:?} arrives"), has_come).await
}
