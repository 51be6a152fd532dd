//! The cookie that carries a client's own writes.

use shoal_policy::{
    Stamp,
    invalidation::{CookieKey, LogId, OwnWrites, Selector, Subject, take_cookie},
};

use crate::{fields, secs};

const KEY: CookieKey = CookieKey([1; 32]);
const OTHER_KEY: CookieKey = CookieKey([2; 32]);

fn at(seconds: u64) -> Stamp {
    Stamp::NEVER + secs(seconds)
}

/// The `Set-Cookie` after writes to `/0`, `/1` and so on, one a second from 100, that last 1,000.
fn set_cookie(count: u64) -> String {
    let mut writes = OwnWrites::default();
    for n in 0..count {
        let selector = Selector::Url { site: "s".into(), target: format!("/{n}") };
        writes.add(selector.fingerprint(), secs(1000), at(100 + n));
    }
    writes.set_cookie(LogId(1), &KEY, at(99 + count))
}

fn value(count: u64) -> Vec<u8> {
    take_cookie(&mut fields(&format!("cookie: {}", set_cookie(count)))).expect("our cookie")
}

fn decode(value: &[u8], keys: &[CookieKey], now: u64) -> OwnWrites {
    OwnWrites::decode(value, keys, |_, time| Some(time), at(now))
}

fn latest(writes: &OwnWrites, target: &str) -> Stamp {
    writes.latest(&Subject { site: "s", target, tags: &[] })
}

#[test]
fn a_cookie_speaks_for_its_writes_and_no_others() {
    let writes = decode(&value(2), &[OTHER_KEY, KEY], 500);
    assert_eq!(
        ["/0", "/1", "/2"].map(|target| latest(&writes, target)),
        [at(100), at(101), Stamp::NEVER]
    );
}

#[test]
fn a_forged_cookie_is_as_good_as_none() {
    let value = value(1);
    assert!(decode(&value, &[OTHER_KEY], 500).is_empty());
    for n in 0..value.len() {
        let mut altered = value.clone();
        altered[n] = if value[n] == b'A' { b'B' } else { b'A' };
        assert!(decode(&altered, &[KEY], 500).is_empty(), "altered at {n}");
        assert!(decode(&value[..n], &[KEY], 500).is_empty(), "cut at {n}");
    }
}

#[test]
fn writes_expire_one_by_one_and_the_cookie_after_them() {
    let writes = decode(&value(2), &[KEY], 1100);
    assert_eq!(["/0", "/1"].map(|target| latest(&writes, target)), [Stamp::NEVER, at(101)]);
    assert!(decode(&value(2), &[KEY], 1101).is_empty());
    assert!(set_cookie(2).ends_with("; Max-Age=1001; Path=/; HttpOnly; SameSite=Lax"));
}

#[test]
fn a_write_at_an_unknown_or_future_time_counts_as_made_just_now() {
    for (translated, expected) in [(Some(at(40)), at(40)), (Some(at(60)), at(50)), (None, at(50))] {
        let writes = OwnWrites::decode(&value(1), &[KEY], |_, _| translated, at(50));
        assert_eq!(latest(&writes, "/0"), expected);
    }
}

#[test]
fn many_writes_keep_the_cookie_small_and_none_is_forgotten() {
    assert!(set_cookie(300).len() < 640);
    let writes = decode(&value(300), &[KEY], 500);
    assert!((0..300).all(|n| latest(&writes, &format!("/{n}")) >= at(100 + n)));
}

#[test]
fn the_cookie_is_taken_out_of_the_request_and_the_others_stay() {
    for (request, ours, left) in [
        ("cookie: shoal_writes=x", Some("x"), ""),
        ("cookie: a=1; shoal_writes=x;b=2", Some("x"), "cookie: a=1; b=2"),
        ("cookie: a=1 \n cookie: shoal_writes=x \n cookie: b=2", Some("x"), "cookie: a=1; b=2"),
        ("cookie: a=1 \n cookie: b=2", None, "cookie: a=1; b=2"),
        (
            "cookie: shoal_writes2=x;a=shoal_writes=",
            None,
            "cookie: shoal_writes2=x;a=shoal_writes=",
        ),
    ] {
        let mut headers = fields(request);
        assert_eq!(take_cookie(&mut headers).as_deref(), ours.map(str::as_bytes), "{request}");
        assert_eq!(headers, fields(left), "{request}");
    }
}
