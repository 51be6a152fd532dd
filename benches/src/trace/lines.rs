//! The lines of a file, whatever its compression, encoding and line ends.

use std::{
    borrow::Cow,
    fs::File,
    io::{self, BufRead, BufReader, Read},
    path::Path,
};

use anyhow::{Context, Result, bail, ensure};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::bufread::MultiGzDecoder;

use crate::report::progress;

const LONGEST: usize = 1 << 20;
const OTHER_PACKINGS: [(&[u8], &str); 4] = [
    (b"\x28\xb5\x2f\xfd", "zstd"),
    (b"\xfd7zXZ", "xz"),
    (b"BZh9", "bzip2"),
    (b"PK\x03\x04", "zip, or is a spreadsheet"),
];

pub(super) struct Lines {
    source: BufReader<Box<dyn Read>>,
    line: Vec<u8>,
    number: u64,
    after_return: bool,
}

impl Lines {
    /// `-` is standard input.
    pub(super) fn open(path: &Path) -> Result<Self> {
        let raw: Box<dyn Read> = match path.to_str() {
            Some("-") => Box::new(io::stdin()),
            _ => {
                let file = File::open(path)?;
                Box::new(progress("reading", file.metadata()?.len()).wrap_read(file))
            }
        };
        let mut raw = BufReader::with_capacity(1 << 16, raw);
        let start = raw.fill_buf()?;
        if let Some((_, name)) = OTHER_PACKINGS.iter().find(|(magic, _)| start.starts_with(magic)) {
            bail!("it is packed with {name}; only plain text and gzip are read");
        }
        let plain: Box<dyn Read> = if start.starts_with(b"\x1f\x8b") {
            Box::new(MultiGzDecoder::new(raw))
        } else {
            Box::new(raw)
        };
        let text = DecodeReaderBytesBuilder::new().utf8_passthru(true).strip_bom(true).build(plain);
        Ok(Self {
            source: BufReader::with_capacity(1 << 16, Box::new(text)),
            line: Vec::new(),
            number: 0,
            after_return: false,
        })
    }

    /// With its number.
    pub(super) fn next(&mut self) -> Result<Option<(u64, Cow<'_, str>)>> {
        self.line.clear();
        self.number += 1;
        loop {
            let buffer = self
                .source
                .fill_buf()
                .with_context(|| format!("it breaks off in line {}", self.number))?;
            if buffer.is_empty() && self.line.is_empty() {
                return Ok(None);
            } else if std::mem::take(&mut self.after_return) && buffer.starts_with(b"\n") {
                self.source.consume(1);
                continue;
            }
            let end = memchr::memchr2(b'\n', b'\r', buffer);
            let length = end.unwrap_or(buffer.len());
            let is_over = end.is_some() || buffer.is_empty();
            self.after_return = buffer.get(length) == Some(&b'\r');
            self.line.extend_from_slice(&buffer[..length]);
            self.source.consume(length + usize::from(end.is_some()));
            ensure!(self.line.len() <= LONGEST, "line {} is longer than 1 MiB", self.number);
            if is_over {
                break;
            }
        }
        ensure!(
            self.number > 1 || !self.line.contains(&0),
            "it holds NUL bytes, as binary data and unmarked UTF-16 do; save it as UTF-8"
        );
        // Any single-byte code page will do as Latin-1: keys need only stay distinct.
        let latin = |_| self.line.iter().copied().map(char::from).collect();
        Ok(Some((self.number, str::from_utf8(&self.line).map_or_else(latin, Cow::Borrowed))))
    }
}
