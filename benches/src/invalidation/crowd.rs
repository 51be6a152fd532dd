//! `crowd`: many clients read and write a few pages, and every read is checked against the writes.

use std::{
    cell::{Cell, RefCell},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use clap::Args;
use futures_util::future::try_join_all;
use rand::{RngExt, SeedableRng, distr::weighted::WeightedIndex, rngs::StdRng};
use shoal_api::Span;
use shoal_testnet::{Cluster, Origin, Reply, Seen};

const NODES: usize = 8;
const PAGES: usize = 1000;
/// So many clients with each Zipf exponent: the usual visitors, and the crowd.
const CLIENTS: [(usize, f64); 2] = [(8, 1.0), (56, 4.0)];
const WRITES: f64 = 0.05;
const THINKING: Duration = Duration::from_millis(50);
/// What a mark's delivery may add to the TTI.
const DELIVERY: Duration = Duration::from_secs(1);

#[derive(Args)]
pub(crate) struct Options {
    /// The length of each run
    #[arg(long, default_value = "70s")]
    duration: Span,
    #[arg(long, value_delimiter = ',', default_value = "0,1s,10s,60s")]
    tti: Vec<Span>,
}

/// What the clients have seen, all together.
#[derive(Default)]
struct Tally {
    /// For each page, the versions that were written and when each was acknowledged.
    written: RefCell<Vec<Vec<(u64, Instant)>>>,
    reads: Cell<u64>,
    outdated: Cell<u64>,
    longest: Cell<Duration>,
    own_stale: Cell<u64>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    println!(
        "| Mode | TTI | Reads | Writes | Origin reads | Marks sent | Outdated hits | Longest outdated | Stale for its writer |"
    );
    println!("|---|---|--:|--:|--:|--:|--:|--:|--:|");
    for mode in ["node", "client"] {
        for &tti in &options.tti {
            one_run(mode, tti, options.duration.0).await?;
        }
    }
    Ok(())
}

async fn one_run(mode: &str, tti: Span, duration: Duration) -> Result<()> {
    let versions: Arc<[AtomicU64]> = (0..PAGES).map(|_| AtomicU64::new(0)).collect();
    let page = async |seen: Seen, versions: Arc<[AtomicU64]>| {
        let page = seen.path[1..].parse().unwrap_or(0);
        let is_write = u64::from(!seen.method.is_safe());
        Reply::text(versions[page].fetch_add(is_write, SeqCst) + is_write).max_age(3600)
    };
    let origin = Origin::with(&versions, page).await?;
    let plan =
        Cluster::before(&origin).flag("--tti", tti).set("invalidation.read_your_writes", mode);
    let cluster = plan.flag("--threads", 1).start(NODES).await?;

    let tally = Tally { written: vec![Vec::new(); PAGES].into(), ..Tally::default() };
    let exponents =
        CLIENTS.iter().flat_map(|&(count, exponent)| std::iter::repeat_n(exponent, count));
    let end = Instant::now() + duration;
    let visit = |(n, exponent)| client(&cluster, &tally, n, exponent, mode == "client", end);
    try_join_all(exponents.enumerate().map(visit)).await?;

    let writes: u64 = versions.iter().map(|version| version.load(SeqCst)).sum();
    let origin_reads = origin.fetches() - writes;
    let marks = cluster.total("shoal_marks_sent").await?;
    let [reads, outdated, own_stale] =
        [tally.reads, tally.outdated, tally.own_stale].map(Cell::into_inner);
    let longest = tally.longest.get();
    println!(
        "| {mode} | {tti} | {reads} | {writes} | {origin_reads} | {marks} | {outdated} | {:.2} s | {own_stale} |",
        longest.as_secs_f64()
    );
    ensure!(own_stale == 0, "a writer did not read its own write");
    ensure!(longest <= tti.0 + DELIVERY, "a page was outdated for longer than the TTI allows");
    Ok(())
}

/// With the cookie a client goes through any node. Without it, it stays with one.
async fn client(
    cluster: &Cluster,
    tally: &Tally,
    n: usize,
    exponent: f64,
    roams: bool,
    end: Instant,
) -> Result<()> {
    let mut rng = StdRng::seed_from_u64(n as u64);
    let popularity = WeightedIndex::new((1..=PAGES).map(|rank| (rank as f64).powf(-exponent)))?;
    let mut own = vec![0; PAGES];
    let mut cookie = String::from("visitor=1");
    while Instant::now() < end {
        tokio::time::sleep(THINKING.mul_f64(rng.random_range(0.0..2.0))).await;
        let page = rng.sample(&popularity);
        let writes = rng.random_bool(WRITES);
        let node = cluster.node(if roams { rng.random_range(0..NODES) } else { n });
        let call = node.request(if writes { "POST" } else { "GET" }, &format!("/{page}"));
        let began = Instant::now();
        let got = call.header("cookie", &cookie).await?;
        let version = got.text().parse()?;
        if writes {
            own[page] = version;
            tally.written.borrow_mut()[page].push((version, Instant::now()));
            if let Some((pair, _)) = got.header("set-cookie").split_once(';') {
                pair.clone_into(&mut cookie);
            }
        } else {
            tally.read(page, version, began, own[page]);
        }
    }
    Ok(())
}

impl Tally {
    fn read(&self, page: usize, version: u64, began: Instant, own: u64) {
        let written = &self.written.borrow()[page];
        let superseded = written.iter().find(|(newer, _)| *newer > version).map(|&(_, at)| at);
        let outdated_for = superseded.and_then(|at| began.checked_duration_since(at));
        self.reads.update(|reads| reads + 1);
        self.outdated.update(|outdated| outdated + u64::from(outdated_for.is_some()));
        self.longest.update(|longest| longest.max(outdated_for.unwrap_or_default()));
        self.own_stale.update(|stale| stale + u64::from(version < own));
    }
}
