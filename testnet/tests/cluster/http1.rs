//! HTTP/1 byte by byte: where one message ends and the next begins.

use shoal_testnet::*;
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
};

use crate::{MIB, front_door::read_until, plain_origin};

const SMUGGLED: &str = "GET /smuggled HTTP/1.1\r\nHost: x\r\n\r\n";
const LAST: &str = "GET /last HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n";

/// Sends the start of an upload through a node. The test plays both the client and the origin.
async fn begin_upload(start: &str) -> Result<(Cluster, TcpStream, TcpStream)> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let plan = Cluster::plan().flag("--origin", format!("http://{}", listener.local_addr()?));
    let cluster = plan.start(1).await?;
    let mut client = TcpStream::connect(cluster.node(0).at.http).await?;
    client.write_all(format!("PUT /f HTTP/1.1\r\nHost: x\r\n{start}").as_bytes()).await?;
    Ok((cluster, client, listener.accept().await?.0))
}

#[tokio::test]
async fn an_upload_reaches_the_origin_while_it_is_still_being_sent() -> Result<()> {
    let (_cluster, mut client, mut origin) =
        begin_upload("Transfer-Encoding: chunked\r\n\r\n5\r\nfirst\r\n").await?;
    read_until(&mut origin, "first").await?;
    client.write_all(b"4\r\nlast\r\n0\r\n\r\n").await?;
    read_until(&mut origin, "last\r\n0\r\n\r\n").await?;

    origin.write_all(b"HTTP/1.1 201 Created\r\nContent-Length: 0\r\n\r\n").await?;
    read_until(&mut client, "201 Created").await
}

#[tokio::test]
async fn an_origin_may_answer_before_the_upload_has_ended() -> Result<()> {
    let (_cluster, mut client, mut origin) = begin_upload("Content-Length: 9\r\n\r\nfirst").await?;
    read_until(&mut origin, "first").await?;
    origin.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 9\r\n\r\nearly").await?;
    read_until(&mut client, "early").await?;

    client.write_all(b"last").await?;
    read_until(&mut origin, "last").await?;
    origin.write_all(b"late").await?;
    read_until(&mut client, "late").await
}

#[tokio::test]
async fn a_client_that_expects_it_is_told_to_continue() -> Result<()> {
    let (_cluster, mut client, mut origin) =
        begin_upload("Expect: 100-continue\r\nContent-Length: 7\r\n\r\n").await?;
    read_until(&mut client, "HTTP/1.1 100 Continue\r\n\r\n").await?;
    client.write_all(b"awaited").await?;
    read_until(&mut origin, "awaited").await
}

#[tokio::test]
async fn a_body_is_never_taken_for_a_request() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    cluster.node(0).get("/a").await?;
    let length = SMUGGLED.len();
    let sized = format!("Content-Length: {length}\r\n\r\n{SMUGGLED}");
    let chunked = format!(
        "Transfer-Encoding: chunked\r\n\r\n{length:x};a=b\r\n{SMUGGLED}\r\n0\r\nA: b\r\n\r\n"
    );

    // A hit, a write, and a request that is refused with its body unread.
    for start in ["GET /a HTTP/1.1\r\nHost: x", "POST /b HTTP/1.1\r\nHost: x", "POST /c HTTP/1.1"] {
        for body in [&sized, &chunked] {
            let responses =
                raw(cluster.node(0).at.http, format!("{start}\r\n{body}{LAST}")).await?;
            let count = responses.matches("HTTP/1.1 ").count();
            assert!(count == 2 && responses.ends_with("/last"), "{start}: {responses}");
        }
    }
    assert_eq!(origin.fetches_of("/smuggled"), 0);
    Ok(())
}

#[tokio::test]
async fn nothing_is_read_after_a_malformed_request() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    for rest in [
        "Content-Length : 0\r\n\r\n",
        "Content-Length: +0\r\n\r\n",
        "A: b\r\n folded\r\n\r\n",
        "Transfer-Encoding: gzip, chunked\r\n\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n0\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n1\r\nab\r\n0\r\n\r\n",
        "Transfer-Encoding: chunked\r\n\r\n10000000000000000\r\n\r\n",
    ] {
        let request = format!("POST /a HTTP/1.1\r\nHost: x\r\n{rest}{SMUGGLED}");
        let response = raw(cluster.node(0).at.http, request).await?;
        let is_right = response.starts_with("HTTP/1.1 400")
            && response.contains("connection: close\r\n")
            && response.matches("HTTP/1.1 ").count() == 1;
        assert!(is_right, "{rest:?} gave {response}");
    }
    assert_eq!(origin.fetches_of("/smuggled"), 0);
    Ok(())
}

#[tokio::test]
async fn an_http_1_0_client_may_keep_its_connection_and_gets_no_chunks() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/sized" => Reply::text("sized").max_age(60),
        _ => {
            Reply::stream(futures_util::stream::iter(["un", "sized"].map(|piece| Ok(piece.into()))))
        }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let requests = ["/sized", "/unsized"]
        .map(|path| format!("GET {path} HTTP/1.0\r\nConnection: keep-alive\r\n\r\n"));

    let responses = raw(cluster.node(0).at.http, requests.concat()).await?;
    assert!(responses.contains("connection: keep-alive\r\n\r\nsizedHTTP/1.0 200"), "{responses}");
    assert!(responses.ends_with("connection: close\r\n\r\nunsized"), "{responses}");
    Ok(())
}

#[tokio::test]
async fn a_hit_has_the_same_fields_whether_or_not_it_is_sent_as_stored() -> Result<()> {
    let origin = Origin::start(async |_| {
        let reply = Reply::text("body").max_age(60).header("etag", "\"1\"").header("age", 3);
        reply.header("link", "<a>").header("link", "<b>").header("cache-status", "inner; hit")
    })
    .await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    eventually("it is stored", async || Ok(node.get("/a").await?.is_hit())).await?;
    let lines = async |fields: &str| -> Result<Vec<String>> {
        let request = format!("GET /a HTTP/1.1\r\nHost: x\r\nConnection: close\r\n{fields}\r\n");
        let response = raw(node.at.http, request).await?;
        let ageless = |line: &str| if line.starts_with("age: ") { "age" } else { line }.to_owned();
        let mut lines: Vec<_> = response.lines().map(ageless).collect();
        lines.sort();
        Ok(lines)
    };

    assert_eq!(lines("").await?, lines("If-None-Match: \"0\"\r\n").await?);
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn pipelined_responses_from_files_keep_their_order_and_their_bytes() -> Result<()> {
    fn file(path: &str) -> Payload {
        Payload::new(path.len() as u64, if path == "/large" { 3 * MIB + 7 } else { 100_000 })
    }
    let origin =
        Origin::start(async |seen| Reply::file(&seen, file(&seen.path)).max_age(60)).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    let paths = ["/large", "/hot", "/hotter", "/large"];
    let has_open_files = async || {
        for path in paths {
            node.get(path).expect(file(path)).await?;
        }
        let open = std::fs::read_dir(format!("/proc/{}/fd", node.pid()?))?.flatten();
        Ok(open
            .flat_map(|fd| fd.path().read_link())
            .filter(|to| to.to_string_lossy().contains("/bodies/"))
            .count()
            == 2)
    };
    eventually("the hot files are kept open", has_open_files).await?;

    let mut socket = TcpStream::connect(node.at.http).await?;
    let requests = paths.map(|path| {
        format!("HEAD {path} HTTP/1.1\r\nHost: x\r\n\r\nGET {path} HTTP/1.1\r\nHost: x\r\n\r\n")
    });
    socket.write_all(requests.concat().as_bytes()).await?;
    let mut socket = BufReader::new(socket);
    for expected in paths.map(file) {
        let mut heads = String::new();
        while heads.matches("\r\n\r\n").count() < 2 {
            socket.read_line(&mut heads).await?;
        }
        let mut body = vec![0; expected.length as usize];
        socket.read_exact(&mut body).await?;
        assert!(expected.has_at(0, &body), "after {heads}");
    }
    Ok(())
}
