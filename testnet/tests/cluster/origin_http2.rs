//! HTTP/2 to origins, against the system's nginx and against a server that misbehaves.

use std::{collections::BTreeSet, fs, sync::Arc};

use bytes::Bytes;
use futures_util::future::try_join_all;
use h2::{Reason, server::SendResponse};
use shoal_testnet::*;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

use crate::{MIB, Switch};

const FILE: Payload = Payload::new(1, 40 * MIB);

struct Site {
    nginx: Nginx,
    certificates: Certificates,
}

impl Site {
    /// It has `/file`, `/private` with the same bytes, `/echo/…`, and takes uploads to `/up/…`.
    async fn start(tuning: &str) -> Result<Self> {
        let addr = Addresses::random().http;
        let certificates = Certificates::new(&addr.ip().to_string())?;
        let Certificates { cert_file, key_file, .. } = &certificates;
        let nginx = Nginx::at(addr, |dir| {
            format!(
                "server {{
                     listen {addr} ssl http2; ssl_certificate {cert_file:?}; ssl_certificate_key {key_file:?};
                     root {dir:?}; client_max_body_size 0; {tuning}
                     location /file {{ expires 1h; }}
                     location /private {{ alias {}/file; add_header Cache-Control private; }}
                     location /echo/ {{ return 200 '$server_protocol $host $connection'; }}
                     location /up/ {{ dav_methods PUT; }}
                 }}",
                dir.display()
            )
        })
        .await?;
        fs::write(nginx.path("file"), FILE.bytes(0..FILE.length))?;
        fs::create_dir(nginx.path("up"))?;
        fs::set_permissions(nginx.path("up"), std::os::unix::fs::PermissionsExt::from_mode(0o777))?;
        Ok(Self { nginx, certificates })
    }

    fn plan(&self) -> Plan {
        Cluster::plan()
            .flag("--origin", format!("https://{}", self.nginx.addr))
            .site("ca_file", self.certificates.ca_file.display())
    }
}

/// The distinct answers to so many simultaneous requests.
async fn echoes(node: &Node, count: usize) -> Result<BTreeSet<String>> {
    let requests =
        (0..count).map(|n| node.get(&format!("/echo/{n}")).header("host", "shop").into_future());
    Ok(try_join_all(requests).await?.iter().map(Got::text).collect())
}

#[tokio::test]
async fn requests_on_a_connection_that_has_gone_silent_are_sent_again() -> Result<()> {
    let site = Site::start("").await?;
    let upstream = site.nginx.addr;
    let relay = TcpListener::bind((upstream.ip(), 0)).await?;
    let url = format!("https://{}", relay.local_addr()?);
    // As a NAT does that has forgotten the first connection.
    let forgetting = Gate::default();
    let mut forgotten = Some(forgetting.clone());
    tokio::spawn(async move {
        while let Ok((mut client, _)) = relay.accept().await {
            let forgotten = forgotten.take().unwrap_or_default();
            tokio::spawn(async move {
                let mut server = tokio::net::TcpStream::connect(upstream).await?;
                tokio::select! {
                    biased;
                    () = forgotten.pass() => std::future::pending().await,
                    copied = tokio::io::copy_bidirectional(&mut client, &mut server) => copied,
                }
            });
        }
    });
    let plan = Cluster::plan().flag("--origin", url).site("response_timeout", "30s");
    let cluster = plan.site("ca_file", site.certificates.ca_file.display()).start(1).await?;
    echoes(cluster.node(0), 1).await?;

    forgetting.open();
    let answers = echoes(cluster.node(0), 10).await?;
    assert!(answers.iter().all(|text| text.starts_with("HTTP/2.0")), "{answers:?}");
    Ok(())
}

#[tokio::test]
async fn misses_share_one_connection_unless_http2_is_turned_off() -> Result<()> {
    let site = Site::start("").await?;
    let cluster = site.plan().site("pass_host", true).start(1).await?;
    let answers = echoes(cluster.node(0), 40).await?;
    assert!(
        answers.len() == 1 && answers.iter().all(|text| text.starts_with("HTTP/2.0 shop ")),
        "{answers:?}"
    );

    let cluster = site.plan().site("http2", false).start(1).await?;
    assert!(echoes(cluster.node(0), 3).await?.iter().all(|text| text.starts_with("HTTP/1.1 ")));
    Ok(())
}

#[tokio::test]
async fn heads_ranges_revalidations_and_uploads_work() -> Result<()> {
    let site = Site::start("").await?;
    let cluster = site.plan().start(1).await?;
    let node = cluster.node(0);

    let head = node.request("HEAD", "/file").await?;
    assert_eq!(head.header("content-length"), FILE.length.to_string());
    assert_eq!(
        node.get("/file").range("5000000-5000009").await?.body,
        FILE.bytes(5_000_000..5_000_010)
    );
    node.get("/file").expect(FILE).await?;
    let reloaded = node.get("/file").header("cache-control", "no-cache").expect(FILE).await?;
    assert!(reloaded.header("cache-status").contains("fwd-status=304"), "{reloaded:?}");

    for length in [0, 3 * MIB] {
        let path = format!("up/{length}");
        let put = node.request("PUT", &format!("/{path}")).body(FILE.bytes(0..length)).await?;
        assert_eq!(put.status, 201);
        assert!(fs::read(site.nginx.path(&path))? == FILE.bytes(0..length));
    }
    Ok(())
}

#[tokio::test]
async fn clients_that_stop_reading_stall_nobody_else() -> Result<()> {
    let site = Site::start("").await?;
    let cluster = site.plan().start(1).await?;
    let node = cluster.node(0);
    // More than get a connection of their own.
    let mut stalled = Vec::new();
    for _ in 0..20 {
        stalled.push(node.get("/private").begin().await?);
    }
    node.get("/file").expect(FILE).await?;
    stalled.remove(0).expect_rest(FILE).await?;
    Ok(())
}

#[tokio::test]
async fn no_request_fails_when_the_origin_allows_few_streams_and_retires_its_connections()
-> Result<()> {
    let site = Site::start("keepalive_requests 7; http2_max_concurrent_streams 3;").await?;
    let cluster = site.plan().start(1).await?;
    for _ in 0..5 {
        let answers = echoes(cluster.node(0), 40).await?;
        assert!(answers.iter().all(|text| text.starts_with("HTTP/2.0 ")), "{answers:?}");
        let put =
            |n| cluster.node(0).request("PUT", &format!("/up/{n}")).body("data").into_future();
        assert!(try_join_all((0..40).map(put)).await?.iter().all(|got| got.status < 300));
    }
    Ok(())
}

/// Sends a head and some of a body of unknown length. The first time, a reset then claims no error.
async fn answer_in_part(mut reply: SendResponse<Bytes>, is_cut: bool, gate: Gate) -> Result<()> {
    let head = http::Response::builder().header("cache-control", "max-age=600").body(())?;
    let mut body = reply.send_response(head, false)?;
    body.send_data("the start".into(), false)?;
    gate.pass().await;
    if is_cut {
        body.send_reset(Reason::NO_ERROR);
        return Ok(());
    }
    Ok(body.send_data(" and the end".into(), true)?)
}

#[tokio::test]
async fn a_body_that_is_reset_without_an_error_is_not_taken_for_whole() -> Result<()> {
    let certificates = Certificates::new("127.0.0.1")?;
    let mut tls = Arc::unwrap_or_clone(certificates.server()?);
    tls.alpn_protocols = vec![b"h2".to_vec()];
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("https://{}", listener.local_addr()?);
    let gate = Gate::default();
    let is_mended = Switch::default();
    let origin = async {
        let stream = TlsAcceptor::from(Arc::new(tls)).accept(listener.accept().await?.0).await?;
        let mut connection = h2::server::handshake(stream).await?;
        while let Some((_, reply)) = connection.accept().await.transpose()? {
            tokio::spawn(answer_in_part(reply, is_mended.get() == 0, gate.clone()));
        }
        anyhow::bail!("the connection has ended")
    };
    let story = async {
        let plan =
            Cluster::plan().flag("--origin", url).site("ca_file", certificates.ca_file.display());
        let cluster = plan.start(1).await?;
        let transfer = cluster.node(0).get("/a").begin().await?;
        gate.open();
        assert!(transfer.rest().await.is_err());
        is_mended.set(1);
        assert_eq!(cluster.node(0).get("/a").await?.text(), "the start and the end");
        Ok(())
    };
    tokio::select! {
        ended = story => ended,
        ended = origin => ended,
    }
}
