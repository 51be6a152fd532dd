//! Validators (RFC 9110 §8.8, §13; RFC 9111 §3.2, §4.3).

use http::{HeaderMap, StatusCode};
use shoal_policy::cache::{
    StrongValidator, ask_if_changed, describes_same, is_not_modified, range_applies, updated_fields,
};

use crate::fields;

const STORED: &str = "etag: \"a,b\" \n last-modified: {-60} \n date: {0}";
/// It may have changed again within the second.
const JUST_CHANGED: &str = "last-modified: {0} \n date: {0}";

#[test]
fn a_client_gets_a_304_only_for_what_it_has() {
    for (request, expected) in [
        ("", false),
        ("if-none-match: \"x\", W/\"a,b\"", true),
        ("if-none-match: *", true),
        ("if-none-match: \"A,B\"", false),
        ("if-none-match: \"x\" \n if-modified-since: {0}", false),
        ("if-modified-since: {-60}", true),
        ("if-modified-since: {-61}", false),
        ("if-modified-since: yesterday", false),
    ] {
        let answer = |status| is_not_modified(&fields(request), status, &fields(STORED));
        assert_eq!(answer(StatusCode::OK), expected, "{request}");
        assert!(!answer(StatusCode::NOT_FOUND), "{request}");
    }
}

#[test]
fn if_range_takes_an_exact_and_strong_match() {
    for (request, stored, expected) in [
        ("", STORED, true),
        ("if-range: \"a,b\"", STORED, true),
        ("if-range: \"x\"", STORED, false),
        ("if-range: W/\"a\"", "etag: W/\"a\"", false),
        ("if-range: {-60}", STORED, true),
        ("if-range: {-59}", STORED, false),
        ("if-range: {0}", JUST_CHANGED, false),
    ] {
        assert_eq!(range_applies(&fields(request), &fields(stored)), expected, "{request}");
    }
}

#[test]
fn parts_are_combined_only_under_one_strong_validator() {
    let of = |text| StrongValidator::of(&fields(text));
    assert_eq!(of(STORED).unwrap().if_range(), "\"a,b\"");
    assert_eq!(of("etag: W/\"a\" \n last-modified: {-60} \n date: {0}"), None);
    assert_eq!(of(JUST_CHANGED), None);
    assert_ne!(of("etag: \"a\""), of("etag: \"a\" \n content-encoding: gzip"));
}

#[test]
fn revalidation_uses_every_validator_that_can_be_trusted() {
    for (stored, expected) in
        [(STORED, "if-none-match: \"a,b\" \n if-modified-since: {-60}"), (JUST_CHANGED, "")]
    {
        let mut request = HeaderMap::new();
        assert_eq!(ask_if_changed(&mut request, &fields(stored)), !expected.is_empty());
        assert_eq!(request, fields(expected));
    }
}

#[test]
fn a_304_about_another_version_is_recognised() {
    for (update, expected) in [
        ("", true),
        ("etag: W/\"a,b\"", true),
        ("etag: \"x\" \n last-modified: {-60}", false),
        ("last-modified: {-5}", false),
    ] {
        assert_eq!(describes_same(&fields(STORED), &fields(update)), expected, "{update}");
    }
}

#[test]
fn a_304_replaces_all_fields_but_those_that_describe_the_bytes() {
    let stored = fields("a: 1 \n a: 2 \n b: 1 \n content-encoding: gzip");
    let update = fields("a: 3 \n c: 1 \n content-encoding: br \n content-length: 0");
    let expected = fields("a: 3 \n b: 1 \n c: 1 \n content-encoding: gzip");
    assert_eq!(updated_fields(&stored, &update), expected);
}
