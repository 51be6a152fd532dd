//! `replay`: a trace or a model against a real cache, in front of a built-in origin.

mod driver;

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use anyhow::{Context, Result, ensure};
use clap::Args;
pub(crate) use driver::{Pace, drive, origin_on};
use serde::Serialize;
use shoal_api::{ByteSize, Span};
use shoal_storage::Policy;
use shoal_testnet::Cluster;

use crate::{
    model::{
        Model,
        generate::{Generator, Scaling, factor},
    },
    report::{Output, Plot, Report, Unit, percent},
    simulate::{Placement, Room, Setup, outcome_of},
    trace::{Event, Trace},
};

const QUANTILES: [(&str, f64); 5] =
    [("p50", 0.5), ("p90", 0.9), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)];

#[derive(Args)]
pub(crate) struct Options {
    /// A trace, or a model as `fit` writes it
    source: PathBuf,
    /// The URLs of a cache's nodes, which are asked in turn [default: start a Shoal cluster]
    #[arg(
        long,
        value_name = "URL",
        value_delimiter = ',',
        visible_alias = "target",
        requires = "origin_listen"
    )]
    to: Vec<String>,
    /// Where the built-in origin listens. That cache must fetch from there
    #[arg(long, value_name = "ADDR")]
    origin_listen: Option<SocketAddr>,
    /// Of the cluster that is started
    #[arg(long, default_value_t = 3, conflicts_with = "to", value_parser = clap::value_parser!(u16).range(1..=30))]
    nodes: u16,
    /// Of each of its nodes
    #[arg(long, value_name = "SIZE", default_value = "1GiB", conflicts_with = "to")]
    disk_size: ByteSize,
    /// Its eviction policy
    #[arg(long, default_value = "s3fifo", conflicts_with = "to")]
    policy: Policy,
    /// So many times as fast as the trace
    #[arg(long, value_name = "FACTOR", default_value = "1", value_parser = factor)]
    speed: f64,
    /// In place of the trace's times, so many requests a second
    #[arg(long, conflicts_with = "speed", value_parser = factor)]
    rate: Option<f64>,
    /// Stop after so many requests
    #[arg(long, value_name = "N")]
    requests: Option<usize>,
    /// For a model
    #[arg(long, default_value_t = 1)]
    seed: u64,
    #[command(flatten)]
    output: Output,
}

#[derive(Serialize)]
struct Results {
    requests: u64,
    failed: u64,
    first_failure: Option<String>,
    seconds: f64,
    miss_ratio: f64,
    byte_miss_ratio: f64,
    /// For a cluster that was started here.
    simulated_miss_ratio: Option<f64>,
    simulated_byte_miss_ratio: Option<f64>,
    latency_ms: serde_json::Map<String, serde_json::Value>,
}

pub(crate) async fn run(options: Options) -> Result<()> {
    for url in &options.to {
        ensure!(
            url.starts_with("http://") && url.parse::<http::Uri>().is_ok(),
            "--to {url:?} is not a URL such as http://127.0.0.1:8080"
        );
    }
    let events = options.events()?;
    let pace = options.rate.map_or(Pace::Speed(options.speed), Pace::Rate);
    let address = options.origin_listen.unwrap_or(([127, 0, 0, 1], 0).into());
    let origin = origin_on(address)
        .await
        .with_context(|| format!("the origin cannot listen on {address}"))?;
    let plan = Cluster::before(&origin)
        .flag("--disk-size", options.disk_size.0)
        .set("cache.eviction", options.policy);
    let cluster =
        if options.to.is_empty() { Some(plan.start(options.nodes.into()).await?) } else { None };
    let own = cluster.iter().flat_map(Cluster::nodes).map(|node| node.url(""));
    let urls: Vec<_> =
        own.chain(options.to.iter().map(|url| url.trim_end_matches('/').to_owned())).collect();

    let events: Vec<_> = pace.schedule(&events).collect();
    let length = events.last().map_or(Duration::ZERO, |last| Event::since_1970(last.time));
    eprintln!(
        "Replaying {} requests, which takes {}.",
        events.len(),
        Span(Duration::from_secs(length.as_secs() + 1))
    );
    let seen = drive(&events, &urls).await?;
    let fetches = origin.fetches().saturating_sub(seen.writes);
    let simulated = cluster.map(|_| options.simulate(&events));

    let millis = |quantile| seen.latencies.value_at_quantile(quantile) as f64 / 1e3;
    let results = Results {
        requests: seen.reads,
        failed: seen.failed,
        first_failure: seen.first_failure.clone(),
        seconds: seen.elapsed.as_secs_f64(),
        miss_ratio: fetches as f64 / seen.reads.max(1) as f64,
        byte_miss_ratio: origin.bytes() as f64 / seen.bytes.max(1) as f64,
        simulated_miss_ratio: simulated.as_ref().map(|outcome| outcome.miss_ratio),
        simulated_byte_miss_ratio: simulated.as_ref().map(|outcome| outcome.byte_miss_ratio),
        latency_ms: QUANTILES
            .iter()
            .map(|&(name, quantile)| (name.into(), millis(quantile).into()))
            .collect(),
    };
    let mut report = Report::new(format!("Replay of {}", options.source.display()));
    report.say(format!(
        "{} reads and {} writes in {:.1?}, of which {} failed.",
        seen.reads, seen.writes, seen.elapsed, seen.failed
    ));
    let ratios = [
        ("Real", Some(results.miss_ratio), Some(results.byte_miss_ratio)),
        ("Simulated", results.simulated_miss_ratio, results.simulated_byte_miss_ratio),
    ];
    let ratios = ratios.into_iter().filter(|row| row.1.is_some());
    report.table(
        ["Cache", "Misses", "Byte misses"],
        ratios.map(|(name, objects, bytes)| [name.into(), percent(objects), percent(bytes)]),
    );
    report.table(
        QUANTILES.map(|quantile| quantile.0),
        [QUANTILES.map(|quantile| format!("{:.2} ms", millis(quantile.1)))],
    );
    let bars = seen.latencies.iter_log(50, 1.25).map(|bucket| {
        (bucket.value_iterated_to() as f64 / 1e6, bucket.count_since_last_iteration() as f64)
    });
    let plot = Plot::new(
        "Latency, from when a request was due to its last byte",
        ("Latency", Unit::Latency),
        ("Requests", Unit::Count),
    );
    report.plot(plot.line("all requests", bars));
    options.output.show(&report, &results)?;
    seen.first_failure.map_or(Ok(()), |cause| {
        anyhow::bail!("{} requests failed; the first: {cause}", seen.failed)
    })
}

impl Options {
    fn events(&self) -> Result<Vec<Event>> {
        let most = self.requests.unwrap_or(usize::MAX);
        Ok(if Model::is_in(&self.source) {
            Generator::new(&Model::load(&self.source)?, &Scaling::default(), self.seed)?
                .take(most)
                .collect()
        } else {
            Trace::load(&self.source)?.events.into_iter().take(most).collect()
        })
    }

    fn simulate(&self, events: &[Event]) -> crate::simulate::Outcome {
        let mut placement = Placement::among(self.nodes);
        let objects = events.iter().map(|event| event.object.0 + 1).max().unwrap_or(0);
        (0..objects).for_each(|n| placement.add(shoal_node::slot_of("default", &format!("/{n}"))));
        let setup =
            Setup { policy: self.policy, ..Setup::new(self.nodes, Room::Disk(self.disk_size)) };
        outcome_of(setup, &placement, events.iter().copied())
    }
}
