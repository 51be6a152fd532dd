//! What may be stored, and for how long (RFC 9111 §3, §4.2.1, §4.2.2; RFC 9213).

use http::StatusCode;
use shoal_policy::cache::{
    CacheRules, Requester, SetCookie,
    Unstorable::{self, *},
    judge, stored_fields,
};

use crate::{fields, now, secs};

fn rules() -> CacheRules {
    CacheRules { max_heuristic: secs(1000), ..CacheRules::default() }
}

fn lifetime(
    requester: Requester,
    status: u16,
    text: &str,
    rules: CacheRules,
) -> Result<u64, Unstorable> {
    let status = StatusCode::from_u16(status).expect("a status");
    judge(requester, status, &fields(text), &rules, now()).map(|terms| terms.lifetime.as_secs())
}

#[track_caller]
fn expect_lifetimes(cases: &[(&str, Result<u64, Unstorable>)]) {
    for &(text, expected) in cases {
        assert_eq!(lifetime(Requester::default(), 200, text, rules()), expected, "{text}");
    }
}

#[test]
fn the_most_specific_lifetime_wins() {
    expect_lifetimes(&[
        ("cache-control: max-age=60, s-maxage=5", Ok(5)),
        ("cache-control: max-age=60 \n expires: {5}", Ok(60)),
        ("expires: {50} \n date: {-10}", Ok(60)),
        ("expires: {50} \n last-modified: {-9000}", Ok(50)),
        ("last-modified: {-600}", Ok(60)),
        ("last-modified: {-600000}", Ok(1000)),
        ("etag: \"a\"", Ok(0)),
        ("", Err(NoLifetime)),
    ]);
}

#[test]
fn odd_lifetimes_are_read_on_the_safe_side() {
    expect_lifetimes(&[
        ("cache-control: MAX-AGE=\"60\"", Ok(60)),
        ("cache-control: max-age=5, max-age=60", Ok(5)),
        ("cache-control: max-age=99999999999999999999999", Ok(1 << 31)),
        ("cache-control: note=\"no-store, max-age=1\", max-age=60", Ok(60)),
        ("cache-control: max-age=-1 \n expires: {60}", Err(NoLifetime)),
        ("expires: 0 \n last-modified: {-600}", Ok(0)),
        ("expires: {60} \n expires: {90}", Err(NoLifetime)),
        ("expires: Sunday, 06-Nov-94 08:50:37 GMT", Ok(60)),
        ("expires: Sun Nov  6 08:50:37 1994", Ok(60)),
        ("expires: SUN, 06 NOV 1994 08:50:37 gmt", Ok(60)),
    ]);
}

#[test]
fn quotes_do_not_hide_a_prohibition_that_follows_them() {
    expect_lifetimes(&[
        (r#"cache-control: max-age=60, note="a"; private"#, Err(Private)),
        (r#"cache-control: max-age=60, note="a\", private"#, Err(Private)),
        (r#"cache-control: max-age=60, note="a\", no-store"#, Err(NoStore)),
        (r#"cache-control: max-age=60, note="open, private="x-user""#, Err(Private)),
        ("cache-control: max-age=60, note=\"open,\tprivate", Err(Private)),
        (r#"cache-control: max-age=60, note="a\"; private, b""#, Ok(60)),
    ]);
}

#[test]
fn a_prohibition_is_obeyed_however_it_is_written() {
    expect_lifetimes(&[
        ("cache-control: max-age=60, No-Store", Err(NoStore)),
        ("cache-control: public, max-age=60 \n cache-control: Private", Err(Private)),
        ("cache-control: max-age=60, private=\"x-user\"", Err(Private)),
        ("cache-control: max-age=60; private", Err(Private)),
        ("cache-control: max-age=60, note=\"open, private", Err(Private)),
        ("cache-control: max-age=60, no-cache \n etag: \"a\"", Ok(0)),
        ("cache-control: max-age=60 \n vary: accept, *", Err(VaryStar)),
        ("cache-control: max-age=60 \n set-cookie: a=1", Err(Unstorable::SetCookie)),
        ("cache-control: max-age=60, no-cache=\"Set-Cookie\" \n set-cookie: a=1", Ok(60)),
    ]);
}

#[test]
fn a_valid_cdn_cache_control_replaces_cache_control_and_expires() {
    expect_lifetimes(&[
        ("cdn-cache-control: max-age=5 \n cache-control: no-store", Ok(5)),
        ("cdn-cache-control: no-store \n cache-control: max-age=60", Err(NoStore)),
        ("cdn-cache-control: public \n expires: {60}", Err(NoLifetime)),
        ("cdn-cache-control: max-age=5, private=?0", Ok(5)),
        ("cdn-cache-control: max-age=5, && \n cache-control: max-age=60", Ok(60)),
        ("cdn-cache-control: \n cache-control: max-age=60", Ok(60)),
    ]);
}

#[test]
fn a_status_is_stored_only_if_it_says_something_about_the_resource() {
    for (status, text, expected) in [
        (404, "last-modified: {-600}", Ok(60)),
        (302, "last-modified: {-600}", Err(Status)),
        (302, "cache-control: max-age=60", Ok(60)),
        (599, "cache-control: max-age=60", Ok(60)),
        (599, "cache-control: max-age=60, must-understand, no-store", Err(Status)),
        (200, "cache-control: max-age=60, must-understand, no-store", Ok(60)),
        (304, "cache-control: max-age=60", Err(Status)),
        (412, "cache-control: max-age=60", Err(Status)),
        (429, "cache-control: max-age=60", Err(Status)),
    ] {
        assert_eq!(
            lifetime(Requester::default(), status, text, rules()),
            expected,
            "{status} {text}"
        );
    }
}

#[test]
fn what_may_be_personal_is_shared_only_with_permission() {
    let authorized = Requester { authorized: true, has_cookies: false };
    let with_cookies = Requester { authorized: false, has_cookies: true };
    for (requester, text, expected) in [
        (authorized, "cache-control: max-age=60", Err(Authorization)),
        (authorized, "cache-control: max-age=60, public", Ok(60)),
        (authorized, "cache-control: max-age=60, must-revalidate", Ok(60)),
        (authorized, "cache-control: s-maxage=60", Ok(60)),
        (with_cookies, "last-modified: {-600}", Ok(0)),
        (with_cookies, "last-modified: {-600} \n cache-control: public", Ok(60)),
    ] {
        assert_eq!(lifetime(requester, 200, text, rules()), expected, "{requester:?} {text}");
    }
}

#[test]
fn the_operator_sets_lifetimes_but_cannot_share_what_is_private() {
    let forced = CacheRules { ttl: Some(secs(7)), ..rules() };
    let defaults =
        CacheRules { default_ttl: Some(secs(8)), negative_ttl: Some(secs(9)), ..rules() };
    let heedless = CacheRules { ignore_no_store: true, ..forced };
    for (rules, status, text, expected) in [
        (forced, 200, "cache-control: max-age=60, no-cache", Ok(7)),
        (forced, 500, "", Err(Status)),
        (forced, 200, "cache-control: no-store", Err(NoStore)),
        (heedless, 200, "cache-control: no-store", Ok(7)),
        (heedless, 200, "cache-control: private", Err(Private)),
        (defaults, 200, "", Ok(8)),
        (defaults, 410, "", Ok(9)),
        (defaults, 200, "cache-control: max-age=60", Ok(60)),
    ] {
        assert_eq!(
            lifetime(Requester::default(), status, text, rules),
            expected,
            "{status} {text}"
        );
    }
}

#[test]
fn fields_about_one_transfer_or_one_client_are_not_kept() {
    let control = "cache-control: no-cache=\"x-user\"";
    let response =
        fields(&format!("{control} \n age: 1 \n content-length: 2 \n x-user: 3 \n set-cookie: 4"));
    for (set_cookie, more) in [(SetCookie::Strip, ""), (SetCookie::Store, "\n set-cookie: 4")] {
        let kept = stored_fields(&response, &CacheRules { set_cookie, ..rules() });
        assert_eq!(kept, fields(&format!("{control}{more}")));
    }
}
