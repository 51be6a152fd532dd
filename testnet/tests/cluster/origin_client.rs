//! Connections to origins that reset, stall, answer early, or bend the rules of HTTP/1.

use futures_util::future::try_join_all;
use shoal_testnet::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{MIB, plain_origin};

async fn before(origin: &RawOrigin, nodes: usize) -> Result<Cluster> {
    Cluster::plan().flag("--origin", &origin.url).start(nodes).await
}

#[tokio::test]
async fn a_read_on_a_connection_that_is_reset_is_repeated_on_a_new_one_but_a_write_is_not()
-> Result<()> {
    let gate = Gate::default();
    let held = gate.clone();
    let origin = RawOrigin::start(move |request| {
        let gate = held.clone();
        async move {
            gate.pass().await;
            let is_reset = request.is_on_used_connection || request.head.starts_with("POST");
            if is_reset { RawReply::Reset } else { RawReply::with_body("200 OK", "fine") }
        }
    })
    .await?;
    let cluster = before(&origin, 1).await?;
    let node = cluster.node(0);
    let pooling =
        tokio::spawn(try_join_all((0..20).map(|n| node.get(&format!("/{n}")).into_future())));
    eventually("twenty are open", async || Ok(origin.fetches() == 20)).await?;
    gate.open();
    pooling.await??;

    for n in 20..40 {
        assert_eq!(node.get(&format!("/{n}")).await?.text(), "fine");
    }
    let before = origin.fetches();
    assert_eq!(node.request("POST", "/order").body("once").await?.status, 502);
    assert_eq!(origin.fetches(), before + 1);
    Ok(())
}

#[tokio::test]
async fn connect_timeout_covers_a_tls_handshake_that_stalls() -> Result<()> {
    let mute = TcpListener::bind("127.0.0.1:0").await?;
    let origin = plain_origin().await?;
    let config = format!(
        "[sites.web]\norigins = ['https://{}', '{}']\nconnect_timeout = '1s'",
        mute.local_addr()?,
        origin.url
    );
    let cluster = Cluster::configured(config).start(1).await?;
    assert_eq!(cluster.node(0).get("/a").await?.text(), "/a");
    assert!(cluster.node(0).log().contains("TLS: no answer within the connect_timeout"));
    Ok(())
}

#[tokio::test]
async fn harmless_oddities_pass_and_odd_framing_does_not() -> Result<()> {
    let origin = RawOrigin::start(async |request| {
        let closing =
            |head: &str| RawReply::SendAndClose(format!("HTTP/1.1 {head}\r\n\r\nbody").into());
        match request.target() {
            "/space" => RawReply::with_body("200 OK\r\nName : value\r\nLong: a\r\n b", "body"),
            "/moved" => RawReply::with_body("302 Found\r\nLocation: /a b/é", ""),
            "/length" => closing("200 OK\r\nContent-Length : 2"),
            "/coding" => closing("200 OK\r\nTransfer-Encoding : chunked"),
            "/two-lengths" => closing("200 OK\r\nContent-Length: 2\r\nContent-Length: 4"),
            target => RawReply::with_body("200 OK", target),
        }
    })
    .await?;
    let plan = Cluster::plan().flag("--origin", &origin.url).site("follow_redirects", "127.0.0.1");
    let cluster = plan.start(1).await?;
    let node = cluster.node(0);

    let got = node.get("/space").await?;
    assert_eq!((got.header("name"), got.text().as_str()), ("value", "body"));
    assert_eq!(node.get("/moved").await?.text(), "/a%20b/%C3%A9");
    let request = "GET /find?q=\"<b>\" HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n";
    assert!(raw(node.at.http, request).await?.ends_with("/find?q=%22%3Cb%3E%22"));
    for path in ["/length", "/coding", "/two-lengths"] {
        assert_eq!(node.get(path).await?.status, 502, "{path}");
    }
    Ok(())
}

#[tokio::test]
async fn a_self_signed_certificate_is_trusted_for_its_own_name_if_it_is_the_ca_file() -> Result<()>
{
    for (common_name, other_names, is_listed, status) in [
        ("web", &["localhost"][..], true, 200),
        ("localhost", &[], true, 200),
        ("localhost", &["elsewhere"], true, 502),
        ("elsewhere", &[], true, 502),
        ("localhost", &["localhost"], false, 502),
    ] {
        let own = Certificates::self_signed(common_name, other_names)?;
        let twin = Certificates::self_signed(common_name, other_names)?;
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let origin = Origin::on(listener, Some(&own), async |_| Reply::text("secure"))?;
        let plan = Cluster::plan()
            .flag("--origin", format!("https://localhost:{}", origin.addr.port()))
            .site("ca_file", if is_listed { &own } else { &twin }.ca_file.display());
        let got = plan.start(1).await?.node(0).get("/").await?;
        assert_eq!(got.status, status, "{common_name} {other_names:?}: {}", got.text());
    }
    Ok(())
}

#[tokio::test]
async fn an_origin_that_refuses_an_upload_and_closes_is_heard() -> Result<()> {
    let refusal = "HTTP/1.1 401 Unauthorized\r\nContent-Length: 2\r\nConnection: close\r\n\r\nno";
    let origin =
        RawOrigin::start(move |_| async move { RawReply::SendAndClose(refusal.into()) }).await?;
    let cluster = before(&origin, 1).await?;
    let body = vec![7; 8 * MIB as usize];
    let head = format!(
        "PUT /file HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: {}\r\n\r\n",
        body.len()
    );
    // These clients read nothing until they have sent all.
    for _ in 0..40 {
        let response = raw(cluster.node(0).at.http, [head.as_bytes(), &body].concat()).await?;
        assert!(response.contains("HTTP/1.1 401") && response.ends_with("no"), "{response}");
    }
    Ok(())
}

#[tokio::test]
async fn informational_responses_reach_the_client_through_any_node_and_are_not_stored() -> Result<()>
{
    let origin = RawOrigin::start(async |_| {
        let hints = "102 Processing\r\n\r\nHTTP/1.1 103 Early Hints\r\nLink: </a.css>\r\n\r\n";
        RawReply::with_body(
            &format!("{hints}HTTP/1.1 200 OK\r\nCache-Control: max-age=600"),
            "page",
        )
    })
    .await?;
    let cluster = before(&origin, 3).await?;
    let statuses = async |node: &Node, line: String| {
        let request = format!("{line}\r\nHost: x\r\nConnection: close\r\n\r\n");
        let response = raw(node.at.http, request).await?;
        assert_eq!(response.contains("link: </a.css>"), response.contains(" 103 "));
        let codes: Vec<_> = response.split("HTTP/1.").skip(1).map(|rest| &rest[2..5]).collect();
        anyhow::Ok(codes.join(" "))
    };
    for (n, node) in cluster.nodes().iter().enumerate() {
        let path = cluster.path_on(cluster.node(0), &format!("/page{n}-")).await?;
        assert_eq!(statuses(node, format!("GET {path} HTTP/1.1")).await?, "102 103 200");
        assert_eq!(statuses(node, format!("GET {path} HTTP/1.1")).await?, "200");
        assert_eq!(statuses(node, format!("DELETE {path} HTTP/1.1")).await?, "102 103 200");
        assert_eq!(statuses(node, format!("GET {path}?old HTTP/1.0")).await?, "200");
    }

    let mirror =
        Cluster::plan().flag("--origin", &origin.url).flag("--preset", "pypi").start(1).await?;
    assert_eq!(statuses(mirror.node(0), "GET /simple/a/ HTTP/1.1".into()).await?, "200");
    Ok(())
}

#[tokio::test]
async fn a_client_that_half_closes_gets_its_miss_and_its_disk_hit() -> Result<()> {
    const FILE: Payload = Payload::new(1, 3 * MIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    for node in cluster.nodes().iter().cycle().take(6) {
        let mut client = TcpStream::connect(node.at.http).await?;
        client.write_all(b"GET /file HTTP/1.1\r\nHost: x\r\n\r\n").await?;
        client.shutdown().await?;
        let mut response = Vec::new();
        client.read_to_end(&mut response).await?;
        assert!(response.ends_with(&FILE.bytes(0..FILE.length)), "{} bytes", response.len());
    }
    Ok(())
}
