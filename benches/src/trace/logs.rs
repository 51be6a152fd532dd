//! The lines of servers' logs.

use std::borrow::Cow;

use jiff::{fmt::strtime, tz::Offset};
use serde::Deserialize;
use shoal_policy::Stamp;

use super::{Record, bytes_of, not_a, status_of, time_of_date, time_of_number};

#[derive(Clone, Copy)]
pub(super) enum Log {
    /// And the combined log, which only adds fields.
    Common,
    Shoal,
    Squid,
    Xferlog,
}

/// The last date that was read, which the next line probably has too.
#[derive(Default)]
pub(super) struct Dates(String, Option<Stamp>);

#[derive(Deserialize)]
struct JsonLine<'a> {
    time: &'a str,
    #[serde(borrow, default)]
    client: Cow<'a, str>,
    #[serde(borrow)]
    method: Cow<'a, str>,
    #[serde(borrow)]
    target: Cow<'a, str>,
    status: u16,
    bytes: u64,
}

impl Log {
    pub(super) fn recognise(line: &str, dates: &mut Dates) -> Option<Self> {
        [Self::Common, Self::Shoal, Self::Squid, Self::Xferlog]
            .into_iter()
            .find(|log| log.parse(line, dates).is_ok())
    }

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Common => "common or combined log",
            Self::Shoal => "JSON log of Shoal",
            Self::Squid => "Squid log",
            Self::Xferlog => "transfer log",
        }
    }

    pub(super) fn parse<'a>(self, line: &'a str, dates: &mut Dates) -> Result<Record<'a>, String> {
        let record = match self {
            Self::Common => common(line, dates),
            Self::Shoal => Some(json(line)),
            Self::Squid => squid(line),
            Self::Xferlog => xferlog(line, dates),
        };
        record.unwrap_or_else(|| Err(not_a(&format!("a line of a {}", self.name()), line)))
    }
}

/// `None` if the line has not the shape, and an error if a field is wrong.
type Parsed<'a> = Option<Result<Record<'a>, String>>;

fn common<'a>(line: &'a str, dates: &mut Dates) -> Parsed<'a> {
    let (who, rest) = line.split_once(" [")?;
    let (date, rest) = rest.split_once("] \"")?;
    let is_end =
        |&(at, _): &(usize, &str)| rest.as_bytes().get(at + 2).is_some_and(u8::is_ascii_digit);
    let (request, rest) = rest.split_at(rest.match_indices("\" ").find(is_end)?.0);
    let (method, target) = request.split_once(' ').unwrap_or_default();
    let key = target.rsplit_once(" HTTP/").map_or(target, |(target, _)| target);
    let mut fields = rest[2..].split_ascii_whitespace();
    // A virtual host may come first.
    let client = who.split_ascii_whitespace().rev().take(3).last()?;
    Some(record(
        dates.read(date, "%d/%b/%Y:%H:%M:%S %z"),
        [client, method, key, fields.next()?, fields.next()?],
    ))
}

fn json(line: &str) -> Result<Record<'_>, String> {
    let JsonLine { time, client, method, target, status, bytes } =
        serde_json::from_str(line).map_err(|error| error.to_string())?;
    let time = time_of_date(time).ok_or_else(|| not_a("a date", time))?;
    Ok(Record { time, client, method, key: target, status, bytes: bytes_of(&bytes.to_string())? })
}

fn squid(line: &str) -> Parsed<'_> {
    let mut fields = line.split_ascii_whitespace();
    let [time, _elapsed, client, outcome, bytes, method, url] =
        std::array::from_fn(|_| fields.next());
    let time = time_of_number(time?).ok_or_else(|| not_a("a time", line));
    Some(record(time, [client?, method?, url?, outcome?.split_once('/')?.1, bytes?]))
}

fn xferlog<'a>(line: &'a str, dates: &mut Dates) -> Parsed<'a> {
    let fields: Vec<_> = line.split_ascii_whitespace().collect();
    let [
        _,
        month,
        day,
        clock,
        year,
        _,
        client,
        bytes,
        ref name @ ..,
        _,
        _,
        direction,
        _,
        _,
        _,
        _,
        _,
        completion,
    ] = fields[..]
    else {
        return None;
    };
    let method = match direction {
        "o" => "GET",
        "i" => "PUT",
        "d" => "DELETE",
        _ => return None,
    };
    let time = dates.read(&format!("{month} {day} {clock} {year}"), "%b %d %H:%M:%S %Y");
    let record = record(
        time,
        [client, method, name.first()?, if completion == "c" { "200" } else { "206" }, bytes],
    );
    Some(record.map(|record| Record { key: name.join(" ").into(), ..record }))
}

fn record(
    time: Result<Stamp, String>,
    [client, method, key, status, bytes]: [&str; 5],
) -> Result<Record<'_>, String> {
    let time = time?;
    let status = status_of(status)?;
    let bytes = bytes_of(bytes)?;
    Ok(Record {
        time,
        client: client.into(),
        method: method.into(),
        key: key.into(),
        status,
        bytes,
    })
}

impl Dates {
    fn read(&mut self, text: &str, format: &str) -> Result<Stamp, String> {
        if self.0 != text {
            let time = strtime::parse(format, text).and_then(|time| {
                time.offset().unwrap_or(Offset::UTC).to_timestamp(time.to_datetime()?)
            });
            *self = Self(
                text.to_owned(),
                time.ok().and_then(|time| time.as_microsecond().try_into().ok()).map(Stamp),
            );
        }
        self.1.ok_or_else(|| not_a("a date", text))
    }
}
