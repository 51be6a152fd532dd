//! HTTP/2 from clients does what HTTP/1 does, and no stream suffers for another.

use std::{future::poll_fn, time::Duration};

use anyhow::Context;
use bytes::Bytes;
use h2::{
    SendStream,
    client::{ResponseFuture, SendRequest},
};
use shoal_testnet::*;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpListener, TcpStream},
    time::timeout,
};

use crate::{MIB, plain_origin};

const PATIENCE: Duration = Duration::from_secs(40);
const PREFACE: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";
const GOAWAY: &str = "\0\0\x08\x07\0\0\0\0\0";

pub(crate) struct Connection(SendRequest<Bytes>);

impl Connection {
    pub(crate) async fn to(node: &Node) -> Result<Self> {
        let mut builder = h2::client::Builder::new();
        builder.initial_connection_window_size(1 << 30);
        let (sender, driver) = builder.handshake(TcpStream::connect(node.at.http).await?).await?;
        tokio::spawn(driver);
        Ok(Self(sender))
    }

    /// Sends a head, and leaves the request open.
    pub(crate) fn begin(
        &mut self,
        method: &str,
        path: &str,
        fields: &[(&str, &str)],
    ) -> Result<(ResponseFuture, SendStream<Bytes>)> {
        let mut request = http::Request::builder().method(method).uri(format!("http://x{path}"));
        for (name, value) in fields {
            request = request.header(*name, *value);
        }
        Ok(self.0.send_request(request.body(())?, false)?)
    }

    /// The request ends with a DATA frame, even if that is empty.
    pub(crate) async fn ask(
        &mut self,
        method: &str,
        path: &str,
        fields: &[(&str, &str)],
        body: &'static str,
    ) -> Result<Got> {
        let (response, mut upload) = self.begin(method, path, fields)?;
        upload.send_data(body.into(), true)?;
        whole(response).await
    }
}

async fn whole(response: ResponseFuture) -> Result<Got> {
    let reading = async {
        let (head, mut stream) = response.await?.into_parts();
        let mut body = Vec::new();
        while let Some(piece) = stream.data().await.transpose()? {
            stream.flow_control().release_capacity(piece.len())?;
            body.extend(piece);
        }
        Ok(Got { status: head.status.as_u16(), headers: head.headers, body: body.into() })
    };
    timeout(PATIENCE, reading).await.context("it hangs")?
}

#[tokio::test]
async fn heads_split_cookies_and_empty_data_frames_mean_what_they_do_over_http1() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let mut client = Connection::to(cluster.node(0)).await?;

    client.ask("GET", "/a", &[], "").await?;
    assert!(client.ask("GET", "/a", &[], "").await?.is_hit());

    assert_eq!(client.ask("GET", "/b", &[("cookie", "a=1"); 101], "").await?.status, 200);
    assert_eq!(origin.last().header("cookie"), Some(["a=1"; 101].join("; ").as_str()));

    let head = client.ask("HEAD", "/a", &[], "").await?;
    assert_eq!((head.header("content-length"), head.body.len()), ("2", 0));
    origin.stop();
    let error = client.ask("HEAD", "/c", &[], "").await?;
    assert_eq!((error.status, error.body.len()), (502, 0));
    Ok(())
}

#[tokio::test]
async fn a_response_that_is_left_unread_gives_its_turn_back_on_a_busy_connection() -> Result<()> {
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/large" => Reply::chunked(Payload::new(1, 1024 * MIB)).cache_control("private"),
        _ => Reply::text("x".repeat(100)).max_age(600),
    })
    .await?;
    let plan = Cluster::before(&origin).site("max_fetches", 1).set("limits.idle_timeout", "2s");
    let cluster = plan.start(1).await?;
    let mut client = Connection::to(cluster.node(0)).await?;
    client.ask("GET", "/hit", &[], "").await?;
    let (unread, mut upload) = client.begin("GET", "/large", &[])?;
    upload.send_data(Bytes::new(), true)?;
    let _unread = unread.await?;

    let miss = tokio::spawn(cluster.node(0).get("/miss").into_future());
    let has_its_turn =
        async || Ok(client.ask("GET", "/hit", &[], "").await?.is_hit() && miss.is_finished());
    eventually("the miss has had its turn", has_its_turn).await?;
    assert_eq!(miss.await??.status, 200);
    Ok(())
}

#[tokio::test]
async fn a_small_upload_passes_thirty_that_their_origin_does_not_take() -> Result<()> {
    let mute = TcpListener::bind("127.0.0.1:0").await?;
    let origin = Origin::start(async |seen| Reply::bytes(seen.body)).await?;
    let config = format!(
        "[sites.stuck]\nprefix = '/stuck'\norigins = 'https://{}'\nconnect_timeout = '10m'
         [sites.sound]\norigins = '{}'",
        mute.local_addr()?,
        origin.url
    );
    let cluster = Cluster::configured(config).start(1).await?;
    let mut client = Connection::to(cluster.node(0)).await?;
    let large = Bytes::from(vec![7; 2 * MIB as usize]);
    let mut stuck = Vec::new();
    for _ in 0..30 {
        let (_, upload) = stuck.push_mut(client.begin("PUT", "/stuck", &[])?);
        upload.send_data(large.clone(), true)?;
    }
    // The first may get through before the others have used up their windows.
    for _ in 0..20 {
        assert_eq!(client.ask("PUT", "/small", &[], "data").await?.text(), "data");
    }
    Ok(())
}

#[tokio::test]
async fn a_client_that_expects_100_continue_is_told_to_go_on() -> Result<()> {
    let origin = Origin::start(async |seen| Reply::bytes(seen.body)).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let mut client = Connection::to(cluster.node(0)).await?;
    let (mut response, mut upload) = client.begin("PUT", "/a", &[("expect", "100-continue")])?;
    let interim = timeout(PATIENCE, poll_fn(|cx| response.poll_informational(cx))).await?;
    let interim = interim.context("no 100 came")??;
    assert_eq!(interim.status(), 100);
    upload.send_data("data".into(), true)?;
    assert_eq!(whole(response).await?.text(), "data");
    Ok(())
}

#[tokio::test]
async fn an_idle_connection_ends_with_goaway() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).set("limits.idle_timeout", "1s").start(1).await?;
    assert!(raw(cluster.node(0).at.http, PREFACE).await?.contains(GOAWAY));
    Ok(())
}

#[tokio::test]
async fn a_silent_client_holds_up_no_stop() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).set("http.shutdown_timeout", "10m").start(1).await?;
    let node = cluster.node(0);
    let mut client = TcpStream::connect(node.at.http).await?;
    client.write_all(PREFACE).await?;
    client.readable().await?;
    assert!(node.stop().await?.success());
    Ok(())
}
