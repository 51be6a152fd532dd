//! `forecast`: what the burst and flash-crowd detectors would have done, second by second.

use std::{
    collections::{BTreeMap, HashMap},
    path::PathBuf,
    time::{Duration, SystemTime},
};

use anyhow::Result;
use clap::Args;
use serde::Serialize;
use shoal_api::{Bandwidth, Span};
use shoal_policy::{
    Stamp,
    crowd::{
        Alert, Bursts, COUNTED_ABOVE, CountedRequest, CrowdDetector, History, Meter, Reading,
        Sizing,
    },
};

use crate::{
    report::{Output, Plot, Report, Unit},
    simulate::Placement,
    trace::{Catalog, Event, ObjectId, Op, Summary},
};

const SECOND: Duration = Duration::from_secs(1);
/// A longer gap in the trace counts as a time in which the nodes were off.
const LONGEST_GAP: Duration = Duration::from_secs(3600);
const POINTS: usize = 800;
const LISTED: usize = 25;

#[derive(Args)]
pub(crate) struct Options {
    trace: PathBuf,
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..=100))]
    nodes: u16,
    /// As offload.node_bandwidth
    #[arg(long, visible_alias = "bandwidth")]
    node_bandwidth: Option<Bandwidth>,
    /// As offload.cluster_rate: the requests a second that the cluster is sized for
    #[arg(long, value_name = "RATE", value_parser = clap::value_parser!(u32).range(1..))]
    cluster_rate: Option<u32>,
    #[command(flatten)]
    output: Output,
}

struct Watch<'a> {
    options: &'a Options,
    nodes: Vec<(Meter<ObjectId>, Bursts<ObjectId>)>,
    detector: CrowdDetector,
    began: Option<Stamp>,
    /// The end of the present second, and its requests.
    due: Stamp,
    requests: u32,
    /// Where those that are going on are in `episodes`.
    open: BTreeMap<Subject, usize>,
    episodes: Vec<Episode>,
    /// The greatest figures in each stretch of so many seconds.
    samples: BTreeMap<u64, [f64; 5]>,
    stretch: u64,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Subject {
    Cluster(Alert),
    Node(usize),
    Object(ObjectId),
}

#[derive(Serialize)]
struct Episode {
    /// `alarm`, `detected`, `node` or `object`.
    kind: String,
    name: String,
    /// In seconds from the start of the trace.
    start: u64,
    seconds: u64,
    /// The most nodes that it concerned.
    nodes: usize,
}

#[derive(Serialize)]
struct Results<'a> {
    episodes: &'a [Episode],
    trace: &'a Summary,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let mut catalog = Catalog::default();
    let mut placement = Placement::among(options.nodes);
    let mut watch = Watch::new(options);
    let summary = catalog.read(&options.trace, |catalog, event| {
        placement.learn(catalog, "default");
        watch.see(event, placement.home(event.object), catalog);
    })?;
    watch.tick(&catalog);

    let episodes = &watch.episodes;
    let mut report = Report::new(format!("Bursts and crowds in {}", options.trace.display()));
    report.say(summary.describe());
    let [nodes, objects, alarms, crowds] = ["node", "object", "alarm", "detected"]
        .map(|kind| episodes.iter().filter(|episode| episode.kind == kind).count());
    report.say(format!("Bursts of a node: {nodes}. Of an object: {objects}. Alarms: {alarms}. Crowds detected: {crowds}."));
    if !episodes.is_empty() {
        let time = |seconds| Span(Duration::from_secs(seconds)).to_string();
        let row = |episode: &Episode| {
            [
                episode.name.clone(),
                episode.kind.clone(),
                time(episode.start),
                time(episode.seconds),
                episode.nodes.to_string(),
            ]
        };
        report.table(
            ["The first of them", "Kind", "After", "Lasted", "Nodes"],
            episodes.iter().take(LISTED).map(row),
        );
    }
    let line =
        |n: usize| watch.samples.iter().map(move |(&second, figures)| (second as f64, figures[n]));
    let plot = Plot::new("Bursts", ("Time", Unit::Seconds), ("Bytes a second", Unit::Bytes));
    report.plot(
        plot.line("the busiest node's demand", line(0))
            .line("its threshold", line(1))
            .line("its forecast", line(2)),
    );
    let mut plot =
        Plot::new("The whole cluster", ("Time", Unit::Seconds), ("Requests a second", Unit::Count))
            .line("mean over 10 s", line(3));
    if let Some(rate) = options.cluster_rate.map(f64::from) {
        plot = plot.line(
            "state: half is alarm, full is detected",
            line(4).map(|(time, alert)| (time, alert * rate / 2.0)),
        );
        plot = plot.line("sized for", line(3).map(|(time, _)| (time, rate)));
    }
    report.plot(plot);
    options.output.show(&report, &Results { episodes, trace: &summary })
}

impl<'a> Watch<'a> {
    fn new(options: &'a Options) -> Self {
        let node = |_| {
            (
                Meter::new(1024),
                Bursts::new(History::default(), options.node_bandwidth.map(|rate| rate.0 as f64)),
            )
        };

        Self {
            options,
            nodes: (0..options.nodes).map(node).collect(),
            detector: CrowdDetector::default(),
            began: None,
            due: Stamp::default(),
            requests: 0,
            open: BTreeMap::new(),
            episodes: Vec::new(),
            samples: BTreeMap::new(),
            stretch: 1,
        }
    }

    fn see(&mut self, event: Event, node: usize, catalog: &Catalog) {
        self.began.get_or_insert(event.time);
        if event.time.since(self.due) > LONGEST_GAP {
            self.due = event.time + SECOND;
        }
        while event.time >= self.due {
            self.tick(catalog);
        }
        self.requests = self.requests.saturating_add(1);
        if event.op == Op::Read && event.size > COUNTED_ABOVE {
            let counted =
                CountedRequest { client: event.client, bytes: event.size, length: event.size };
            self.nodes[node].0.count(event.object, counted, event.time);
        }
    }

    fn tick(&mut self, catalog: &Catalog) {
        let now = SystemTime::UNIX_EPOCH + Event::since_1970(self.due);
        let count = self.nodes.len();
        let bandwidth = self.options.node_bandwidth.map(|rate| rate.0 as f64);
        let mut going_on = BTreeMap::new();
        let mut figures = [-1.0; 5];
        for (n, (meter, bursts)) in self.nodes.iter_mut().enumerate() {
            meter.age(SECOND);
            let objects: HashMap<_, _> =
                meter.tracked().map(|(object, demand)| (object, (demand, demand))).collect();
            bursts.update(&Reading {
                now,
                elapsed: SECOND,
                bandwidth,
                nodes: count,
                node: meter.total(),
                objects: &objects,
            });
            going_on.extend(bursts.is_bursting().then_some((Subject::Node(n), 1)));
            going_on
                .extend(bursts.widths().map(|(object, width)| (Subject::Object(object), width)));
            if meter.total().rate > figures[0] {
                let threshold = bursts.thresholds().map(|thresholds| thresholds.node);
                let forecast = bursts.thresholds().and_then(|thresholds| thresholds.forecast);
                figures[..3].copy_from_slice(&[
                    meter.total().rate,
                    threshold.unwrap_or(f64::NAN),
                    forecast.unwrap_or(f64::NAN),
                ]);
            }
        }
        let sizing = Sizing::new(self.options.cluster_rate.map_or(f64::INFINITY, f64::from));
        let alert = self.detector.update(std::mem::take(&mut self.requests), &sizing);
        going_on.extend((alert != Alert::Normal).then_some((Subject::Cluster(alert), count)));
        figures[3..].copy_from_slice(&[self.detector.mean(), f64::from(alert as u8)]);

        let second = self.due.since(self.began.unwrap_or_default()).as_secs();
        self.follow(&going_on, second, catalog);
        self.sample(second, figures);
        self.due = self.due + SECOND;
    }

    fn follow(&mut self, going_on: &BTreeMap<Subject, usize>, second: u64, catalog: &Catalog) {
        self.open.retain(|subject, _| going_on.contains_key(subject));
        for (&subject, &nodes) in going_on {
            let place = *self.open.entry(subject).or_insert_with(|| {
                let (kind, name) = match subject {
                    Subject::Cluster(alert) => {
                        (format!("{alert:?}").to_lowercase(), "the cluster".into())
                    }
                    Subject::Node(n) => ("node".into(), format!("node{}", n + 1)),
                    Subject::Object(object) => ("object".into(), catalog.name(object).into()),
                };
                self.episodes.push(Episode { kind, name, start: second, seconds: 0, nodes });
                self.episodes.len() - 1
            });
            let episode = &mut self.episodes[place];
            episode.seconds += 1;
            episode.nodes = episode.nodes.max(nodes);
        }
    }

    fn sample(&mut self, second: u64, figures: [f64; 5]) {
        let greatest = self.samples.entry(second - second % self.stretch).or_insert(figures);
        *greatest = std::array::from_fn(|n| greatest[n].max(figures[n]));
        if self.samples.len() > POINTS {
            self.stretch *= 2;
            std::mem::take(&mut self.samples)
                .into_iter()
                .for_each(|(second, figures)| self.sample(second, figures));
        }
    }
}
