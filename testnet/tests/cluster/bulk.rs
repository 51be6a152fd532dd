//! Large bodies between nodes over plain TCP.

use std::net::SocketAddr;

use futures_util::future::try_join_all;
use shoal_api::{State, Status};
use shoal_testnet::*;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};

use crate::{KIB, MIB};

const LARGE: Payload = Payload::new(1, 40 * MIB);

/// `/N` has N KiB. It has no validator under `/plain`, and is not stored under `/private`.
fn file(path: &str) -> Payload {
    let size: u64 = path.rsplit('/').next().and_then(|size| size.parse().ok()).unwrap_or(0);
    Payload::new(size, size * KIB)
}

async fn files() -> Result<Origin> {
    Origin::start(async |seen| {
        let payload = file(&seen.path);
        match seen.path.split('/').nth(1) {
            Some("plain") => Reply::bytes(payload.bytes(0..payload.length)).max_age(3600),
            Some("private") => Reply::file(&seen, payload).cache_control("private"),
            _ => Reply::file(&seen, payload).max_age(3600),
        }
    })
    .await
}

fn plan(origin: &Origin) -> Plan {
    Cluster::before(origin).set("cluster.bulk", "tcp")
}

async fn bulk_bytes(node: &Node) -> Result<u64> {
    Ok(node.metric("shoal_bulk_bytes").await? as u64)
}

#[tokio::test]
async fn large_cached_bodies_take_the_bulk_path_and_others_do_not() -> Result<()> {
    let origin = files().await?;
    let cluster = plan(&origin).start(3).await?;
    for (path, is_bulk) in [
        ("/0", false),
        ("/64", false),
        ("/65", true),
        ("/700", true),
        ("/9000", true),
        ("/plain/3000", true),
        ("/private/3000", false),
    ] {
        let [.., entry] = cluster.roles(path).await?;
        let before = bulk_bytes(entry).await?;
        // A miss, and hits until the owner has opened its file.
        for _ in 0..12 {
            entry.get(path).expect(file(path)).await?;
        }
        let expected = if is_bulk { 12 * file(path).length } else { 0 };
        assert_eq!(bulk_bytes(entry).await? - before, expected, "{path}");
    }

    let [.., entry] = cluster.roles("/9000").await?;
    let got = entry.get("/9000").range("1000001-3000000").await?;
    assert!(got.status == 206 && got.body == file("/9000").bytes(1_000_001..3_000_001));
    assert_eq!(entry.request("HEAD", "/9000").await?.header("content-length"), "9216000");
    assert_eq!(cluster.total("shoal_bulk_fallbacks").await?, 0.0);
    assert_eq!(origin.fetches_of("/9000"), 1);
    Ok(())
}

#[tokio::test]
async fn a_client_that_hangs_up_leaves_no_byte_for_the_next() -> Result<()> {
    let origin = files().await?;
    let cluster = plan(&origin).start(3).await?;
    let entry = cluster.node(0);
    let client = async |number: u64| -> Result<()> {
        for turn in 0..12 {
            let path = format!("/{}", [100, 300, 2000][turn % 3] + (number + turn as u64) % 5);
            let mut transfer = entry.get(&path).begin().await?;
            if (number + turn as u64).is_multiple_of(3) {
                transfer.expect_until(1, file(&path)).await?;
            } else {
                transfer.expect_rest(file(&path)).await?;
            }
        }
        Ok(())
    };
    try_join_all((0..40).map(client)).await?;
    assert!(bulk_bytes(entry).await? > 0);
    assert_eq!(origin.fetches(), 15);
    Ok(())
}

#[tokio::test]
async fn a_transfer_goes_on_from_the_secondary_when_its_owner_dies_or_freezes() -> Result<()> {
    let origin = files().await?;
    for (path, freezes) in [("/40000", false), ("/40001", true), ("/plain/40000", false)] {
        let cluster = plan(&origin).start(3).await?;
        let [primary, secondary, entry] = cluster.roles(path).await?;
        primary.get(path).expect(file(path)).await?;
        primary.get(path).expect(file(path)).await?;
        let length = file(path).length as f64;
        let has_copied = async || Ok(secondary.metric("shoal_disk_used").await? >= length);
        eventually("the copy is whole", has_copied).await?;

        let mut transfer = entry.get(path).begin().await?;
        transfer.expect_until(MIB, file(path)).await?;
        if freezes {
            primary.freeze()?
        } else {
            primary.kill()
        }
        transfer.expect_rest(file(path)).await?;
        assert_eq!(entry.metric("shoal_transfers_resumed").await?, 1.0, "{path}");
        assert!(bulk_bytes(entry).await? >= file(path).length);
        assert_eq!(origin.fetches_of(path), 1);
    }
    Ok(())
}

#[tokio::test]
async fn an_origin_that_breaks_off_cuts_the_client_and_leaves_the_path_open() -> Result<()> {
    let origin = Origin::start(async |_| {
        let reply = Reply::chunked(LARGE).header("content-length", LARGE.length);
        reply.max_age(3600).cut_at(3 * MIB)
    })
    .await?;
    let cluster = plan(&origin).start(3).await?;
    let [.., entry] = cluster.roles("/file").await?;
    assert!(entry.get("/file").expect(LARGE).await.is_err());
    assert!(bulk_bytes(entry).await? > 0);
    assert_eq!(origin.fetches(), 1);
    assert!(!entry.log().contains("bulk path"), "{}", entry.log());
    Ok(())
}

#[tokio::test]
async fn nodes_with_different_settings_use_quic() -> Result<()> {
    let origin = files().await?;
    let mut cluster = plan(&origin).start(2).await?;
    let node = &mut cluster.nodes_mut()[0];
    node.stop().await?;
    node.flags.extend(["--set".into(), "cluster.bulk=quic".into()]);
    node.start().await?;
    cluster.agree().await?;
    assert!(TcpStream::connect(cluster.node(0).at.peer).await.is_err(), "its port is open");

    for size in 200..220 {
        let path = format!("/{size}");
        cluster.node(size).get(&path).expect(file(&path)).await?;
    }
    assert!(cluster.total("shoal_peer_bytes").await? > 0.0);
    assert_eq!(cluster.total("shoal_bulk_").await?, 0.0);
    Ok(())
}

/// Passes datagrams between each caller and `to`, as a NAT does that forwards only UDP.
async fn forward_udp(from: SocketAddr, to: SocketAddr) -> Result<()> {
    let public = std::sync::Arc::new(tokio::net::UdpSocket::bind(from).await?);
    let mut inner = std::collections::HashMap::new();
    let mut packet = vec![0; 65_536];
    loop {
        let (length, caller) = public.recv_from(&mut packet).await?;
        if let std::collections::hash_map::Entry::Vacant(slot) = inner.entry(caller) {
            let socket = std::sync::Arc::new(tokio::net::UdpSocket::bind((from.ip(), 0)).await?);
            let socket = slot.insert(socket).clone();
            let public = public.clone();
            tokio::spawn(async move {
                let mut packet = vec![0; 65_536];
                while let Ok(length) = socket.recv(&mut packet).await {
                    let _ = public.send_to(&packet[..length], caller).await;
                }
            });
        }
        inner[&caller].send_to(&packet[..length], to).await?;
    }
}

/// Two nodes. The second is known by `public`, where its peers' TCP does not reach it.
async fn behind_nat(origin: &Origin, public: SocketAddr) -> Result<Cluster> {
    let mut cluster = plan(origin).start(1).await?;
    let seed = format!("--seed={}", cluster.node(0).at.peer);
    let owner = cluster.prepare();
    owner.flags.extend([seed, "--set".into(), format!("advertise={public}")]);
    tokio::spawn(forward_udp(public, owner.at.peer));
    owner.start().await?;
    let [entry, owner] = cluster.first();
    let have_met = async || Ok(entry.sees(owner).await? == Some(State::Alive));
    eventually("they have met", have_met).await?;
    Ok(cluster)
}

#[tokio::test]
async fn a_port_that_is_closed_silent_or_another_programs_falls_back_to_quic() -> Result<()> {
    let origin = Origin::start(async |seen| Reply::file(&seen, file("/500")).max_age(3600)).await?;
    for cause in ["refused", "does not answer", "another program"] {
        let public = Addresses::random().peer;
        let listener =
            if cause == "refused" { None } else { Some(TcpListener::bind(public).await?) };
        let _silent = if cause == "another program" {
            tokio::spawn(async move {
                let (mut socket, _) = listener?.accept().await.ok()?;
                socket.read_exact(&mut [0; 16]).await.ok()?;
                socket.write_all(&vec![b'x'; 1 << 20]).await.ok()
            });
            None
        } else {
            listener
        };
        let cluster = behind_nat(&origin, public).await?;
        let [entry, owner] = cluster.first();
        let path = cluster.path_on(owner, "/file").await?;

        entry.get(&path).expect(file("/500")).await?;
        assert_eq!(entry.metric("shoal_bulk_fallbacks").await?, 1.0);
        let status: Status = entry.api("/v1/status").await?;
        let notes = status.nodes.into_iter().flat_map(|node| node.report);
        let notes: String = notes.flat_map(|report| report.slow_paths).collect();
        assert!(notes.contains("bulk path to node2") && notes.contains(cause), "{notes}");
    }
    Ok(())
}

#[tokio::test]
async fn a_ticket_works_once_and_a_guess_never() -> Result<()> {
    let origin = Origin::start(async |seen| Reply::file(&seen, file("/500")).max_age(3600)).await?;
    let public = Addresses::random().peer;
    let listener = TcpListener::bind(public).await?;
    let cluster = behind_nat(&origin, public).await?;
    let [entry, owner] = cluster.first();
    let path = cluster.path_on(owner, "/file").await?;

    let present = async |claim: [u8; 16]| -> Result<TcpStream> {
        let mut socket = TcpStream::connect(owner.at.peer).await?;
        socket.write_all(&claim).await?;
        Ok(socket)
    };
    let relay = async {
        let (mut near, _) = listener.accept().await?;
        let mut claim = [0; 16];
        near.read_exact(&mut claim).await?;
        let mut far = present(claim).await?.take(16 + file("/500").length);
        tokio::io::copy(&mut far, &mut near).await?;
        Ok(claim)
    };
    let (_, claim) = tokio::try_join!(entry.get(&path).expect(file("/500")), relay)?;
    assert_eq!(bulk_bytes(entry).await?, file("/500").length);

    for claim in [claim, [0; 16]] {
        assert_eq!(present(claim).await?.read(&mut [0; 16]).await?, 0);
    }
    Ok(())
}
