//! The input serves as `Cookie` fields, and as a payload that is signed here to get it read.

#![no_main]

use std::time::Duration;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::{HeaderMap, header::COOKIE};
use shoal_fuzz::append_lines;
use shoal_policy::{
    Stamp,
    invalidation::{CookieKey, Fingerprint, LogId, OwnWrites, Subject, take_cookie},
};

const KEY: CookieKey = CookieKey([1; 32]);
const OTHER_KEY: CookieKey = CookieKey([2; 32]);
const PREFIX: &str = "shoal_writes=";
/// An issuer and 16 writes.
const MAX_PAYLOAD: usize = 8 + 16 * 24;

libfuzzer_sys::fuzz_target!(|data: &[u8]| {
    unsigned(data);
    if let Some((now, [skew, payload @ ..])) = data.split_first_chunk() {
        // The clock leaves room for a write to last.
        signed(payload, Stamp(1 + u64::from_le_bytes(*now) / 2), *skew);
    }
});

fn unsigned(text: &[u8]) {
    let pairs = |request: &HeaderMap| -> Vec<Vec<u8>> {
        let lines = request.get_all(COOKIE).into_iter().map(|line| line.as_bytes());
        let pairs = lines.flat_map(|line| line.split(|&byte| byte == b';'));
        pairs.map(<[u8]>::trim_ascii).filter(|pair| !pair.is_empty()).map(Vec::from).collect()
    };
    let mut request = HeaderMap::new();
    append_lines(&mut request, &COOKIE, text);
    let (ours, others): (Vec<_>, Vec<_>) =
        pairs(&request).into_iter().partition(|pair| pair.starts_with(PREFIX.as_bytes()));

    let value = take_cookie(&mut request);
    assert_eq!(value.as_deref(), ours.last().map(|pair| &pair[PREFIX.len()..]));
    assert_eq!(pairs(&request), others);
    assert!(request.len() <= 1);
    assert!(
        OwnWrites::decode(&value.unwrap_or_default(), &[KEY], |_, _| None, Stamp(1)).is_empty()
    );
}

fn signed(payload: &[u8], now: Stamp, skew: u8) {
    let translate = |_, tou: Stamp| match skew % 3 {
        0 => None,
        1 => Some(tou + Duration::from_secs(skew.into())),
        _ => Some(tou - Duration::from_secs(skew.into())),
    };
    let read = |bytes: &[u8], keys: &[CookieKey]| {
        OwnWrites::decode(BASE64.encode(bytes).as_bytes(), keys, translate, now)
    };
    let mut bytes = [payload, &blake3::keyed_hash(&KEY.0, payload).as_bytes()[..16]].concat();
    let mut writes = read(&bytes, &[OTHER_KEY, KEY]);
    assert!(read(&bytes, &[OTHER_KEY]).is_empty());
    let at = now.0 as usize % bytes.len();
    bytes[at] ^= 1 << (skew % 8);
    assert!(read(&bytes, &[KEY]).is_empty());
    if payload.len() > MAX_PAYLOAD {
        return assert!(writes.is_empty());
    }

    let words: Vec<_> = payload.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
    let stated: &[[u64; 3]] = words.get(1..).unwrap_or_default().as_chunks().0;
    let latest = |writes: &OwnWrites, selector| {
        writes.latest(&Subject { site: "s", target: "/", tags: &[Fingerprint(selector)] })
    };
    for &[selector, tou, until] in stated {
        assert!(latest(&writes, selector) <= now);
        if skew.is_multiple_of(3) && until > tou {
            assert_eq!(latest(&writes, selector), now, "a stranger's write counts as just made");
        }
    }

    // Further writes may merge the earlier ones, but lose none.
    let before: Vec<_> = stated.iter().map(|write| latest(&writes, write[0])).collect();
    for &word in words.iter().take(usize::from(skew / 8)) {
        writes.add(Fingerprint(word), Duration::from_micros(word.max(1)), now);
        assert_eq!(latest(&writes, word), now);
    }
    assert!(stated.iter().zip(before).all(|(write, before)| latest(&writes, write[0]) >= before));

    let field = writes.set_cookie(LogId(7), &KEY, now);
    let mut request = HeaderMap::new();
    append_lines(&mut request, &COOKIE, field.as_bytes());
    let value = take_cookie(&mut request).expect("the cookie that was set");
    let same_clock = |issuer, tou| (issuer == LogId(7)).then_some(tou);
    assert_eq!(OwnWrites::decode(&value, &[KEY], same_clock, now), writes);
}
