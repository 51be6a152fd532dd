//! Nodes die, freeze and come back, and clients do not notice.

use futures_util::future::try_join_all;
use shoal_testnet::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpSocket,
};

use crate::{KIB, MIB, Switch, plain_origin, sweep};

#[tokio::test]
async fn killing_a_node_under_load_loses_no_request_and_no_popular_object() -> Result<()> {
    const OBJECTS: usize = 300;
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).set("cluster.local_cache", false).start(3).await?;
    sweep(OBJECTS, |n| cluster.node(n)).await?;
    sweep(OBJECTS, |n| cluster.node(n + 1)).await?;
    let all_copied = async || Ok(cluster.total("shoal_objects").await? == 2.0 * OBJECTS as f64);
    eventually("every object has two copies", all_copied).await?;

    let survivor = |n| {
        if n == OBJECTS / 4 {
            cluster.node(2).kill();
        }
        cluster.node(n % 2)
    };
    assert_eq!(sweep(OBJECTS, survivor).await?, OBJECTS);
    assert_eq!(sweep(OBJECTS, |n| cluster.node(1 - n % 2)).await?, OBJECTS);

    assert!(cluster.total("shoal_peer_failovers_total").await? > 0.0);
    assert_eq!(origin.fetches(), OBJECTS as u64);
    Ok(())
}

#[tokio::test]
async fn the_whole_cluster_restarts_warm_after_a_stop_and_after_a_crash() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    sweep(100, |n| cluster.node(n)).await?;

    try_join_all(cluster.nodes().iter().map(Node::stop)).await?;
    for round in 1..=2 {
        try_join_all(cluster.nodes().iter().map(Node::start)).await?;
        cluster.agree().await?;
        eventually("all have caught up", async || {
            Ok(cluster.total("shoal_catching_up").await? == 0.0)
        })
        .await?;
        assert_eq!(sweep(100, |n| cluster.node(n + round)).await?, 100);
        cluster.nodes().iter().for_each(Node::kill);
    }
    assert_eq!(origin.fetches(), 100);
    Ok(())
}

#[tokio::test]
async fn a_frozen_owner_is_passed_over_once_and_then_not_asked() -> Result<()> {
    let origin = plain_origin().await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [entry, frozen] = cluster.first();
    let first = cluster.path_on(frozen, "/a").await?;
    let second = cluster.path_on(frozen, "/b").await?;

    frozen.freeze()?;
    assert_eq!(entry.get(&first).await?.text(), first);
    let failovers = entry.metric("shoal_peer_failovers_total").await?;
    assert_eq!(entry.get(&second).await?.text(), second);
    assert_eq!(entry.metric("shoal_peer_failovers_total").await?, failovers);

    frozen.thaw()?;
    cluster.agree().await?;
    assert_eq!(frozen.get(&first).await?.text(), first);
    Ok(())
}

#[tokio::test]
async fn a_download_goes_on_when_its_owner_dies() -> Result<()> {
    const FILE: Payload = Payload::new(1, 40 * MIB);
    let origin = Origin::start(async |seen| match seen.path.as_str() {
        "/with-validator" => Reply::file(&seen, FILE).max_age(60),
        _ => Reply::chunked(FILE).max_age(60),
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;

    for path in ["/with-validator", "/without"] {
        let [primary, _, entry] = cluster.roles(path).await?;
        let resumed = entry.metric("shoal_transfers_resumed_total").await?;
        let mut transfer = entry.get(path).begin().await?;
        transfer.expect_until(MIB, FILE).await?;

        primary.kill();
        transfer.expect_rest(FILE).await?;

        assert_eq!(entry.metric("shoal_transfers_resumed_total").await?, resumed + 1.0);
        primary.start().await?;
        cluster.agree().await?;
    }
    Ok(())
}

#[tokio::test]
async fn clients_of_the_secondary_share_one_fetch_of_the_rest_when_the_primary_dies() -> Result<()>
{
    const FILE: Payload = Payload::new(3, 8 * MIB);
    let never = Gate::default();
    let origin = Origin::with(&never, async |seen, never| {
        let reply = Reply::file(&seen, FILE).max_age(60);
        if seen.header("range").is_none() { reply.pause_at(3 * MIB, &never) } else { reply }
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, secondary, _] = cluster.roles("/file").await?;
    let mut transfers = try_join_all((0..20).map(|_| secondary.get("/file").begin())).await?;
    try_join_all(transfers.iter_mut().map(|transfer| transfer.expect_until(3 * MIB, FILE))).await?;
    let has_a_part =
        async || Ok(secondary.metric("shoal_disk_used_bytes").await? >= (3 * MIB) as f64);
    eventually("the second copy has caught up", has_a_part).await?;

    primary.kill();
    try_join_all(transfers.into_iter().map(|transfer| transfer.expect_rest(FILE))).await?;

    assert_eq!(origin.fetches(), 2);
    Ok(())
}

#[tokio::test]
async fn sigterm_finishes_the_requests_in_flight() -> Result<()> {
    const FILE: Payload = Payload::new(2, 2 * MIB);
    let gate = Gate::default();
    let origin = Origin::with(&gate, async |seen, gate| {
        Reply::file(&seen, FILE).max_age(60).pause_at(99, &gate)
    })
    .await?;
    let cluster = Cluster::before(&origin).start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;
    let direct = primary.get("/file").begin().await?;
    let relayed = entry.get("/file").begin().await?;

    let finishing = async {
        eventually("it is stopping", async || Ok(!primary.is_ready().await)).await?;
        gate.open();
        tokio::try_join!(direct.expect_rest(FILE), relayed.expect_rest(FILE))
    };
    let (exit, _) = tokio::try_join!(primary.stop(), finishing)?;

    assert!(exit.success());
    assert_eq!(origin.fetches(), 1);
    Ok(())
}

#[tokio::test]
async fn sigterm_spares_the_end_of_an_http_2_response_that_is_still_in_the_kernel() -> Result<()> {
    const FILE: Payload = Payload::new(2, 2 * MIB);
    const DATA: u8 = 0;
    const HEADERS: u8 = 1;
    const SETTINGS: u8 = 4;
    const PING: u8 = 6;
    const WINDOW_UPDATE: u8 = 8;
    let frame = |kind, flags, stream, payload: &[u8]| {
        [&[0, 0, payload.len() as u8, kind, flags, 0, 0, 0, stream], payload].concat()
    };
    let origin = Origin::start(async |seen| Reply::file(&seen, FILE).max_age(60)).await?;
    let cluster = Cluster::before(&origin).start(1).await?;
    let node = cluster.node(0);
    node.get("/").expect(FILE).await?;

    let socket = TcpSocket::new_v4()?;
    socket.set_recv_buffer_size(16 * KIB as u32)?;
    let mut socket = socket.connect(node.at.http).await?;
    let request = [
        b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec(),
        // Windows of 16 MiB, and then GET http://x/.
        frame(SETTINGS, 0, 0, &[0, 4, 1, 0, 0, 0]),
        frame(WINDOW_UPDATE, 0, 0, &[1, 0, 0, 0]),
        frame(HEADERS, 5, 1, &[0x82, 0x86, 0x84, 1, 1, b'x']),
    ];
    socket.write_all(&request.concat()).await?;
    socket.readable().await?;

    let reading = async move {
        eventually("it is stopping", async || Ok(!node.is_ready().await)).await?;
        let mut body = Vec::new();
        let mut head = [0; 9];
        while (body.len() as u64) < FILE.length {
            socket.read_exact(&mut head).await?;
            let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
            socket.read_exact(&mut payload).await?;
            match head[3] {
                DATA => body.extend(payload),
                PING => socket.write_all(&frame(PING, 1, 0, &payload)).await?,
                _ => {}
            }
            socket.write_all(&frame(WINDOW_UPDATE, 0, 0, &[0, 0, 0, 1])).await?;
            // A client on a slow line.
            tokio::time::sleep(std::time::Duration::from_millis(8)).await;
        }
        Ok(body)
    };
    let (exit, body) = tokio::try_join!(node.stop(), reading)?;
    assert!(exit.success() && FILE.has_at(0, &body));
    Ok(())
}

#[tokio::test]
async fn a_download_goes_on_although_the_secondary_still_has_the_version_before() -> Result<()> {
    const VERSIONS: [Payload; 2] = [Payload::new(4, 3 * MIB), Payload::new(5, 3 * MIB)];
    let version = Switch::default();
    let origin = Origin::with(&version, async |seen, version| {
        let reply = Reply::file(&seen, VERSIONS[version.get()]).max_age(3600);
        let is_first_of_new = version.get() == 1 && seen.header("range").is_none();
        if is_first_of_new { reply.pause_at(500 * KIB, &Gate::default()) } else { reply }
    })
    .await?;
    let cluster = Cluster::before(&origin).set("tti", "1h").start(3).await?;
    let [primary, _, entry] = cluster.roles("/file").await?;
    for _ in 0..2 {
        primary.get("/file").expect(VERSIONS[0]).await?;
    }
    cluster.copies_reach("/file", 2).await?;

    // Only the primary knows of this write until its TTI is over.
    primary.request("PUT", "/file").await?;
    version.set(1);
    let mut transfer = entry.get("/file").begin().await?;
    transfer.expect_until(400 * KIB, VERSIONS[1]).await?;
    primary.kill();

    transfer.expect_rest(VERSIONS[1]).await?;
    Ok(())
}
