//! Results, as text, as JSON, and as one page of HTML.

mod draft;
mod html;
mod plot;

use std::{
    io::Write,
    path::PathBuf,
    time::{Duration, Instant},
};

use anyhow::Result;
use clap::Args;
pub(crate) use draft::Draft;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub(crate) use plot::{Plot, Unit};
use serde::Serialize;
use shoal_api::text::printable;

#[derive(Args)]
pub(crate) struct Output {
    /// Print one JSON value in place of the tables
    #[arg(long)]
    json: bool,
    /// Also write a report with plots, as one file
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
}

pub(crate) struct Report {
    title: String,
    parts: Vec<Part>,
}

enum Part {
    Text(String),
    /// The first row has the headings.
    Table(Vec<Vec<String>>),
    Commands(Vec<String>),
    Plot(Plot),
}

impl Report {
    pub(crate) fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), parts: Vec::new() }
    }

    pub(crate) fn say(&mut self, text: impl Into<String>) {
        self.parts.push(Part::Text(text.into()));
    }

    pub(crate) fn table<const N: usize>(
        &mut self,
        headings: [&str; N],
        rows: impl IntoIterator<Item = [String; N]>,
    ) {
        let rows = [headings.map(String::from)].into_iter().chain(rows);
        self.parts.push(Part::Table(rows.map(Vec::from).collect()));
    }

    pub(crate) fn commands(&mut self, lines: Vec<String>) {
        self.parts.push(Part::Commands(lines));
    }

    pub(crate) fn plot(&mut self, plot: Plot) {
        self.parts.push(Part::Plot(plot));
    }

    /// Tables are Markdown, aligned so that they read in a terminal too.
    pub(crate) fn text(&self) -> String {
        let paragraphs = self.parts.iter().filter_map(|part| match part {
            Part::Text(text) => Some(printable(text)),
            Part::Table(rows) => Some(aligned(rows)),
            Part::Commands(lines) => {
                Some(lines.iter().map(|line| printable(line)).collect::<Vec<_>>().join("\n"))
            }
            Part::Plot(_) => None,
        });
        paragraphs.collect::<Vec<_>>().join("\n\n")
    }
}

impl Output {
    pub(crate) fn show(&self, report: &Report, value: &impl Serialize) -> Result<()> {
        let text = if self.json { serde_json::to_string_pretty(value)? } else { report.text() };
        writeln!(std::io::stdout(), "{text}")?;
        let Some(path) = &self.html else { return Ok(()) };
        let mut file = Draft::create(Some(path))?;
        file.write_all(html::page(report)?.as_bytes())?;
        file.finish()
    }
}

fn aligned(rows: &[Vec<String>]) -> String {
    let mut rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|cell| printable(cell)).collect()).collect();
    let width = |n: usize| rows.iter().map(|row| row[n].chars().count()).fold(3, usize::max);
    let widths: Vec<_> = (0..rows[0].len()).map(width).collect();
    let rule =
        |(n, &width): (usize, &usize)| "-".repeat(width - 1) + if n == 0 { "-" } else { ":" };
    rows.insert(1, widths.iter().enumerate().map(rule).collect());
    let line =
        |row: &Vec<String>| {
            let cells = row.iter().zip(&widths).enumerate();
            let cells = cells.map(|(n, (cell, &width))| {
                if n == 0 { format!("{cell:width$}") } else { format!("{cell:>width$}") }
            });
            format!("| {} |", cells.collect::<Vec<_>>().join(" | "))
        };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

pub(crate) fn percent(share: impl Into<Option<f64>>) -> String {
    share.into().map_or("-".into(), |share| format!("{:.1}%", 100.0 * share))
}

/// On standard error: a bar in a terminal, and elsewhere a line now and then.
pub(crate) fn progress(title: &'static str, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {percent}%, {eta} to go");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
    let bar = ProgressBar::new(steps)
        .with_style(style)
        .with_prefix(title)
        .with_finish(ProgressFinish::AndClear);
    if bar.is_hidden() {
        let bar = bar.downgrade();
        let began = Instant::now();
        std::thread::spawn(move || {
            while let ((), Some(bar)) = (std::thread::sleep(Duration::from_secs(10)), bar.upgrade())
            {
                eprintln!(
                    "{title}: {}% after {:.0?}",
                    (100 * bar.position() / steps.max(1)).min(100),
                    began.elapsed()
                );
            }
        });
    }
    bar
}
