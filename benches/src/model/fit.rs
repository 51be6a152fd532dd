//! `fit`: a model from a trace, and how well the one stands for the other.

use std::{cmp::Reverse, path::PathBuf};

use anyhow::Result;
use clap::Args;
use rand::{SeedableRng, seq::SliceRandom};
use serde::Serialize;
use shoal_api::ByteSize;
use shoal_membership::Slot;
use shoal_storage::Policy;

use super::{
    Cluster, Distribution, Model, Random, Tree, VERSION,
    clustering::{Point, bowley_skewness, correlation, k_means, standardise},
    generate::{Generator, Scaling},
};
use crate::{
    report::{Draft, Output, Plot, Report, Unit, percent, progress},
    simulate::{Placement, Room, Setup, outcome_of},
    trace::{Event, ObjectId, Op, Summary, Trace},
};

const WANTED_CORRELATION: f64 = 0.8;
const MOST_CLUSTERS: usize = 1024;
/// The most popular objects, each of which is a cluster by itself.
const SINGLES: usize = 32;
/// The capacities of the miss curves, as shares of all the objects' bytes.
const CAPACITIES: [f64; 12] =
    [0.005, 0.01, 0.02, 0.03, 0.05, 0.075, 0.1, 0.15, 0.2, 0.3, 0.5, 0.75];

#[derive(Args)]
pub(crate) struct Options {
    trace: PathBuf,
    /// The model, as JSON
    #[arg(long = "output", short = 'o', value_name = "MODEL")]
    model: PathBuf,
    #[command(flatten)]
    output: Output,
}

/// One object's requests.
#[derive(Clone, Default)]
struct Life {
    times: Vec<f64>,
    size: u64,
    writes: u32,
    ends_deleted: bool,
}

#[derive(Serialize)]
struct Results<'a> {
    requests: usize,
    objects: usize,
    clusters: usize,
    k: usize,
    correlation: f64,
    /// Of the LRU miss curves, against the real one.
    rmse: f64,
    shuffled_rmse: f64,
    curve: Vec<CurvePoint>,
    trace: &'a Summary,
}

#[derive(Serialize)]
struct CurvePoint {
    capacity: u64,
    real: f64,
    generated: f64,
    shuffled: f64,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let trace = Trace::load(&options.trace)?;
    let mut file = Draft::create(Some(&options.model))?;
    let (model, k, correlation) = fit(&trace);
    serde_json::to_writer(&mut file, &model)?;
    file.finish()?;

    let curve = curves(&trace, &model)?;
    let rmse = |of: fn(&CurvePoint) -> f64| {
        (curve.iter().map(|point| (of(point) - point.real).powi(2)).sum::<f64>()
            / curve.len() as f64)
            .sqrt()
    };
    let shuffled_rmse = rmse(|point| point.shuffled);
    let rmse = rmse(|point| point.generated);
    let requests = trace.events.len();
    let objects = trace.catalog.len();
    let clusters = model.clusters.len();

    let mut report = Report::new(format!("A model of {}", options.trace.display()));
    report.say(trace.summary.describe());
    report.say(format!("{objects} objects in {clusters} clusters. At k = {k}, span and count correlate at {correlation:.2}. The busiest:"));
    report.table(
        ["Cluster", "Objects", "Requests", "Mean interarrival", "Mean size"],
        model.clusters.iter().enumerate().take(8).map(|(n, it)| {
            let share = percent(it.requests as f64 / requests as f64);
            [
                n.to_string(),
                it.objects.to_string(),
                share,
                format!("{:.1} s", it.interarrival.mean()),
                ByteSize(it.size.mean() as u64).to_string(),
            ]
        }),
    );
    let row = |point: &CurvePoint| {
        [
            ByteSize(point.capacity).to_string(),
            percent(point.real),
            percent(point.generated),
            percent(point.shuffled),
        ]
    };
    report.table(["LRU misses at", "Real", "Generated", "Shuffled"], curve.iter().map(row));
    report.say(format!(
        "RMSE against the real curve: {rmse:.4} generated, {shuffled_rmse:.4} shuffled."
    ));
    let line = |of: fn(&CurvePoint) -> f64| {
        curve.iter().map(move |point| (point.capacity as f64, of(point)))
    };
    let plot =
        Plot::new("LRU miss curves", ("Capacity", Unit::Capacity), ("Miss ratio", Unit::Share));
    report.plot(
        plot.line("real", line(|point| point.real))
            .line("generated", line(|point| point.generated))
            .line("shuffled", line(|point| point.shuffled)),
    );
    options.output.show(
        &report,
        &Results {
            requests,
            objects,
            clusters,
            k,
            correlation,
            rmse,
            shuffled_rmse,
            curve,
            trace: &trace.summary,
        },
    )
}

/// Also returns the k that was chosen, and the correlation that it gives.
fn fit(trace: &Trace) -> (Model, usize, f64) {
    let mut lives = lives(trace);
    lives.sort_by_key(|life| Reverse(life.times.len()));
    let (repeated, once) = lives.split_at(lives.partition_point(|life| life.times.len() > 1));
    let (singles, others) = repeated.split_at(SINGLES.min(repeated.len() / 10));
    let mut points: Vec<_> = others.iter().map(Life::features).collect();
    standardise(&mut points);

    let mut k = 1;
    let (groups, correlation) = loop {
        let members = |group: Vec<usize>| group.into_iter().map(|n| &others[n]).collect::<Vec<_>>();
        let groups: Vec<_> = k_means(&points, k).into_iter().map(members).collect();
        let correlation = mean_correlation(&groups);
        if correlation >= WANTED_CORRELATION || k >= MOST_CLUSTERS.min(others.len()) {
            break (groups, correlation);
        }
        k = (k + k.div_ceil(2)).min(MOST_CLUSTERS);
    };
    let groups = groups
        .into_iter()
        .chain(singles.iter().map(|life| vec![life]))
        .chain([once.iter().collect()]);
    let mut clusters: Vec<_> =
        groups.filter(|group| !group.is_empty()).map(|group| cluster(&group)).collect();
    clusters.sort_by_key(|cluster| Reverse(cluster.requests));

    let names = (0..trace.catalog.len()).map(|n| trace.catalog.name(ObjectId(n as u32)));
    let duration = lives.iter().map(|life| life.times[0] + life.span()).fold(0.0, f64::max);
    (Model { version: VERSION, duration, clusters, tree: Tree::of(names) }, k, correlation)
}

fn lives(trace: &Trace) -> Vec<Life> {
    let mut lives = vec![Life::default(); trace.catalog.len()];
    let start = trace.events[0].time;
    let mut moments = trace.events.chunk_by(|a, b| a.time == b.time).peekable();
    while let Some(moment) = moments.next() {
        // Logs count in seconds. Requests with one time are spread over it, in their order.
        let time = moment[0].time;
        let room =
            moments.peek().map_or(1.0, |next| next[0].time.since(time).as_secs_f64().min(1.0));
        for (n, event) in moment.iter().enumerate() {
            let life = &mut lives[event.object.index()];
            life.times
                .push(time.since(start).as_secs_f64() + room * n as f64 / moment.len() as f64);
            life.size = life.size.max(event.size);
            life.writes += u32::from(event.op == Op::Write);
            life.ends_deleted = event.op == Op::Delete;
        }
    }
    lives
}

/// Over the clusters in which both vary. Two objects would always lie on a line.
fn mean_correlation(groups: &[Vec<&Life>]) -> f64 {
    let of = |group: &Vec<&Life>| {
        correlation(
            &group.iter().map(|life| [life.span(), life.times.len() as f64]).collect::<Vec<_>>(),
        )
    };
    let all: Vec<_> = groups.iter().filter(|group| group.len() > 2).filter_map(of).collect();
    if all.is_empty() { 1.0 } else { all.iter().sum::<f64>() / all.len() as f64 }
}

fn cluster(lives: &[&Life]) -> Cluster {
    let of = |figure: fn(&Life) -> f64| Distribution::of(lives.iter().map(|life| figure(life)));
    let requests: usize = lives.iter().map(|life| life.times.len()).sum();
    let deleted = lives.iter().filter(|life| life.ends_deleted).count();
    Cluster {
        objects: lives.len() as u32,
        requests: requests as u64,
        first_arrival: of(|life| life.times[0]),
        span: of(Life::span),
        interarrival: Distribution::of(lives.iter().flat_map(|life| life.gaps())),
        size: of(|life| life.size as f64),
        writes: lives.iter().map(|life| f64::from(life.writes)).sum::<f64>()
            / (requests - deleted).max(1) as f64,
        deletes: deleted as f64 / lives.len() as f64,
    }
}

fn curves(trace: &Trace, model: &Model) -> Result<Vec<CurvePoint>> {
    let generated: Vec<_> = Generator::new(model, &Scaling::default(), 1)?.collect();
    let mut shuffled = trace.events.clone();
    shuffled.shuffle(&mut Random::seed_from_u64(1));
    shuffled.iter_mut().zip(&trace.events).for_each(|(event, real)| event.time = real.time);

    let mut placement = Placement::among(1);
    let bar = progress("checking", CAPACITIES.len() as u64);
    (0..trace.catalog.len()).for_each(|_| placement.add(Slot(0)));
    let footprint: u64 = trace.sizes().iter().sum();
    let point = |share: f64| {
        let capacity = (share * footprint as f64).ceil() as u64;
        let misses = |events: &[Event]| {
            let setup =
                Setup { policy: Policy::Lru, ..Setup::new(1, Room::Bodies(ByteSize(capacity))) };
            outcome_of(setup, &placement, events.iter().copied()).miss_ratio
        };
        bar.inc(1);
        CurvePoint {
            capacity,
            real: misses(&trace.events),
            generated: misses(&generated),
            shuffled: misses(&shuffled),
        }
    };
    Ok(CAPACITIES.map(point).into())
}

impl Life {
    fn span(&self) -> f64 {
        self.times[self.times.len() - 1] - self.times[0]
    }

    fn gaps(&self) -> impl Iterator<Item = f64> {
        self.times.windows(2).map(|pair| pair[1] - pair[0])
    }

    fn features(&self) -> Point {
        let mut gaps: Vec<_> = self.gaps().collect();
        gaps.sort_unstable_by(f64::total_cmp);
        [self.span() / gaps.len() as f64, bowley_skewness(&gaps)]
    }
}
