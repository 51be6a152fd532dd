//! The medians of the rounds, as a table.

use serde::Serialize;

use super::{
    servers::{Kind, Server},
    work::Work,
};

#[derive(Clone, Copy, Debug, Serialize)]
pub(crate) struct Sample {
    /// Requests for each second of CPU that the server's processes used.
    pub(crate) per_cpu_second: f64,
    pub(super) per_second: f64,
    pub(super) p99_ms: f64,
}

#[derive(Debug, Serialize)]
pub(super) struct Row {
    pub(super) work: Work,
    pub(super) cache: Kind,
    #[serde(flatten)]
    pub(super) median: Sample,
    memory_bytes: u64,
}

impl Row {
    pub(super) fn new(work: Work, server: &Server, samples: &[Sample]) -> Self {
        let of = |figure: fn(&Sample) -> f64| median(samples.iter().map(figure));
        let median = Sample {
            per_cpu_second: of(|sample| sample.per_cpu_second),
            per_second: of(|sample| sample.per_second),
            p99_ms: of(|sample| sample.p99_ms),
        };
        Self { work, cache: server.kind, median, memory_bytes: server.usage().memory }
    }

    /// Its requests per CPU-second, as a multiple of the best that a peer of Shoal reached.
    pub(super) fn against_best_peer(&self, rows: &[Self]) -> Option<f64> {
        let peers = rows.iter().filter(|row| row.work == self.work && !row.cache.is_shoal());
        let best = peers.map(|row| row.median.per_cpu_second).max_by(f64::total_cmp)?;
        Some(self.median.per_cpu_second / best)
    }
}

pub(crate) fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_unstable_by(f64::total_cmp);
    values.get(values.len() / 2).copied().unwrap_or(f64::NAN)
}

pub(super) fn table(rows: &[Row]) -> String {
    let lines = rows.chunk_by(|a, b| a.work == b.work).flat_map(|group| group.iter().enumerate());
    let lines = lines.map(|(n, row)| {
        [
            if n == 0 { row.work.title() } else { "" }.into(),
            row.cache.title().into(),
            format!("{:.0}", row.median.per_cpu_second),
            row.against_best_peer(rows).map(|ratio| format!("{ratio:.2}×")).unwrap_or_default(),
            format!("{:.0}", row.median.per_second),
            format!("{:.2}", row.median.p99_ms),
            (row.memory_bytes >> 20).to_string(),
        ]
    });
    let mut report = crate::report::Report::new("");
    report.table(["Work", "Cache", "Per CPU-s", "Best peer", "Per s", "p99, ms", "MiB"], lines);
    report.text()
}
