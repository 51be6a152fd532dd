//! Standard output: tables and sentences for people, or one JSON value for scripts.

use std::{
    fmt,
    io::{self, Write},
    time::{Duration, Instant},
};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;
use shoal_api::text::printable;
use unicode_width::UnicodeWidthStr;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

/// Standard output is a pipe that nobody reads any more.
#[derive(Debug)]
pub(crate) struct Closed;

impl fmt::Display for Closed {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the output was closed")
    }
}

impl std::error::Error for Closed {}

impl Output {
    /// Prints `value` for scripts, or else `lines`.
    pub(crate) fn show(
        self,
        value: &impl Serialize,
        lines: impl IntoIterator<Item = String>,
    ) -> Result<()> {
        let text = if self.json {
            serde_json::to_string_pretty(value)? + "\n"
        } else {
            lines.into_iter().map(|line| printable(&line) + "\n").collect()
        };
        write(text.as_bytes())
    }

    pub(crate) fn word(self, word: &str) -> Result<()> {
        self.show(&word, [word.to_owned()])
    }
}

pub(crate) fn write(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes).and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(Closed.into()),
        result => Ok(result?),
    }
}

/// Aligned lines. A heading that starts with `>` has its column on the right.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let top = headings.map(|heading| heading.trim_start_matches('>').to_owned());
    let rows: Vec<_> =
        [top].into_iter().chain(rows).map(|row| row.map(|cell| printable(&cell))).collect();
    let widths: [_; N] =
        std::array::from_fn(|n| rows.iter().map(|row| row[n].width()).max().unwrap_or(0));
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).zip(headings).map(|((cell, width), heading)| {
            let padding = " ".repeat(width - cell.width());
            if heading.starts_with('>') { padding + cell } else { format!("{cell}{padding}") }
        });
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect()
}

pub(crate) fn list(names: &[String]) -> String {
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}

pub(crate) fn percent(part: u64, whole: u64) -> String {
    if whole == 0 { "-".to_owned() } else { format!("{:.1}%", 100.0 * part as f64 / whole as f64) }
}

/// A duration in its largest unit.
pub(crate) fn roughly(seconds: u64) -> String {
    let units = [(86_400, 'd'), (3600, 'h'), (60, 'm')];
    let (size, unit) = units.into_iter().find(|&(size, _)| seconds >= 2 * size).unwrap_or((1, 's'));
    format!("{}{unit}", seconds / size)
}

/// On standard error: a bar in a terminal, and elsewhere a line now and then.
pub(crate) struct Progress {
    bar: ProgressBar,
    last_line: Instant,
}

impl Progress {
    pub(crate) fn new(title: &str) -> Self {
        let style = ProgressStyle::with_template("{prefix} [{bar:30}] {pos}/{len} {wide_msg}");
        let style = style.unwrap_or_else(|_| ProgressStyle::default_bar()).progress_chars("=> ");
        let bar = ProgressBar::new(0).with_style(style).with_finish(ProgressFinish::AndClear);
        Self { bar: bar.with_prefix(printable(title)), last_line: Instant::now() }
    }

    pub(crate) fn set(&mut self, done: u64, total: u64, note: &str) {
        self.bar.set_length(total.max(done));
        self.bar.set_position(done);
        self.bar.set_message(printable(note));
        if self.bar.is_hidden() && self.last_line.elapsed() > Duration::from_secs(2) {
            self.last_line = Instant::now();
            let _ = writeln!(
                io::stderr(),
                "{}: {done}/{total} {}",
                self.bar.prefix(),
                self.bar.message()
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let rows = [["東京", "5"], ["a\x1b", "120"]].map(|row| row.map(String::from));
        assert_eq!(table(["NAME", ">N"], rows), ["NAME       N", "東京       5", "a\\u{1b}  120"]);
    }
}
