//! The misses of three warm caches, for a set of objects that fits them once but not twice.

use anyhow::Result;
use serde::Serialize;

use super::designs::{Caches, Design};
use crate::{
    model::Zipf,
    report::{Report, percent},
};

/// About 125 MiB, all equally popular.
const WORKLOAD: Zipf =
    Zipf { exponent: 0.0, requests: 27_000, objects: 2700, mu: 10.3, sigma: 1.0, largest: 4 << 20 };
const WARM_UP: usize = 18_000;

#[derive(Serialize)]
pub(super) struct Row {
    work: &'static str,
    cache: Design,
    miss_ratio: f64,
}

pub(super) async fn run() -> Result<Vec<Row>> {
    eprintln!("a set that fits once: this takes a minute");
    let designs = [Design::Shoal, Design::NginxRoundRobin, Design::NginxConsistentHash];
    futures_util::future::try_join_all(designs.map(measure)).await
}

pub(super) fn table(rows: &[Row]) -> String {
    let mut report = Report::new("");
    let row = |row: &Row| [row.cache.title().into(), percent(row.miss_ratio)];
    report.table(["A set that fits once", "Misses when warm"], rows.iter().map(row));
    report.text()
}

async fn measure(design: Design) -> Result<Row> {
    let caches = Caches::start(design).await?;
    let events = WORKLOAD.events().0;
    let (warm_up, counted) = events.split_at(WARM_UP);
    caches.serve(warm_up).await?;
    let misses = caches.serve(counted).await?.origin_requests;
    Ok(Row { work: "tight-fit", cache: design, miss_ratio: misses as f64 / counted.len() as f64 })
}
