//! What three caches of equal disk cost the origin, before and after one of them is lost.

use anyhow::Result;
use serde::Serialize;
use shoal_api::ByteSize;

use super::designs::{Caches, Design};
use crate::{
    model::Zipf,
    report::{Report, percent},
};

const WORKLOAD: Zipf =
    Zipf { exponent: 0.9, requests: 36_000, objects: 4000, mu: 10.3, sigma: 1.0, largest: 4 << 20 };
/// The warm-up, the time before the loss, the time just after it, and the rest.
const PHASES: [usize; 5] = [0, 15_000, 24_000, 27_000, 36_000];

#[derive(Serialize)]
pub(super) struct Row {
    work: &'static str,
    cache: Design,
    /// Of the bytes asked for, in each phase but the first.
    origin_shares: Vec<f64>,
    /// In those phases together.
    origin_bytes: u64,
    largest_directory_bytes: u64,
}

pub(super) async fn run() -> Result<Vec<Row>> {
    eprintln!("losing a node: this takes a minute");
    let designs = [
        Design::Shoal,
        Design::NginxRoundRobin,
        Design::NginxConsistentHash,
        Design::NginxWithinDisk,
    ];
    futures_util::future::try_join_all(designs.map(measure)).await
}

pub(super) fn table(rows: &[Row]) -> String {
    let row = |row: &Row| {
        let [before, at_once, later] = [0, 1, 2].map(|n| percent(row.origin_shares[n]));
        [
            row.cache.title().into(),
            before,
            at_once,
            later,
            ByteSize(row.origin_bytes).to_string(),
            ByteSize(row.largest_directory_bytes).to_string(),
        ]
    };
    let mut report = Report::new("");
    report.table(
        [
            "Bytes from the origin",
            "Before the loss",
            "First 5 s",
            "Next 15 s",
            "In all",
            "Fullest disk",
        ],
        rows.iter().map(row),
    );
    report.text()
}

async fn measure(design: Design) -> Result<Row> {
    let mut caches = Caches::start(design).await?;
    let events = WORKLOAD.events().0;
    let mut row = Row {
        work: "node-loss",
        cache: design,
        origin_shares: Vec::new(),
        origin_bytes: 0,
        largest_directory_bytes: 0,
    };
    for (phase, bounds) in PHASES.windows(2).enumerate() {
        if phase == 2 {
            caches.kill_one();
        }
        let cost = caches.serve(&events[bounds[0]..bounds[1]]).await?;
        if phase > 0 {
            row.origin_shares.push(cost.origin_bytes as f64 / cost.bytes as f64);
            row.origin_bytes += cost.origin_bytes;
        }
        row.largest_directory_bytes = row.largest_directory_bytes.max(caches.largest_directory());
    }
    Ok(row)
}
