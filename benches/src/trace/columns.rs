//! CSV and TSV, whose header says which column is which.

use std::borrow::Cow;

use anyhow::{Result, bail};

use super::{Record, bytes_of, not_a, status_of, time_of_date, time_of_number};

/// The first three are required.
const NAMES: [&[&str]; 6] = [
    &["time", "timestamp", "ts", "datetime", "date"],
    &["key", "url", "uri", "path", "target", "object"],
    &["size", "bytes", "length"],
    &["client", "ip"],
    &["method"],
    &["status"],
];

/// What a row has where the file lacks the column.
const BLANK: [Cow<'_, str>; 6] = {
    use Cow::Borrowed as Text;
    [Text(""), Text(""), Text(""), Text(""), Text("GET"), Text("200")]
};

pub(super) struct Columns {
    separator: u8,
    /// For each column of the file, its place in [`NAMES`].
    roles: Vec<Option<usize>>,
}

impl Columns {
    /// An error if the line is a header, and lacks a column.
    pub(super) fn of_header(line: &str) -> Result<Option<Self>> {
        for separator in *b",\t;|" {
            let mut titles = Vec::new();
            split(line.trim_start_matches('#'), separator, |_, title| {
                titles.push(title.to_lowercase())
            });
            let places = NAMES.map(|names| {
                names.iter().find_map(|name| titles.iter().position(|title| title == name))
            });
            if let Some(missing) = places[..3].iter().position(Option::is_none) {
                if places.iter().flatten().count() >= 2 {
                    bail!("the header has no column named any of {}", NAMES[missing].join(", "));
                }
            } else {
                let role = |column| places.iter().position(|&place| place == Some(column));
                return Ok(Some(Self { separator, roles: (0..titles.len()).map(role).collect() }));
            }
        }
        Ok(None)
    }

    pub(super) fn parse<'a>(&self, line: &'a str) -> Result<Record<'a>, String> {
        let mut cells = BLANK;
        let mut count = 0;
        split(line, self.separator, |column, cell| {
            // Spreadsheets pad rows with empty cells.
            if column < self.roles.len() || !cell.is_empty() {
                count = column + 1;
            }
            if let Some(&Some(role)) = self.roles.get(column) {
                cells[role] = cell;
            }
        });
        let [time, key, size, client, method, status] = cells;
        if count > self.roles.len() {
            return Err(format!("it has {count} fields, and the header {}", self.roles.len()));
        } else if key.is_empty() {
            return Err("it has no key".into());
        } else if method.is_empty() || !method.bytes().all(|byte| byte.is_ascii_alphabetic()) {
            return Err(not_a("a method", &method));
        }
        let parsed = time_of_number(&time).or_else(|| time_of_date(&time));
        let time =
            parsed.ok_or_else(|| not_a("a time such as 12.5 or 2026-01-31T09:30:00Z", &time))?;
        Ok(Record {
            time,
            client,
            method,
            key,
            status: status_of(&status)?,
            bytes: bytes_of(&size)?,
        })
    }
}

fn split<'a>(line: &'a str, separator: u8, mut visit: impl FnMut(usize, Cow<'a, str>)) {
    if memchr::memchr(b'"', line.as_bytes()).is_none() {
        let ends = memchr::memchr_iter(separator, line.as_bytes());
        let mut start = 0;
        for (column, end) in ends.chain([line.len()]).enumerate() {
            let cell = &line[std::mem::replace(&mut start, end + 1)..end];
            let is_bare = |edge: Option<&u8>| edge.is_none_or(u8::is_ascii_graphic);
            let is_trimmed = is_bare(cell.as_bytes().first()) && is_bare(cell.as_bytes().last());
            visit(column, if is_trimmed { cell } else { cell.trim() }.into());
        }
        return;
    }
    let mut reader = csv_core::ReaderBuilder::new().delimiter(separator).build();
    let mut rest = line.as_bytes();
    let mut cell = vec![0; line.len()];
    for column in 0.. {
        let (outcome, read, written) = reader.read_field(rest, &mut cell);
        rest = &rest[read..];
        visit(column, String::from_utf8_lossy(&cell[..written]).trim().to_owned().into());
        if outcome != (csv_core::ReadFieldResult::Field { record_end: false }) {
            break;
        }
    }
}
