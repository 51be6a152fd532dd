//! Standard output: tables and sentences for people, or one JSON value for scripts.

use std::{
    fmt,
    io::{self, Write},
};

use anyhow::Result;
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
        let text = match self.json {
            true => serde_json::to_string_pretty(value)? + "\n",
            false => lines.into_iter().map(|line| printable(&line) + "\n").collect(),
        };
        write(text.as_bytes())
    }

    pub(crate) fn word(self, word: &str) -> Result<()> {
        self.show(&word, [word.to_owned()])
    }
}

pub(crate) fn write(bytes: &[u8]) -> Result<()> {
    match io::stdout().write_all(bytes) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn columns_line_up_whatever_the_cells_hold() {
        let rows = [["東京", "5"], ["a\x1b", "120"]].map(|row| row.map(String::from));
        assert_eq!(table(["NAME", ">N"], rows), ["NAME       N", "東京       5", "a\\u{1b}  120"]);
    }
}
