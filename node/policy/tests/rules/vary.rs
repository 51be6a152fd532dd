//! Choosing among variants (RFC 9111 §4.1).

use shoal_policy::cache::{Vary, normalise_accept_encoding};

use crate::fields;

/// Whether the response that `first` got may answer `second`.
fn is_shared(response: &str, first: &str, second: &str) -> bool {
    let vary = Vary::of(&fields(response)).expect("some request can match");
    vary.selects(vary.variant(&fields(first)), &fields(second))
}

#[test]
fn requests_share_a_variant_if_the_named_fields_mean_the_same() {
    for (response, first, second, expected) in [
        ("", "a: 1", "a: 2", true),
        ("vary: A", "a: 1 \n b: 1", "a: 1 \n b: 2", true),
        ("vary: a", "a: 1", "a: 2", false),
        ("vary: a", "a:", "", false),
        ("vary: a", "a: 1, 2", "a: 1 \n a: 2", true),
        ("vary: a", "a: \"1, 2\"", "a: \"1,2\"", false),
        ("vary: a \n vary: b", "a: 1", "b: 1", false),
        ("vary: cookie", "cookie: a=1, 2", "cookie: a=1,2", false),
        ("vary: accept-encoding", "accept-encoding: gzip, br", "accept-encoding: BR,gzip", true),
        ("content-encoding: gzip", "accept-encoding: gzip", "", false),
    ] {
        assert_eq!(is_shared(response, first, second), expected, "{response}: {first} / {second}");
    }
}

#[test]
fn a_language_suits_whoever_prefers_it_to_all_others() {
    let response = "vary: accept-language, a \n content-language: de";
    for (second, expected) in [
        ("accept-language: FR,de", true),
        ("accept-language: en;q=0.5, DE", true),
        ("accept-language: en, de", false),
        ("accept-language: en, de;q=0.9", false),
        ("accept-language: de;q=0", false),
        ("accept-language: de \n a: 1", false),
    ] {
        assert_eq!(is_shared(response, "accept-language: fr, de", second), expected, "{second}");
    }
}

#[test]
fn the_origin_is_asked_only_for_codings_that_the_client_accepts() {
    for (sent, expected) in [
        ("gzip, deflate, br", "br, gzip"),
        ("*, br;q=0", "gzip, zstd"),
        ("gzip;q=0.000", "identity"),
        ("gzip;q=NaN", "identity"),
        ("", "identity"),
    ] {
        let mut request = fields(&format!("accept-encoding: {sent}"));
        normalise_accept_encoding(&mut request);
        assert_eq!(request["accept-encoding"], expected, "{sent}");
    }
}
