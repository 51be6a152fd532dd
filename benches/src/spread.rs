//! `spread`: a crowd on one large file, with each node's bandwidth capped by the kernel.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::future::try_join_all;
use shoal_api::{Bandwidth, ByteSize};
use shoal_testnet::{Call, Cluster, Network, Origin, Payload, Reply};
use tokio::{net::TcpListener, time::sleep};

const NODES: usize = 5;
const QUIET: Payload = Payload::new(2, 2 << 20);
const QUIET_FILES: usize = 5;
const PERIOD: Duration = Duration::from_secs(3);

#[derive(Args)]
pub(crate) struct Options {
    /// What each node can send
    #[arg(long, default_value = "100Mbit")]
    bandwidth: Bandwidth,
    #[arg(long, default_value = "32MiB")]
    size: ByteSize,
    /// They all start at once, and each is followed by a new one
    #[arg(long, default_value_t = 40, value_parser = clap::value_parser!(u16).range(1..=1000))]
    clients: u16,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let network = Network::enter(NODES).await.context("this needs network namespaces")?;
    network.cap(options.bandwidth)?;
    println!(
        "| Mode | 0–3 s | 3–6 s | 6–9 s | 9–12 s | 12–15 s | Origin fetches | Most copies of a quiet file |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (spreads, redirects) in [(false, true), (true, true), (true, false)] {
        one_run(&network, &options, spreads, redirects).await?;
    }
    Ok(())
}

async fn one_run(
    network: &Network,
    options: &Options,
    spreads: bool,
    redirects: bool,
) -> Result<()> {
    let file = Payload::new(1, options.size.0);
    let origin =
        Origin::on(TcpListener::bind((Network::HUB, 0)).await?, None, move |seen| async move {
            Reply::file(&seen, if seen.path == "/iso" { file } else { QUIET }).max_age(3600)
        })?;
    let mut plan = network.host(Cluster::before(&origin));
    if spreads {
        plan = plan.set("offload.node_bandwidth", format!("{}B/s", options.bandwidth.0));
    }
    if redirects {
        plan = plan.set("offload.redirect_above", "1MiB");
    }
    let crowd =
        Crowd { cluster: plan.start(NODES).await?, visitors: Cell::new(0), received: Cell::new(0) };

    let clients = (0..options.clients).map(async |_| -> Result<()> {
        loop {
            crowd.download("/iso", file).await?;
        }
    });
    let quiet = async {
        for n in (0..QUIET_FILES).cycle() {
            crowd.download(&format!("/quiet/{n}"), QUIET).await?;
            sleep(PERIOD / 6).await;
        }
        Ok(())
    };
    let mut rates = Vec::new();
    let watching = async {
        for _ in 0..5 {
            let began = Instant::now();
            sleep(PERIOD).await;
            let rate = crowd.received.take() as f64 / began.elapsed().as_secs_f64();
            rates.push(format!("{:.1}×", rate / options.bandwidth.0 as f64));
        }
    };
    tokio::select! {
        failed = async { tokio::try_join!(try_join_all(clients), quiet) } => drop(failed?),
        () = watching => {}
    }

    let mut copies = 0;
    for n in 0..QUIET_FILES {
        copies = copies.max(crowd.cluster.locate(&format!("/quiet/{n}")).await?.holders.len());
    }
    let mode = format!(
        "{}, {}",
        if spreads { "Spread" } else { "Not spread" },
        if redirects { "redirected" } else { "relayed" }
    );
    println!("| {mode} | {} | {} | {copies} |", rates.join(" | "), origin.fetches_of("/iso"));
    Ok(())
}

struct Crowd {
    cluster: Cluster,
    visitors: Cell<usize>,
    /// Only of the file that the crowd wants.
    received: Cell<u64>,
}

impl Crowd {
    /// As a new client, through the next node.
    async fn download(&self, path: &str, payload: Payload) -> Result<()> {
        let visitor = self.visitors.replace(self.visitors.get() + 1);
        let get = |url: &str| Call::new("GET", url).header("user-agent", visitor).begin();
        let mut transfer = get(&self.cluster.node(visitor).url(path)).await?;
        if transfer.head.status == 307 {
            transfer = get(transfer.head.header("location")).await?;
        }
        while let Some(piece) = transfer.piece().await? {
            ensure!(
                payload.has_at(transfer.read - piece.len() as u64, &piece),
                "wrong bytes in {path}"
            );
            self.received
                .update(|bytes| bytes + if path == "/iso" { piece.len() as u64 } else { 0 });
        }
        ensure!(transfer.read == payload.length, "{path} gave {}", transfer.head.status);
        Ok(())
    }
}
