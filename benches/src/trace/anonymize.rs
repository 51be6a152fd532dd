//! `anonymize`: the same trace, with keyed hashes for its clients and path segments.

use std::{io::Write, path::PathBuf};

use anyhow::Result;
use clap::Args;
use shoal_api::Secret;

use super::{Record, scan};
use crate::report::Draft;

const METHODS: [&str; 7] = ["GET", "HEAD", "PUT", "POST", "PATCH", "DELETE", "OPTIONS"];

#[derive(Args)]
pub(crate) struct Options {
    trace: PathBuf,
    /// A CSV file [default: standard output]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    /// A secret, as from `shoalctl keygen`, so that several files agree [default: a random one]
    #[arg(long, value_name = "FILE")]
    key_file: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let secret =
        options.key_file.as_deref().map_or_else(|| Ok(Secret::generate()), Secret::read)?;
    let key = secret.derive("anonymize");
    let hide = |text: &str| blake3::keyed_hash(&key, text.as_bytes()).to_hex()[..16].to_owned();

    let mut output = Draft::create(options.output.as_deref())?;
    writeln!(output, "time,key,size,client,method,status")?;
    let summary = scan(&options.trace, |Record { time, client, method, key, status, bytes }| {
        // A segment is hashed with all that precedes it, so common names cannot be told by counting.
        let path = key.split('?').next().unwrap_or_default();
        let ends = path.match_indices('/').map(|(end, _)| end).chain([key.len()]);
        let hidden: Vec<_> =
            ends.map(|end| if end == 0 { String::new() } else { hide(&key[..end]) }).collect();
        let client = if client.is_empty() { String::new() } else { hide(&format!("\n{client}")) };
        let method =
            METHODS.iter().find(|known| method.eq_ignore_ascii_case(known)).unwrap_or(&"OTHER");
        let seconds = time.0 / 1_000_000;
        let micros = time.0 % 1_000_000;
        Ok(writeln!(
            output,
            "{seconds}.{micros:06},{},{bytes},{client},{method},{status}",
            hidden.join("/")
        )?)
    })?;
    eprintln!("Wrote {} lines.", summary.good_lines);
    output.finish()
}
