//! Byte ranges (RFC 9110 §14).

use shoal_policy::cache::{ContentRange, RangeRequest};

use crate::fields;

fn range(value: &str) -> Option<RangeRequest> {
    RangeRequest::parse(&fields(&format!("range: {value}")))
}

#[test]
fn a_range_selects_each_byte_of_the_body_at_most_once() {
    for (value, expected) in [
        ("bytes=0-0", "[0..1]"),
        ("BYTES=90-", "[90..100]"),
        ("bytes=90-99999999999999999999999", "[90..100]"),
        ("bytes=-10", "[90..100]"),
        ("bytes=-500", "[0..100]"),
        ("bytes=50-59, 0-9, 200-", "[50..60, 0..10]"),
        ("bytes=5-20, 0-9, 6-7", "[0..21]"),
        ("bytes=100-", "[]"),
        ("bytes=-0", "[]"),
    ] {
        assert_eq!(format!("{:?}", range(value).unwrap().within(100)), expected, "{value}");
    }
}

#[test]
fn an_invalid_or_excessive_range_is_ignored() {
    let many = format!("bytes={}", "0-0,".repeat(65));
    for value in ["bytes=", "bytes=-", "bytes=5-4", "bytes=+1-2", "bytes=0-1,x", "items=0-1", &many]
    {
        assert_eq!(range(value), None, "{value}");
    }
}

#[test]
fn a_range_is_widened_to_whole_chunks() {
    for (value, expected) in [
        ("bytes=10-19", "bytes=10-19"),
        ("bytes=15-20", "bytes=10-29"),
        ("bytes=15-", "bytes=10-"),
        ("bytes=15-18446744073709551614", "bytes=10-"),
        ("bytes=-5", "bytes=-14"),
    ] {
        assert_eq!(range(value).unwrap().first().in_chunks(10).to_string(), expected);
    }
}

#[test]
fn a_content_range_must_lie_within_a_known_length() {
    let parse = |value| ContentRange::parse(&fields(&format!("content-range: {value}")));
    assert_eq!(parse("bytes 5-9/10"), Some(ContentRange { part: 5..10, length: 10 }));
    assert_eq!(parse("bytes 5-9/10").unwrap().to_string(), "bytes 5-9/10");
    for value in ["bytes 5-10/10", "bytes 5-9/*", "bytes */10", "bytes 5-/10", "items 5-9/10"] {
        assert_eq!(parse(value), None, "{value}");
    }
}
