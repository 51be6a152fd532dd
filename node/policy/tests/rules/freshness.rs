//! When a stored response may answer (RFC 9111 §4.2, §5.2.1; RFC 5861; RFC 8246).

use http::StatusCode;
use shoal_policy::cache::{
    CacheRules, Failure, Freshness, RequestDirectives, Requester, Usable::*, initial_age, judge,
};

use crate::{fields, now, secs};

/// The terms of a response that lives 60 seconds, and 30 more if its origin is unreachable.
fn terms(more: &str) -> Freshness {
    let response = fields(&format!("cache-control: max-age=60, {more}"));
    let rules = CacheRules { stale_if_unreachable: secs(30), ..CacheRules::default() };
    judge(Requester::default(), StatusCode::OK, &response, &rules, now()).expect("it can be stored")
}

fn asking(directives: &str) -> RequestDirectives {
    RequestDirectives::parse(&fields(&format!("cache-control: {directives}")))
}

#[test]
fn a_response_is_used_as_far_as_both_its_origin_and_the_client_allow() {
    for (response, age, request, expected) in [
        ("", 59, "", Yes),
        ("", 60, "", AfterRevalidation),
        ("", 0, "no-cache", NotForThisRequest),
        ("", 0, "max-age=0", NotForThisRequest),
        ("", 10, "max-age=20", Yes),
        ("", 30, "min-fresh=30", Yes),
        ("", 31, "min-fresh=30", NotForThisRequest),
        ("", 70, "max-stale=10", Yes),
        ("", 71, "max-stale=10", AfterRevalidation),
        ("", 9999, "max-stale", Yes),
        ("must-revalidate", 61, "max-stale", AfterRevalidation),
        ("proxy-revalidate", 61, "max-stale", AfterRevalidation),
        ("s-maxage=60", 61, "max-stale", AfterRevalidation),
        ("immutable", 59, "max-age=0", Yes),
        ("immutable", 60, "", AfterRevalidation),
        ("stale-while-revalidate=10", 69, "", WhileRevalidating),
        ("stale-while-revalidate=10", 70, "", AfterRevalidation),
        ("stale-while-revalidate=10", 61, "no-cache", AfterRevalidation),
        ("stale-while-revalidate=10, must-revalidate", 61, "", AfterRevalidation),
    ] {
        let usable = terms(response).usable(secs(age), &asking(request));
        assert_eq!(usable, expected, "{response:?} at {age} s for {request:?}");
    }
}

#[test]
fn a_stale_response_stands_in_for_a_failed_origin_only_within_its_grace() {
    use Failure::{Error, Unreachable};
    for (response, failure, age, request, expected) in [
        ("", Error, 61, "", false),
        ("", Error, 61, "stale-if-error=10", true),
        ("", Unreachable, 89, "", true),
        ("", Unreachable, 90, "", false),
        ("", Unreachable, 61, "no-cache", false),
        ("stale-if-error=10", Error, 69, "", true),
        ("stale-if-error=10", Unreachable, 70, "", false),
        ("must-revalidate", Unreachable, 61, "", false),
        ("must-revalidate, stale-if-error=10", Error, 61, "", false),
    ] {
        let covers = terms(response).covers(failure, secs(age), &asking(request));
        assert_eq!(covers, expected, "{response:?}, {failure:?} at {age} s for {request:?}");
    }
}

#[test]
fn a_soft_purge_starts_the_grace_early_and_never_lengthens_a_life() {
    let terms = terms("stale-while-revalidate=10");
    let usable = |purged, age| terms.expired_at(secs(purged)).usable(secs(age), &asking(""));
    assert_eq!(usable(5, 14), WhileRevalidating);
    assert_eq!(usable(5, 15), AfterRevalidation);
    assert_eq!(usable(100, 101), AfterRevalidation);
}

#[test]
fn pragma_counts_only_without_cache_control() {
    assert!(RequestDirectives::parse(&fields("pragma: no-cache")).no_cache);
    assert!(!RequestDirectives::parse(&fields("pragma: no-cache \n cache-control: a")).no_cache);
}

#[test]
fn the_age_on_arrival_is_the_greater_of_the_stated_and_the_apparent() {
    for (text, expected) in [
        ("", 2),
        ("age: 10", 12),
        ("age: 10, 50", 12),
        ("age: -10", 2),
        ("age: 10 \n date: {-30}", 30),
        ("date: {30}", 2),
    ] {
        assert_eq!(initial_age(&fields(text), secs(2), now()), secs(expected), "{text}");
    }
}
