//! The input is four bytes of circumstances, then the lines of each of `FIELDS`, parted by NULs,
//! then those of the request's `Cache-Control`.

#![no_main]

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, StatusCode, header::*};
use shoal_fuzz::append_lines;
use shoal_policy::cache::{
    Requester, CacheRules, Failure, Freshness, RequestDirectives, SetCookie, Unstorable, Usable,
    initial_age, judge, stored_fields,
};

const TARGETED: HeaderName = HeaderName::from_static("cdn-cache-control");
const FIELDS: [HeaderName; 8] =
    [CACHE_CONTROL, TARGETED, AGE, EXPIRES, DATE, LAST_MODIFIED, ETAG, SET_COOKIE];
const STATUSES: [u16; 8] = [200, 204, 206, 301, 304, 404, 500, 599];
const MOST: Duration = Duration::from_secs(1 << 31);

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    let Some((&[flags, more, status, age], text)) = data.split_first_chunk() else { return };
    let flag = |bit: u32| u16::from_le_bytes([flags, more]) >> bit & 1 == 1;
    let span = |bit| flag(bit).then_some(Duration::from_secs(30));
    let requester = Requester { authorized: flag(0), has_cookies: flag(1) };
    let rules = CacheRules {
        ttl: span(2),
        default_ttl: span(3),
        negative_ttl: span(4),
        immutable: flag(5),
        ignore_no_store: flag(6),
        max_heuristic: span(7).unwrap_or_default(),
        stale_while_revalidate: span(8).unwrap_or_default(),
        stale_if_error: span(9).unwrap_or_default(),
        stale_if_unreachable: span(10).unwrap_or_default(),
        set_cookie: if flag(11) { SetCookie::Strip } else { SetCookie::Bypass },
    };
    let status = StatusCode::from_u16(STATUSES[usize::from(status) % STATUSES.len()]).unwrap();
    let now = SystemTime::UNIX_EPOCH + Duration::from_secs(784_111_777);
    let verdict = |response: &HeaderMap| judge(requester, status, response, &rules, now);

    let mut request = HeaderMap::new();
    let mut response = HeaderMap::new();
    let mut parts = text.split(|&byte| byte == 0);
    let own = parts.clone().next().unwrap_or_default();
    for (name, lines) in FIELDS.iter().zip(&mut parts).filter(|(_, lines)| !lines.is_empty()) {
        append_lines(&mut response, name, lines);
    }
    let asked = parts.next().unwrap_or(own);
    let wishes = |lines: &[u8], request: &mut HeaderMap| {
        request.clear();
        append_lines(request, &CACHE_CONTROL, lines);
        RequestDirectives::parse(request)
    };
    let shouted = wishes(&asked.to_ascii_uppercase(), &mut request);
    let request = wishes(asked, &mut request);
    assert_eq!(request, shouted);
    let spans = [request.max_age, request.min_fresh, request.stale_if_error];
    assert!(spans.into_iter().flatten().all(|span| span <= MOST));

    if let Ok(terms) = verdict(&response) {
        assert!(terms.public || !requester.authorized);
        assert!(terms.lifetime <= MOST || response.contains_key(EXPIRES));
        assert!(terms.stale_while_revalidate.max(terms.stale_if_error) <= MOST);
        let kept = stored_fields(&response, &rules);
        assert!(!kept.contains_key(SET_COOKIE) && !kept.contains_key(AGE));

        let delay = Duration::from_secs(age.into());
        let initial = initial_age(&response, delay, now);
        assert!(initial >= delay);
        for age in [Duration::ZERO, initial, terms.lifetime, terms.lifetime + delay] {
            check_reuse(terms, age, &request);
        }
    }

    response.remove(TARGETED);
    let mut with = |lines: &[u8]| {
        response.remove(CACHE_CONTROL);
        append_lines(&mut response, &CACHE_CONTROL, lines);
        response.contains_key(CACHE_CONTROL).then(|| verdict(&response))
    };
    assert_eq!(with(own), with(&own.to_ascii_uppercase()));

    // Nothing that comes before a prohibition may hide it.
    let last = own.rsplit(|&byte| byte == b'\n').next().unwrap_or_default();
    if HeaderValue::from_bytes(last).is_ok() {
        for ending in [", private", ",\tprivate", "; private", ", private=\"a\"", "\nprivate"] {
            let verdict = with(&[own, ending.as_bytes()].concat());
            assert_eq!(verdict, Some(Err(Unstorable::Private)), "{ending:?}");
        }
        let lower = own.to_ascii_lowercase();
        let excused = rules.ignore_no_store || lower.windows(15).any(|w| w == b"must-understand");
        assert!(excused || matches!(with(&[own, b", no-store"].concat()), Some(Err(_))));
        if let Some(Ok(terms)) = with(&[own, b", no-cache"].concat()) {
            let forced = rules.ttl.is_some() || rules.immutable;
            assert!(forced || (terms.lifetime.is_zero() && terms.must_revalidate));
        }
    }
});

fn check_reuse(terms: Freshness, age: Duration, request: &RequestDirectives) {
    let served = |usable| matches!(usable, Usable::Yes | Usable::WhileRevalidating);
    let usable = terms.usable(age, request);
    let fresh = age < terms.lifetime;
    let later = age + Duration::from_secs(1);
    if served(usable) {
        assert!(fresh || !terms.must_revalidate);
        assert!(!request.no_cache || (fresh && terms.immutable));
        let in_grace = age < terms.lifetime + terms.stale_while_revalidate;
        assert!(in_grace || request.max_stale.is_some_and(|max| age - terms.lifetime <= max));
    } else {
        assert!(!served(terms.usable(later, request)), "it became usable with age");
    }
    assert_eq!(fresh, terms.usable(age, &RequestDirectives::default()) == Usable::Yes);
    assert_ne!(terms.expired_at(age).usable(age, &RequestDirectives::default()), Usable::Yes);
    for failure in [Failure::Error, Failure::Unreachable] {
        let covers = terms.covers(failure, age, request);
        assert!(!covers || fresh || !terms.must_revalidate);
        assert!(covers || !terms.covers(failure, later, request));
    }
}
