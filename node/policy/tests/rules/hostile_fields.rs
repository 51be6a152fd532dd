//! No bytes in a field make a parser panic, or give a result that is out of bounds.

use http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use proptest::{collection::vec, prelude::*, sample::select, test_runner::RngSeed};
use shoal_policy::{
    Stamp,
    cache::{self, *},
    invalidation::{self, Conflicts, CookieKey, OwnWrites, take_cookie},
};

use crate::{now, secs};

const NAMES: &str = "accept-encoding accept-language age cache-control cache-group-invalidation \
    cache-groups cache-tag cdn-cache-control connection content-encoding content-language \
    content-length content-range cookie date etag expires if-modified-since if-none-match if-range \
    last-modified pragma range surrogate-key vary";

/// Random bytes alone would seldom get past a parser's first check.
const OPENINGS: &str =
    "|bytes=|bytes=0-|bytes 0-|max-age=|no-cache=|shoal_writes=|W/|/|Sun, 06 Nov ";
const PIECES: &str = "0|9|18446744073709551615|-|/|,|;|=|\"|\\| |*|{|}|%|?|é|;q=|max-stale|\
    min-fresh=|stale-if-error=|gzip|accept-language|1994 08:49:37 GMT";

fn value() -> impl Strategy<Value = Vec<u8>> {
    let one_of = |list: &'static str| select(list.split('|').map(Vec::from).collect::<Vec<_>>());
    let piece = prop_oneof![4 => one_of(PIECES), 1 => vec(any::<u8>(), 1..4)];
    (one_of(OPENINGS), vec(piece, 0..6)).prop_map(|(first, rest)| [first, rest.concat()].concat())
}

/// Every field that is parsed, with these lines.
fn everywhere(lines: &[Vec<u8>]) -> HeaderMap {
    let lines = || lines.iter().flat_map(|line| HeaderValue::from_bytes(line));
    let names = NAMES.split(' ').map(HeaderName::from_static);
    names.flat_map(|name| lines().map(move |line| (name.clone(), line))).collect()
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 2000,
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn the_cache_rules_survive_any_bytes(lines in vec(value(), 1..3)) {
        let mut headers = everywhere(&lines);
        let rules = CacheRules::default();
        let vary = HeaderValue::from_static("accept-encoding, accept-language, cookie, etag");
        Vary::of(&headers);
        headers.insert("vary", vary);
        let vary = Vary::of(&headers).unwrap();
        prop_assert!(vary.selects(vary.variant(&headers), &headers));

        let age = initial_age(&headers, secs(0), now());
        let request = RequestDirectives::parse(&headers);
        if let Ok(terms) = judge(Requester::default(), StatusCode::OK, &headers, &rules, now()) {
            terms.covers(Failure::Error, age, &request);
            prop_assert!(terms.usable(age, &request) != Usable::Yes
                || age < terms.lifetime || request.max_stale.is_some());
        }
        if let Some(range) = RangeRequest::parse(&headers) {
            let parts = range.within(100).into_iter().chain(range.first().in_chunks(7).within(100));
            prop_assert!(parts.into_iter().all(|part| part.start < part.end && part.end <= 100));
        }
        if let Some(ContentRange { part, length }) = ContentRange::parse(&headers) {
            prop_assert!(part.start < part.end && part.end <= length);
        }
        is_not_modified(&headers, StatusCode::OK, &headers);
        range_applies(&headers, &headers);
        StrongValidator::of(&headers);
        cache::fields::content_length(&headers);
        prop_assert!(describes_same(&headers, &headers));
        prop_assert!(!stored_fields(&headers, &rules).contains_key("age"));
        normalise_accept_encoding(&mut headers);
        cache::fields::remove_hop_by_hop(&mut headers);
        prop_assert!(!headers.contains_key("connection"));
    }

    #[test]
    fn tags_templates_and_cookies_survive_any_bytes(lines in vec(value(), 1..3)) {
        let mut headers = everywhere(&lines);
        let tags = invalidation::response_tags(&headers);
        prop_assert!(invalidation::invalidated_tags(&headers).iter().all(|tag| tags.contains(tag)));

        let value = take_cookie(&mut headers).unwrap_or_default();
        prop_assert_eq!(take_cookie(&mut headers), None);
        let writes = OwnWrites::decode(&value, &[CookieKey([0; 32])], |_, _| None, Stamp(1));
        prop_assert!(writes.is_empty());

        let text = String::from_utf8_lossy(&lines[0]).into_owned();
        if let Ok(conflicts) = Conflicts::new(std::slice::from_ref(&text), &[]) {
            prop_assert!(conflicts.read_tags(&text).len() <= 2);
        }
    }
}
