//! Reading access logs and CSV traces, as streams.
//!
//! [`scan`] gives each line's [`Record`]. [`Catalog::read`] gives the [`Event`]s that a cache sees,
//! in the order of their times.

pub(crate) mod anonymize;
mod catalog;
mod columns;
mod lines;
mod logs;

use std::{borrow::Cow, path::Path};

use anyhow::{Context, Result, bail, ensure};
pub(crate) use catalog::{Catalog, Event, ObjectId, Op, Trace};
use columns::Columns;
use lines::Lines;
use logs::{Dates, Log};
use serde::Serialize;
use shoal_api::text::printable;
use shoal_policy::Stamp;

/// Bad lines that are named.
const NAMED: usize = 5;
/// After so many lines, a file that is mostly bad is not read any further.
const TRIAL: u64 = 10_000;

/// One line.
pub(crate) struct Record<'a> {
    /// Since 1970.
    pub(crate) time: Stamp,
    pub(crate) client: Cow<'a, str>,
    pub(crate) method: Cow<'a, str>,
    pub(crate) key: Cow<'a, str>,
    pub(crate) status: u16,
    pub(crate) bytes: u64,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Summary {
    pub(crate) format: &'static str,
    pub(crate) good_lines: u64,
    pub(crate) bad_lines: u64,
    pub(crate) first_bad_lines: Vec<String>,
    /// Good lines that are neither a whole, successful read nor a successful write.
    pub(crate) ignored: u64,
    /// Lines too far out of order to be put back, which were taken where they stood.
    pub(crate) late: u64,
}

enum Format {
    Log(Log),
    Table(Columns),
}

/// The first line that is a header, or a line of a known log, decides the format.
pub(crate) fn scan(path: &Path, visit: impl FnMut(&Record<'_>) -> Result<()>) -> Result<Summary> {
    let summary = Lines::open(path).and_then(|lines| scan_lines(lines, visit));
    let summary = summary.with_context(|| format!("cannot use the trace {}", path.display()))?;
    if summary.bad_lines > 0 {
        eprintln!("{} bad lines were skipped:", summary.bad_lines);
        summary.first_bad_lines.iter().for_each(|line| eprintln!("  {}", printable(line)));
    }
    Ok(summary)
}

fn scan_lines(
    mut lines: Lines,
    mut visit: impl FnMut(&Record<'_>) -> Result<()>,
) -> Result<Summary> {
    let mut summary = Summary::default();
    let mut format = None;
    let mut dates = Dates::default();
    while let Some((number, line)) = lines.next()? {
        if line.bytes().all(|byte| matches!(byte, b' ' | b'\t' | b',' | b';')) {
            continue;
        }
        if !matches!(format, Some(Format::Log(_))) && summary.good_lines == 0 {
            if let Some(columns) =
                Columns::of_header(&line).with_context(|| format!("line {number}"))?
            {
                format = Some(Format::Table(columns));
                continue;
            }
            format = format.or_else(|| Log::recognise(&line, &mut dates).map(Format::Log));
        }
        let parsed = match &format {
            Some(Format::Log(log)) => log.parse(&line, &mut dates),
            Some(Format::Table(columns)) => columns.parse(&line),
            None => {
                Err("it is neither a line of a known log, nor a header such as time,key,size"
                    .into())
            }
        };
        match parsed {
            Ok(record) => {
                summary.good_lines += 1;
                visit(&record)?;
            }
            Err(_) if line.starts_with('#') => continue,
            Err(cause) => {
                summary.bad_lines += 1;
                if summary.first_bad_lines.len() < NAMED {
                    summary.first_bad_lines.push(format!("line {number}: {cause}"));
                }
            }
        }
        if summary.good_lines + summary.bad_lines == TRIAL {
            summary.refuse_if_mostly_bad()?;
        }
    }
    summary.refuse_if_mostly_bad()?;
    ensure!(summary.good_lines > 0, "it has no requests");
    summary.format = match format {
        Some(Format::Log(log)) => log.name(),
        _ => "table",
    };
    Ok(summary)
}

impl Summary {
    fn refuse_if_mostly_bad(&self) -> Result<()> {
        let Self { good_lines, bad_lines, first_bad_lines, .. } = self;
        if bad_lines > good_lines {
            let causes = first_bad_lines[..first_bad_lines.len().min(2)].join("; ");
            bail!("{bad_lines} of {} lines are bad: {causes}", good_lines + bad_lines);
        }
        Ok(())
    }

    pub(crate) fn describe(&self) -> String {
        let Self { format, good_lines, bad_lines, ignored, late, .. } = self;
        format!(
            "Read as a {format}: {good_lines} good lines, of which {ignored} are ignored and {late} far out of order; {bad_lines} bad."
        )
    }
}

/// The error for a field, with enough of it to be found.
fn not_a(what: &str, text: &str) -> String {
    format!("{:?} is not {what}", &text[..text.floor_char_boundary(60)])
}

/// From seconds since 1970. Numbers too great for that are milliseconds or microseconds.
fn time_of_number(text: &str) -> Option<Stamp> {
    let number = text.parse::<f64>().ok().filter(|number| (0.0..1e17).contains(number))?;
    let unit = if number < 1e11 {
        1e6
    } else if number < 1e14 {
        1e3
    } else {
        1.0
    };
    Some(Stamp((number * unit + 0.5) as u64))
}

/// RFC 3339, or the same without an offset, which then counts as UTC.
fn time_of_date(text: &str) -> Option<Stamp> {
    let civil = || {
        text.parse::<jiff::civil::DateTime>()
            .and_then(|time| jiff::tz::Offset::UTC.to_timestamp(time))
    };
    text.parse::<jiff::Timestamp>()
        .or_else(|_| civil())
        .ok()?
        .as_microsecond()
        .try_into()
        .ok()
        .map(Stamp)
}

/// `-` is none. Beyond a pebibyte, sums could overflow.
fn bytes_of(text: &str) -> Result<u64, String> {
    let bytes =
        if text == "-" { Some(0) } else { text.strip_suffix(".0").unwrap_or(text).parse().ok() };
    bytes
        .filter(|&bytes| bytes < 1 << 44)
        .ok_or_else(|| not_a("a size in whole bytes, up to 16 TiB", text))
}

fn status_of(text: &str) -> Result<u16, String> {
    text.strip_suffix(".0").unwrap_or(text).parse().map_err(|_| not_a("a status", text))
}
