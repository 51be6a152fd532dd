//! `up`: a cluster to play with.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket},
    path::PathBuf,
};

use anyhow::{Result, bail};
use clap::Args;
use futures_util::future::join_all;
use shoal_testnet::{Addresses, Cluster, Node, Origin, binary};
use tokio::{
    signal::unix::{SignalKind, signal},
    sync::mpsc,
};

use crate::demo;

const COMMANDS: &str = "kill N, stop N, restart N, add, status or quit";

#[derive(Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..=64))]
    nodes: u8,
    /// The origin to cache [default: a built-in demo]
    #[arg(long, value_name = "URL")]
    origin: Option<String>,
    /// The origin's preset
    #[arg(long, value_name = "NAME")]
    preset: Option<String>,
    /// A config file for every node
    #[arg(long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// A setting for every node; repeatable
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
    let [mut interrupt, mut terminate, mut hang_up] =
        [signal(kinds[0])?, signal(kinds[1])?, signal(kinds[2])?];

    let needs_demo = options.origin.is_none() && options.config.is_none();
    let demo = if needs_demo { Some(Origin::start(demo::answer).await?) } else { None };
    let origin = options.origin.clone().or(demo.as_ref().map(|demo| demo.url.clone()));
    let config = options.config.map(|path| path.display().to_string());
    let flags = [("--origin", origin.clone()), ("--preset", options.preset), ("--config", config)];
    let flags = flags.into_iter().filter_map(|(flag, value)| Some((flag, value?)));
    let flags = flags.chain(options.set.into_iter().map(|setting| ("--set", setting)));
    let plan =
        flags.fold(Cluster::plan().at(addresses), |plan, (flag, value)| plan.flag(flag, value));

    let mut cluster = plan.start(options.nodes.into()).await?;
    welcome(&cluster, origin.as_deref(), needs_demo)?;
    let mut lines = typed_lines();
    loop {
        let line = tokio::select! {
            Some(line) = lines.recv() => line,
            _ = interrupt.recv() => break,
            _ = terminate.recv() => break,
            _ = hang_up.recv() => break,
        };
        match line.split_whitespace().collect::<Vec<_>>()[..] {
            [] => {}
            ["quit" | "exit"] => break,
            ref words => {
                execute(&mut cluster, words).await.unwrap_or_else(|error| println!("{error:#}"))
            }
        }
    }
    let stopping = join_all(cluster.nodes().iter().map(Node::stop));
    let _ = tokio::time::timeout(std::time::Duration::from_secs(3), stopping).await;
    Ok(())
}

async fn execute(cluster: &mut Cluster, words: &[&str]) -> Result<()> {
    let node = |name: &str| cluster.named(&format!("node{}", name.trim_start_matches("node")));
    match *words {
        ["kill", name] => node(name)?.kill(),
        ["stop", name] => drop(node(name)?.stop().await?),
        ["restart" | "start", name] => {
            let _ = node(name)?.stop().await;
            node(name)?.start().await?;
        }
        ["add"] => cluster.grow(1).await?,
        ["status"] => {}
        _ => bail!("Type {COMMANDS}."),
    }
    list(cluster);
    Ok(())
}

fn list(cluster: &Cluster) {
    for node in cluster.nodes() {
        let state = if node.is_running() { "running" } else { "stopped" };
        println!("  {:<7}{state}  {}  admin {}", node.name, node.url(""), node.at.admin);
    }
}

fn welcome(cluster: &Cluster, origin: Option<&str>, is_demo: bool) -> Result<()> {
    let first = cluster.node(0);
    let last = cluster.node(cluster.nodes().len() - 1);
    let origin = if is_demo { Some("a demo origin") } else { origin };
    println!("\nShoal is running in front of {}.\n", origin.unwrap_or("the configured sites"));
    list(cluster);

    let shoalctl = binary("shoalctl")?;
    let here = std::env::current_dir()?;
    let shoalctl = shoalctl.strip_prefix(here).unwrap_or(&shoalctl).display();
    let path = if is_demo { "/hello" } else { "/" };
    println!("\nIn another terminal, try these. Cache-Status says which node did what.\n");
    println!("  curl -i {}\n  curl -i {}", first.url(path), last.url(path));
    println!(
        "  export SHOAL_ADMIN={} SHOAL_SECRET_FILE={}",
        first.at.admin,
        first.secret_file.display()
    );
    for command in ["status".to_owned(), format!("locate {path}"), format!("purge {path}")] {
        println!("  {shoalctl} {command}");
    }
    println!("\nThe dashboard: http://{}/#token={}", first.at.admin, first.token()?);
    println!("\nLogs are in {}.", cluster.dir().display());
    println!("Here, type {COMMANDS}. Ctrl-C stops everything and deletes the data.");
    Ok(())
}

/// Ports that are easy to remember, or the next ones that are free.
fn addresses(number: usize) -> Addresses {
    let free = |base: u16| {
        let ports = (base + number as u16..u16::MAX).step_by(300);
        let mut candidates = ports.map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
        let is_free =
            |addr: &SocketAddr| TcpListener::bind(addr).is_ok() && UdpSocket::bind(addr).is_ok();
        candidates.find(is_free).unwrap_or((Ipv4Addr::LOCALHOST, base).into())
    };
    Addresses { http: free(8080), admin: free(8180), peer: free(8280) }
}

/// On a thread of its own, because a read from a terminal cannot be cancelled.
fn typed_lines() -> mpsc::Receiver<String> {
    let (sender, lines) = mpsc::channel(16);
    // Reading the terminal from the background would stop the whole process.
    let foreground = rustix::termios::tcgetpgrp(std::io::stdin());
    if foreground.is_err() || foreground == Ok(rustix::process::getpgrp()) {
        let typed = || std::io::stdin().lines().map_while(Result::ok);
        std::thread::spawn(move || typed().try_for_each(|line| sender.blocking_send(line)));
    }
    lines
}
