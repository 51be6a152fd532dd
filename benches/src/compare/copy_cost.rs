//! What second copies cost the origin while no node fails, simulated against one copy.

use std::{collections::HashMap, path::PathBuf};

use anyhow::Result;
use rand::{RngExt, SeedableRng, rngs::StdRng};
use serde::Serialize;
use shoal_api::ByteSize;
use shoal_membership::Slot;
use shoal_storage::CopyBudget;
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    model::Zipf,
    report::{Report, percent},
    simulate::{Placement, Room, Scheme, Setup, outcome_of},
    trace::{Event, ObjectId, Trace},
};

const NODES: u16 = 4;
/// The set of objects is so many times as large as the disks.
const OVERSIZES: [u64; 3] = [10, 4, 2];
const ZIPF: Zipf = Zipf {
    exponent: 0.9,
    requests: 400_000,
    objects: 20_000,
    mu: 10.3,
    sigma: 1.0,
    largest: 4 << 20,
};

#[derive(Serialize)]
pub(super) struct Row {
    work: &'static str,
    load: String,
    oversize: u64,
    /// Origin bytes as a multiple of those with one copy: by default, and with an unlimited budget.
    cost: f64,
    unlimited_cost: f64,
    copied_ratio: Option<f64>,
}

pub(super) fn run(traces: &[PathBuf]) -> Result<Vec<Row>> {
    let mut rows = measure("Zipf 0.9", &ZIPF.events().0);
    rows.extend(measure("Zipf 0.7", &Zipf { exponent: 0.7, ..ZIPF }.events().0));
    rows.extend(measure("Objects that come and go", &passing_objects()));
    for path in traces {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        rows.extend(measure(&name, &Trace::load(path)?.events));
    }
    Ok(rows)
}

pub(super) fn table(rows: &[Row]) -> String {
    let row = |row: &Row| {
        [
            row.load.clone(),
            format!("1/{}", row.oversize),
            format!("{:.2}×", row.cost),
            percent(row.copied_ratio),
            format!("{:.2}×", row.unlimited_cost),
        ]
    };
    let mut report = Report::new("");
    let headings = ["Simulated", "Disks", "Origin bytes", "Hit bytes copied", "If unlimited"];
    report.table(headings, rows.iter().map(row));
    report.text()
}

/// A new object appears every 20 requests. Interest in it fades while the next 150 appear.
fn passing_objects() -> Vec<Event> {
    let mut random = StdRng::seed_from_u64(1);
    let event = |number: u32| {
        let age = -150.0 * (1.0 - random.random::<f64>()).ln();
        let object = (number / 20).saturating_sub(age as u32);
        let size = 1000 + xxh3_64(&object.to_le_bytes()) % 100_000;
        Event::read(Zipf::PACE * number, ObjectId(object), size)
    };
    (0..ZIPF.requests).map(event).collect()
}

fn measure(load: &str, events: &[Event]) -> Vec<Row> {
    let sizes: HashMap<_, _> = events.iter().map(|event| (event.object, event.size)).collect();
    let footprint: u64 = sizes.values().sum();
    let mut placement = Placement::among(NODES);
    let last = sizes.keys().map(|object| object.0).max().unwrap_or(0);
    (0..=last).for_each(|number| placement.add(Slot(xxh3_64(&number.to_be_bytes()))));

    let row = |oversize| {
        let room = Room::Bodies(ByteSize(footprint / oversize / u64::from(NODES)));
        let run = |scheme, copy_budget| {
            let setup = Setup { scheme, copy_budget, ..Setup::new(NODES, room) };
            outcome_of(setup, &placement, events.iter().copied())
        };
        let one_copy = run(Scheme::Hash, CopyBudget::default()).byte_miss_ratio;
        let usual = run(Scheme::Duplicated, CopyBudget::default());
        Row {
            work: "copy-cost",
            load: load.to_owned(),
            oversize,
            cost: usual.byte_miss_ratio / one_copy,
            unlimited_cost: run(Scheme::Duplicated, CopyBudget::Unlimited).byte_miss_ratio
                / one_copy,
            copied_ratio: usual.copied_ratio,
        }
    };
    OVERSIZES.map(row).into()
}
