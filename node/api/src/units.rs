//! Sizes, rates and spans of time, as people write them.

use std::{fmt, str::FromStr, time::Duration};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// Bytes. `kB`, `MB` and so on are powers of 1,000; `KiB`, `MiB` and bare `k`, `m` of 1,024.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ByteSize(pub u64);

/// Bytes per second, written as `100Mbit` or `12MB/s`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Bandwidth(pub u64);

/// A duration, written as `500ms`, `5s` or `1h 30m`. A bare number is seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(pub Duration);

/// Long enough for any setting, and short enough to add to any time.
const MAX_SPAN: Duration = Duration::from_secs(100 * 366 * 24 * 3600);

/// The number, and its unit in lower case.
fn quantity(text: &str) -> Option<(f64, String)> {
    let text = text.trim().replace('_', "");
    let end = text.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(text.len());
    Some((text[..end].parse().ok()?, text[end..].trim().to_ascii_lowercase()))
}

fn scale(number: f64, prefix: &str, base: f64) -> Option<u64> {
    let power = ["", "k", "m", "g", "t", "p"].iter().position(|known| *known == prefix)?;
    let value = number * base.powi(power as i32);
    (value < 2f64.powi(62)).then_some(value.round() as u64)
}

impl FromStr for ByteSize {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let bytes = quantity(text).and_then(|(number, unit)| {
            match (unit.strip_suffix("ib").or(unit.strip_suffix('i')), unit.strip_suffix('b')) {
                (Some(""), _) => None,
                (Some(prefix), _) => scale(number, prefix, 1024.0),
                (None, Some(prefix)) => scale(number, prefix, 1000.0),
                (None, None) => scale(number, &unit, 1024.0),
            }
        });
        bytes.map(Self).ok_or_else(|| format!("{text:?} is not a size such as 512MB or 10GiB"))
    }
}

impl fmt::Display for ByteSize {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let power = (self.0.max(1).ilog2() / 10).min(5);
        let value = self.0 as f64 / (1u64 << (10 * power)) as f64;
        let unit = ["B", "KiB", "MiB", "GiB", "TiB", "PiB"][power as usize];
        let decimals = usize::from(value.fract() != 0.0 && value < 100.0);
        f.pad(&format!("{value:.decimals$} {unit}"))
    }
}

impl FromStr for Bandwidth {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let amount = text.trim().trim_end_matches("/s");
        let rate = quantity(amount).and_then(|(number, unit)| {
            match ["bit", "bits", "bps"].iter().find_map(|bits| unit.strip_suffix(bits)) {
                Some(prefix) => scale(number / 8.0, prefix, 1000.0),
                // `100Mb` and `100M` could mean bits or bytes.
                None if amount.ends_with('B') => amount.parse().ok().map(|ByteSize(bytes)| bytes),
                None => None,
            }
        });
        let rate = rate.filter(|&rate| rate > 0).map(Self);
        rate.ok_or_else(|| format!("{text:?} is not a bandwidth such as 100Mbit or 12MB/s"))
    }
}

impl fmt::Display for Bandwidth {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}/s", ByteSize(self.0)))
    }
}

impl FromStr for Span {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let seconds = text.trim().parse().ok().and_then(|n| Duration::try_from_secs_f64(n).ok());
        let span = seconds.or_else(|| humantime::parse_duration(text.trim()).ok());
        let span = span.filter(|&span| span <= MAX_SPAN).map(Self);
        span.ok_or_else(|| format!("{text:?} is not a duration such as 500ms, 5s or 2h"))
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&humantime::format_duration(self.0).to_string())
    }
}

/// Reads a string or a bare number through `FromStr`.
struct Written<T>(std::marker::PhantomData<T>);

impl<T: FromStr<Err = String>> de::Visitor<'_> for Written<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a number with its unit, in quotes")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        text.parse().map_err(E::custom)
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<T, E> {
        self.visit_str(&number.to_string())
    }
}

/// Reads what people write, and writes an exact value that reads back the same.
macro_rules! written {
    ($unit:ty, $format:literal) => {
        impl<'de> Deserialize<'de> for $unit {
            fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                deserializer.deserialize_any(Written(std::marker::PhantomData))
            }
        }

        impl Serialize for $unit {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.collect_str(&format_args!($format, self.0))
            }
        }
    };
}

written!(ByteSize, "{}B");
written!(Bandwidth, "{}B/s");
written!(Span, "{:?}");

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_parse_as_people_write_them() {
        let sizes = [("512MB", 512_000_000), ("2 GiB", 2 << 30), ("2g", 2 << 30), ("1.5Ki", 1536)];
        for (text, bytes) in sizes {
            assert_eq!(text.parse(), Ok(ByteSize(bytes)));
        }
        for text in ["", "-1", "1,5GB", "ten", "5 parsecs", "99999999PB", "1ib"] {
            assert!(text.parse::<ByteSize>().is_err(), "{text:?} parsed");
        }
    }

    #[test]
    fn a_bandwidth_must_say_bits_or_bytes() {
        assert_eq!("100Mbit".parse(), Ok(Bandwidth(12_500_000)));
        assert_eq!("1 Gbps".parse(), Ok(Bandwidth(125_000_000)));
        assert_eq!("2MiB/s".parse(), Ok(Bandwidth(2 << 20)));
        assert!(["100Mb", "100M", "0bit"].iter().all(|text| text.parse::<Bandwidth>().is_err()));
    }

    #[test]
    fn a_bare_number_is_seconds() {
        assert_eq!("0".parse(), Ok(Span(Duration::ZERO)));
        assert_eq!("90".parse::<Span>(), "1m 30s".parse());
        assert!("-1".parse::<Span>().is_err());
    }
}
