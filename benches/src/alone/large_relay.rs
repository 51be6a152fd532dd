//! A large object through an entry node, beside the same bytes over quinn and nothing else.
//!
//! In both, the sender and the receiver share one core.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use bytes::Bytes;
use quinn::{ClientConfig, Endpoint, EndpointConfig, ServerConfig, TokioRuntime};
use shoal_membership::{MAX_MTU, Transport};
use shoal_testnet::{Cluster, Node, Origin};

use crate::compare::{load::Load, median, servers::Cores, work::Work};

const ROUND: Duration = Duration::from_secs(3);

pub(super) async fn run(origin: &Origin, cores: Cores) -> Result<()> {
    let cluster = cores.pin(Cluster::before(origin)).start(3).await?;
    let path = format!("{}0", Work::Large.folder());
    let [.., entry] = cluster.roles(&path).await?;
    for _ in 0..2 {
        entry.get(&path).await?;
    }
    cluster.copies_reach(&path, 2).await?;

    let mut rates = Vec::new();
    for _ in 0..5 {
        let bare = tokio::task::spawn_blocking(move || {
            cores.join_servers()?;
            tokio::runtime::Builder::new_current_thread()
                .enable_all()
                .build()?
                .block_on(bare_quinn())
        });
        let bare = bare.await??;
        let before = entry.metric("shoal_peer_bytes").await?;
        let elapsed = Load::new(Work::Large, ROUND).wrk(entry.at.http).await?.elapsed;
        rates.push([
            (entry.metric("shoal_peer_bytes").await? - before) / elapsed.as_secs_f64(),
            bare,
        ]);
    }
    let load = Load::new(Work::Large, ROUND);
    let (_, wait) = tokio::try_join!(load.wrk(entry.at.http), wait_for_a_range(entry, &path))?;
    ensure!(origin.fetches_of(&path) == 1, "there were misses where hits were due");
    let [relayed, bare] = [0, 1].map(|n| median(rates.iter().map(|pair| pair[n])) / 1e6);
    println!(
        "A relay: {relayed:.0} MB/s. Bare quinn: {bare:.0} MB/s. That is {:.0}%",
        100.0 * relayed / bare
    );
    println!("A small range on the same way, under that load: {wait:.1?}");
    Ok(())
}

/// The median time that 1 KiB of the object takes, over one round.
async fn wait_for_a_range(entry: &Node, path: &str) -> Result<Duration> {
    let began = Instant::now();
    let mut waits = Vec::new();
    while began.elapsed() < ROUND {
        let asked = Instant::now();
        let got = entry.get(path).range("0-1023").await?;
        ensure!(got.status == 206, "{got:?}");
        waits.push(asked.elapsed().as_secs_f64());
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    Ok(Duration::from_secs_f64(median(waits)))
}

/// In bytes a second.
async fn bare_quinn() -> Result<f64> {
    let identity = rcgen::generate_simple_self_signed(["localhost".to_owned()])?;
    let key =
        quinn::rustls::pki_types::PrivatePkcs8KeyDer::from(identity.signing_key.serialize_der());
    let mut roots = quinn::rustls::RootCertStore::empty();
    roots.add(identity.cert.der().clone())?;
    let mut tuning = quinn::TransportConfig::default();
    tuning
        .initial_mtu(MAX_MTU)
        .mtu_discovery_config(None)
        .stream_receive_window((4u32 << 20).into());
    let tuning = Arc::new(tuning);
    let mut server = ServerConfig::with_single_cert(vec![identity.cert.der().clone()], key.into())?;
    let mut client = ClientConfig::with_root_certificates(roots.into())?;
    server.transport_config(tuning.clone());
    client.transport_config(tuning);
    let endpoint = |server| -> Result<Endpoint> {
        let mut config = EndpointConfig::default();
        config.max_udp_payload_size(MAX_MTU)?;
        Ok(Endpoint::new(
            config,
            server,
            Transport::bind(([127, 0, 0, 1], 0).into())?,
            Arc::new(TokioRuntime),
        )?)
    };
    let sender = endpoint(Some(server))?;
    let receiver = endpoint(None)?;
    let connecting = receiver.connect_with(client, sender.local_addr()?, "localhost")?;

    tokio::spawn(async move {
        let mut stream = sender.accept().await?.await.ok()?.open_uni().await.ok()?;
        let piece = Bytes::from(vec![7; 256 << 10]);
        while stream.write_chunk(piece.clone()).await.is_ok() {}
        Some(())
    });
    let mut stream = connecting.await?.accept_uni().await?;
    let began = Instant::now();
    let mut bytes = 0;
    let mut packets = [const { Bytes::new() }; 64];
    while began.elapsed() < ROUND
        && let Some(count) = stream.read_chunks(&mut packets).await?
    {
        bytes += packets[..count].iter().map(Bytes::len).sum::<usize>();
    }
    Ok(bytes as f64 / began.elapsed().as_secs_f64())
}
