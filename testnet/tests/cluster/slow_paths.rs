//! Hits take the quick way, and the operator hears when they cannot.

use futures_util::{StreamExt, TryStreamExt, stream};
use shoal_testnet::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
};

use crate::{MIB, plain_origin};

async fn status_text(node: &Node) -> Result<String> {
    Ok(String::from_utf8(node.shoalctl(&["status"])?.output().await?.stdout)?)
}

#[tokio::test]
async fn status_says_when_the_file_system_rules_sendfile_out() -> Result<()> {
    let volume = or_skip!(Volume::new(64 * MIB).await);
    or_skip!(volume.make_hangable().await);
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).data_in(vec![volume.path()]).start(1).await?;
    assert!(status_text(cluster.node(0)).await?.contains("node1: sendfile is off"));
    Ok(())
}

#[tokio::test]
async fn ranges_and_conditions_on_a_stored_file_do_not_wait_for_a_turn() -> Result<()> {
    const FILE: Payload = Payload::new(1, 40 * MIB);
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        if seen.path != "/file" {
            gate.pass().await;
        }
        Reply::file(&seen, FILE).max_age(3600)
    })
    .await?;
    let cluster = Cluster::before(&origin).set("limits.waiting_requests", 1).start(1).await?;
    let node = cluster.node(0);
    or_skip!(match status_text(node).await?.contains("sendfile is off") {
        true => Err(anyhow::anyhow!("this needs a file system that allows sendfile")),
        false => Ok(()),
    });
    node.get("/file").expect(FILE).await?;
    eventually("it is a hit on disk", async || {
        node.get("/file").expect(FILE).await?;
        Ok(node.metric("shoal_requests_total{tier=\"disk\"}").await? > 0.0)
    })
    .await?;
    // A client that reads nothing keeps the file open, whatever time this takes.
    let _reader = node.get("/file").begin().await?;
    let _waiter = tokio::spawn(node.get("/slow").into_future());
    eventually("the one turn is taken", async || Ok(origin.fetches() == 2)).await?;

    assert_eq!(node.get("/other").await?.status, 503);
    for part in [0..1, 70_000..135_536, MIB - 10..MIB + 10, 40 * MIB - 3..40 * MIB] {
        let got = node.get("/file").range(format!("{}-{}", part.start, part.end - 1)).await?;
        assert!(got.status == 206 && got.is_hit(), "{part:?}: {}", got.status);
        assert_eq!(got.body, FILE.bytes(part));
    }
    assert_eq!(node.get("/file").header("if-none-match", FILE.etag()).await?.status, 304);
    assert_eq!(node.get("/file").range("90000000-").await?.status, 416);
    assert_eq!(node.request("HEAD", "/file").await?.header("content-length"), "41943040");
    Ok(())
}

#[tokio::test]
async fn a_client_that_is_slow_to_ask_is_served_among_many_short_connections() -> Result<()> {
    const REQUEST: &str = "GET /a HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let addr = cluster.node(0).at.http;
    let mut waiting = Vec::new();
    for _ in 0..10 {
        waiting.push(TcpStream::connect(addr).await?);
        let quick = stream::iter(0..200).map(|_| raw(addr, REQUEST)).buffer_unordered(16);
        let responses: Vec<_> = quick.try_collect().await?;
        assert!(responses.iter().all(|response| response.ends_with("\r\n\r\n/a")));
    }
    for mut client in waiting {
        let mut response = String::new();
        client.write_all(REQUEST.as_bytes()).await?;
        client.read_to_string(&mut response).await?;
        assert!(response.ends_with("\r\n\r\n/a"), "{response}");
    }
    Ok(())
}
