//! The policy's rules, case by case.

mod admission;
mod breaker;
mod conditionals;
mod cookie;
mod freshness;
mod hostile_fields;
mod ledger;
mod ranges;
mod reuse;
mod storing;
mod tags;
mod templates;
mod vary;

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName};

/// Reads lines of `name: value`. `{-60}` stands for the date 60 seconds before [`now`].
fn fields(text: &str) -> HeaderMap {
    let field = |line: &str| {
        let (name, value) = line.split_once(':').expect("a name and a value");
        let value = match value.trim().strip_prefix('{').and_then(|value| value.strip_suffix('}')) {
            Some(offset) => date(offset.parse().expect("a number of seconds")),
            None => value.trim().to_owned(),
        };
        (name.trim().parse::<HeaderName>().expect("a name"), value.parse().expect("a value"))
    };
    text.lines().map(field).collect()
}

/// Sun, 06 Nov 1994 08:49:37 GMT.
fn now() -> SystemTime {
    SystemTime::UNIX_EPOCH + secs(784_111_777)
}

fn date(offset: i64) -> String {
    let distance = secs(offset.unsigned_abs());
    httpdate::fmt_http_date(if offset < 0 { now() - distance } else { now() + distance })
}

fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}
