//! Past a limit, a client gets a quick answer that names it.

use shoal_testnet::*;
use tokio::net::TcpStream;

use crate::{MIB, plain_origin};

#[tokio::test]
async fn each_refusal_names_its_cause() -> Result<()> {
    let origin = plain_origin().await?;
    let plan = Cluster::before(&origin)
        .set("limits.header_timeout", "300ms")
        .set("limits.body_timeout", "300ms");
    let cluster = plan.start(1).await?;
    let head = |line: &str, fields: &str| {
        format!("{line} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{fields}\r\n")
    };
    let long = |length| "a".repeat(length);

    for (request, status, cause) in [
        (
            head(&format!("GET /{}", long(16_000)), &format!("Cookie: {}\r\n", long(60_000))),
            200,
            "",
        ),
        (head(&format!("GET /{}", long(16_400)), ""), 414, "limits.url_length"),
        (head(&format!("GET /{}", long(900_000)), ""), 414, "limits.url_length"),
        (head("GET /", &format!("A: {}\r\n", long(900_000))), 431, "limits.header_size"),
        (head("GET /", &"A: b\r\n".repeat(99)), 431, "limits.header_count"),
        ("GET / HTTP/1.1\r\nHost:".into(), 408, "limits.header_timeout"),
        (head("PUT /", "Content-Length: 9\r\n") + "abc", 408, "limits.body_timeout"),
        (
            head("PUT /", "Content-Length: 5\r\nTransfer-Encoding: chunked\r\n") + "0\r\n\r\n",
            400,
            "ambiguous",
        ),
        (head("PUT /", "Content-Length: 1\r\nContent-Length: 2\r\n") + "ab", 400, "ambiguous"),
        (head("GET /", "Host: y\r\n"), 400, "one valid Host"),
        (head("GET /loop", &"Via: 1.1 shoal\r\n".repeat(8)), 508, "leads back"),
    ] {
        let response = raw(cluster.node(0).at.http, &request).await?;
        let is_right =
            response.starts_with(&format!("HTTP/1.1 {status}")) && response.contains(cause);
        assert!(is_right, "{request:.60} gave {response:.400}");
    }
    Ok(())
}

#[tokio::test]
async fn excess_connections_and_waiters_are_shed_while_hits_go_on() -> Result<()> {
    let gate = Gate::default();
    let slow = async |seen: Seen, gate: Gate| {
        if seen.path == "/slow" {
            gate.pass().await;
        }
        Reply::text("done").max_age(60)
    };
    let origin = Origin::with(&gate, slow).await?;
    let cluster = Cluster::before(&origin)
        .set("limits.connections", 4)
        .set("limits.waiting_requests", 1)
        .start(1)
        .await?;
    let node = cluster.node(0);
    node.get("/hot").await?;
    eventually("it is stored", async || Ok(node.metric("shoal_objects").await? == 1.0)).await?;

    let waiter = tokio::spawn(node.get("/slow").into_future());
    eventually("it waits", async || Ok(origin.fetches() == 2)).await?;
    let shed = node.get("/cold").await?;
    assert!(shed.status == 503 && shed.text().contains("limits.waiting_requests"));
    assert!(node.get("/hot").await?.is_hit());
    gate.open();
    assert_eq!(waiter.await??.text(), "done");

    let idle = futures_util::future::try_join_all((0..4).map(|_| TcpStream::connect(node.at.http)))
        .await?;
    assert!(raw(node.at.http, "GET /hot HTTP/1.0\r\n\r\n").await?.contains("limits.connections"));
    drop(idle);
    eventually("service returns", async || Ok(Call::new("GET", &node.url("/hot")).await?.is_hit()))
        .await
}

#[tokio::test]
async fn idle_and_stalled_clients_are_dropped_but_not_those_who_wait_for_the_origin() -> Result<()>
{
    const FILE: Payload = Payload::new(1, 64 * MIB);
    let gate = Gate::default();
    let pausing = async |seen: Seen, gate| match seen.path.as_str() {
        "/large" => Reply::file(&seen, FILE).max_age(60),
        _ => Reply::text("patience").pause_at(1, &gate),
    };
    let origin = Origin::with(&gate, pausing).await?;
    let cluster = Cluster::before(&origin).set("limits.idle_timeout", "400ms").start(1).await?;
    let node = cluster.node(0);
    let patient = node.get("/slow").begin().await?;
    let stalled = node.get("/large").begin().await?;

    assert_eq!(raw(node.at.http, "").await?, "");
    eventually(
        "two are closed",
        async || Ok(node.metric("shoal_connections_closed").await? == 2.0),
    )
    .await?;

    gate.open();
    assert_eq!(patient.rest().await?.text(), "patience");
    assert!(stalled.expect_rest(FILE).await.is_err());
    Ok(())
}
