//! More than a node was sized for.

use futures_util::{StreamExt, TryStreamExt, stream};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use shoal_testnet::*;
use tokio::{
    io::AsyncWriteExt,
    net::{TcpSocket, TcpStream},
};

use crate::{KIB, MIB};

#[tokio::test]
async fn ten_thousand_idle_and_a_thousand_slow_clients_take_bounded_memory() -> Result<()> {
    const FILE: Payload = Payload::new(1, 32 * MIB);
    let most = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: most, maximum: most })?;
    if most.is_some_and(|files| files < 16_000) {
        return skip("this needs 16,000 open files");
    }
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    let cluster = Cluster::before(&origin).flag("--memory-size", "16MiB").start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;
    primary.get("/file").expect(FILE).await?;

    let connect = async |n: usize| -> Result<_> {
        let socket = TcpSocket::new_v4()?;
        socket.set_recv_buffer_size(4096)?;
        let mut stream = socket.connect(entry.at.http).await?;
        // Those who stall in their headers, those who never read, and those who say nothing.
        match n % 22 {
            0 => stream.write_all(b"GET /file HTTP/1.1\r\nHo").await?,
            1 => stream.write_all(b"GET /file HTTP/1.1\r\nHost: x\r\n\r\n").await?,
            _ => {}
        }
        Ok(stream)
    };
    let crowd: Vec<_> =
        stream::iter(0..11_000).map(connect).buffer_unordered(64).try_collect().await?;
    eventually("all are served", async || Ok(entry.metric("shoal_requests_total").await? == 500.0))
        .await?;

    let relayed = async || entry.metric("shoal_peer_bytes").await;
    let is_stuck = async || {
        let before = relayed().await?;
        tokio::time::sleep(std::time::Duration::from_millis(300)).await;
        Ok(relayed().await? == before)
    };
    eventually("every buffer is full", is_stuck).await?;

    entry.get("/file").expect(FILE).await?;
    for node in [primary, entry] {
        assert!(node.usage().anonymous < 400 * MIB, "{} has {:?}", node.name, node.usage());
    }
    drop(crowd);
    eventually("all are gone", async || Ok(entry.metric("shoal_connections ").await? <= 1.0)).await
}

#[tokio::test]
async fn a_node_out_of_file_descriptors_sheds_with_503_and_then_recovers() -> Result<()> {
    const FILE: Payload = Payload::new(1, 2 * MIB);
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(600)).await?;
    let plan = Cluster::before(&origin).through(&["prlimit", "--nofile=160"]);
    let cluster = plan.start(1).await?;
    let node = cluster.node(0);
    node.get("/before").expect(FILE).await?;

    let connect = |_| TcpStream::connect(node.at.http);
    let crowd: Vec<_> = stream::iter(0..400).then(connect).try_collect().await?;
    let shed = raw(node.at.http, "GET /before HTTP/1.1\r\nHost: x\r\n\r\n").await?;
    assert!(shed.starts_with("HTTP/1.1 503") && shed.contains("limit on open files"), "{shed}");
    let cause = r#"shoal_saturated{cause="file_descriptors"}"#;
    eventually("it says why", async || Ok(node.metric(cause).await? == 1.0)).await?;
    assert!(node.get("/before").expect(FILE).await?.is_hit(), "for a client that is inside");

    drop(crowd);
    eventually("it recovers", async || Ok(node.metric(cause).await? == 0.0)).await?;
    Call::new("GET", &node.url("/after")).expect(FILE).await.map(drop)
}

#[tokio::test]
async fn open_packs_leave_file_descriptors_for_clients() -> Result<()> {
    let origin = Origin::start(async |_| Reply::bytes(vec![0; 16 << 10]).max_age(600)).await?;
    let plan = Cluster::before(&origin).through(&["prlimit", "--nofile=160"]);
    // Two of these objects fill a pack.
    let cluster = plan.flag("--disk-size", "16MiB").start(1).await?;
    let node = cluster.node(0);
    for n in 0..400 {
        node.get(&format!("/{n}")).await?;
    }

    let connect = |_| TcpStream::connect(node.at.http);
    let _crowd: Vec<_> = stream::iter(0..68).then(connect).try_collect().await?;
    let response = raw(node.at.http, "GET /0 HTTP/1.0\r\n\r\n").await?;
    assert!(response.starts_with("HTTP/1.0 200"), "{response:.200}");
    Ok(())
}

#[tokio::test]
#[ignore = "makes over a million requests; run by `make test-long`"]
async fn floods_of_urls_variants_tags_and_purges_take_bounded_memory() -> Result<()> {
    const FLOOD: u64 = 300_000;
    let origin = Origin::start(async |seen| {
        let tags: Vec<_> = (0..20).map(|n| format!("{}-{n}", seen.number)).collect();
        let reply = Reply::bytes(vec![0; KIB as usize]).max_age(600).header("vary", "x-flavour");
        reply.header("surrogate-key", tags.join(" "))
    })
    .await?;
    let plan = Cluster::before(&origin).flag("--memory-size", "16MiB").flag("--disk-size", "64MiB");
    let cluster = plan
        .set("invalidation.log_marks", 20_000)
        .set("invalidation.purge_from", "127.0.0.1")
        .start(1)
        .await?;
    let node = cluster.node(0);

    let floods: [fn(&Node, u64) -> Call; 4] = [
        |node, n| node.get(&format!("/{n}")),
        |node, n| node.get("/one").header("x-flavour", n),
        |node, n| node.request("PURGE", &format!("/{n}")),
        |node, n| node.request("PUT", &format!("/{n}")),
    ];
    for flood in floods {
        let send = async |n| flood(node, n).await.map(|got| assert_eq!(got.status, 200));
        stream::iter((0..FLOOD).map(Ok)).try_for_each_concurrent(64, send).await?;
        println!("{:?}, {} on disk", node.usage(), space_used(&node.data_dir));
        assert!(node.usage().anonymous < (16 + 128) * MIB && space_used(&node.data_dir) < 67 * MIB);
    }
    node.get("/after").await?;
    assert!(node.get("/after").await?.is_hit());
    Ok(())
}
