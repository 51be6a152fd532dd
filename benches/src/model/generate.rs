//! `generate`: a trace from a model. It takes memory for the objects, and none for the requests.

use std::{cmp::Reverse, collections::BinaryHeap, io::Write, path::PathBuf, time::Duration};

use anyhow::{Result, ensure};
use clap::Args;
use rand::{RngExt, SeedableRng};

use super::{Cluster, Model, Random, tree::Folders};
use crate::{
    report::{Draft, progress},
    trace::{Event, ObjectId, Op},
};

const MOST_OBJECTS: f64 = 200e6;
/// Between two requests for one object, in seconds.
const LEAST_GAP: f64 = 1e-6;

#[derive(Args)]
pub(crate) struct Options {
    /// As `fit` writes it
    model: PathBuf,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// A CSV file [default: standard output]
    #[arg(long, short, value_name = "TRACE")]
    output: Option<PathBuf>,
    /// Keep the writes and deletes, and add the column `method`
    #[arg(long)]
    writes: bool,
    #[command(flatten)]
    scaling: Scaling,
}

#[derive(Args, Default)]
pub(crate) struct Scaling {
    /// Multiply the number of objects
    #[arg(long, value_name = "FACTOR", value_parser = factor)]
    scale_objects: Option<f64>,
    /// Multiply one cluster's objects, and so its share; repeatable
    #[arg(long, value_name = "CLUSTER=FACTOR", value_parser = cluster_factor)]
    scale_cluster: Vec<(usize, f64)>,
    /// Multiply all times: 0.5 gives the same requests in half the time
    #[arg(long, value_name = "FACTOR", value_parser = factor)]
    scale_time: Option<f64>,
    /// Multiply the time for which each object is asked for, at the same rhythm
    #[arg(long, value_name = "FACTOR", value_parser = factor)]
    scale_span: Option<f64>,
    /// Only these clusters
    #[arg(long, value_name = "CLUSTER", value_delimiter = ',')]
    only_cluster: Vec<usize>,
}

pub(crate) struct Generator<'a> {
    folders: Folders,
    objects: Vec<Object<'a>>,
    /// Each object's next request, in microseconds.
    next: BinaryHeap<Reverse<(u64, ObjectId)>>,
    time_factor: f64,
    random: Random,
}

struct Object<'a> {
    cluster: &'a Cluster,
    folder: u32,
    size: u64,
    time: f64,
    gaps_left: u64,
    /// Makes the gaps add up to the span.
    stretch: f64,
    gaps: Random,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let model = Model::load(&options.model)?;
    let mut generator = Generator::new(&model, &options.scaling, options.seed)?;
    let mut output = Draft::create(options.output.as_deref())?;
    let bar = progress("generating", generator.left());
    writeln!(output, "time,key,size{}", if options.writes { ",method" } else { "" })?;
    while let Some(Event { time, size, object, op, .. }) = generator.next() {
        let method = match (options.writes, op) {
            (false, Op::Read) => "",
            (false, _) => continue,
            (true, Op::Read) => ",GET",
            (true, Op::Write) => ",PUT",
            (true, Op::Delete) => ",DELETE",
        };
        let time = Event::since_1970(time);
        let folder = generator.folders.path(generator.objects[object.index()].folder);
        writeln!(
            output,
            "{}.{:06},{folder}/f{},{size}{method}",
            time.as_secs(),
            time.subsec_micros(),
            object.0
        )?;
        bar.inc(1);
    }
    output.finish()
}

impl<'a> Generator<'a> {
    pub(crate) fn new(model: &'a Model, scaling: &Scaling, seed: u64) -> Result<Self> {
        for &named in
            scaling.scale_cluster.iter().map(|scaled| &scaled.0).chain(&scaling.only_cluster)
        {
            ensure!(
                named < model.clusters.len(),
                "there is no cluster {named}; the model has {}, from 0",
                model.clusters.len()
            );
        }
        let counts: Vec<_> = model
            .clusters
            .iter()
            .enumerate()
            .map(|(n, it)| f64::from(it.objects) * scaling.factor_of(n))
            .collect();
        ensure!(
            counts.iter().sum::<f64>() <= MOST_OBJECTS,
            "that would be over {MOST_OBJECTS} objects"
        );

        let mut random = Random::seed_from_u64(seed);
        let mut objects = Vec::new();
        let folders = model.tree.grow(&mut random);
        for (cluster, count) in model.clusters.iter().zip(counts) {
            let count = (count + random.random::<f64>()) as usize;
            let spans = cluster.span.deal(count, &mut random);
            let sizes = cluster.size.deal(count, &mut random);
            for (span, size) in spans.into_iter().zip(sizes) {
                let time =
                    cluster.first_arrival.draw_up_to((model.duration - span).max(0.0), &mut random);
                let gaps = Random::seed_from_u64(random.random());
                let folder = folders.choose(&mut random);
                let (gaps_left, stretch) =
                    cluster.fill(span * scaling.scale_span.unwrap_or(1.0), gaps.clone());
                objects.push(Object {
                    cluster,
                    folder,
                    size: (size.round() as u64).max(1),
                    time,
                    gaps_left,
                    stretch,
                    gaps,
                });
            }
        }
        let time_factor = scaling.scale_time.unwrap_or(1.0) * 1e6;
        let next = (0..)
            .zip(&objects)
            .map(|(n, it)| Reverse(((it.time * time_factor) as u64, ObjectId(n))))
            .collect();
        Ok(Self { folders, objects, next, time_factor, random })
    }

    /// The requests that are still to come.
    pub(crate) fn left(&self) -> u64 {
        self.next.iter().map(|Reverse((_, id))| 1 + self.objects[id.index()].gaps_left).sum()
    }
}

impl Iterator for Generator<'_> {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let Reverse((micros, id)) = self.next.pop()?;
        let object = &mut self.objects[id.index()];
        let op = match self.random.random::<(f64, f64)>() {
            (roll, _) if object.gaps_left == 0 && roll < object.cluster.deletes => Op::Delete,
            (_, roll) if roll < object.cluster.writes => Op::Write,
            _ => Op::Read,
        };
        if object.gaps_left > 0 {
            object.gaps_left -= 1;
            object.time += object.stretch * object.cluster.gap(&mut object.gaps);
            self.next.push(Reverse(((object.time * self.time_factor) as u64, id)));
        }
        Some(Event { op, ..Event::read(Duration::from_micros(micros), id, object.size) })
    }
}

impl Cluster {
    fn gap(&self, random: &mut Random) -> f64 {
        self.interarrival.draw(random).max(LEAST_GAP)
    }

    /// How many gaps a span has, and the factor by which those that `random` gives fit it exactly.
    fn fill(&self, span: f64, mut random: Random) -> (u64, f64) {
        let mean = self.interarrival.mean();
        if mean == 0.0 || span == 0.0 {
            return (0, 1.0);
        }
        let count = (span / mean).round().clamp(1.0, 1e9) as u64;
        (count, span / (0..count).map(|_| self.gap(&mut random)).sum::<f64>())
    }
}

impl Scaling {
    fn factor_of(&self, cluster: usize) -> f64 {
        let is_kept = self.only_cluster.is_empty() || self.only_cluster.contains(&cluster);
        let own: f64 = self
            .scale_cluster
            .iter()
            .filter(|scaled| scaled.0 == cluster)
            .map(|scaled| scaled.1)
            .product();
        if is_kept { own * self.scale_objects.unwrap_or(1.0) } else { 0.0 }
    }
}

pub(crate) fn factor(text: &str) -> Result<f64, String> {
    text.parse()
        .ok()
        .filter(|factor| (1e-6..=1e6).contains(factor))
        .ok_or("give a number from 0.000001 to 1000000".into())
}

fn cluster_factor(text: &str) -> Result<(usize, f64), String> {
    let (cluster, rest) = text
        .split_once('=')
        .and_then(|(n, rest)| Some((n.parse().ok()?, rest)))
        .ok_or("give a cluster and a factor, such as 3=2.5")?;
    Ok((cluster, factor(rest)?))
}
