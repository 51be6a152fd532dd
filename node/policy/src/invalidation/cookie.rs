//! A client's own recent writes, carried in a signed cookie so that any node can honour them.
//!
//! The value is base64url of: the issuer's log id; per write a fingerprint, its time of update and
//! the end of its relevance, both on the issuer's clock; and 16 bytes of keyed BLAKE3.

use std::time::Duration;

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use http::{HeaderMap, HeaderValue, header};

use super::{Fingerprint, LogId, Subject};
use crate::Stamp;

pub const COOKIE_NAME: &str = "shoal_writes";

/// Beyond this, the oldest writes merge into one that matches everything.
const MAX_WRITES: usize = 16;
const MAX_VALUE: usize = 4 * (8 + 24 * MAX_WRITES + 16).div_ceil(3);

#[derive(Clone)]
pub struct CookieKey(pub [u8; 32]);

/// The writes that may not have reached every node yet, with times on this node's clock.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct OwnWrites(Vec<Write>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Write {
    selector: Fingerprint,
    tou: Stamp,
    until: Stamp,
}

impl OwnWrites {
    /// Reads a cookie's value. One that none of `keys` signed is as good as none.
    ///
    /// `translate` gives the latest time here that a time on the issuer's clock can have been.
    /// If it does not know the issuer, the writes count as made just now.
    pub fn decode(
        value: &[u8],
        keys: &[CookieKey],
        translate: impl Fn(LogId, Stamp) -> Option<Stamp>,
        now: Stamp,
    ) -> Self {
        let bytes = (value.len() <= MAX_VALUE).then(|| BASE64.decode(value).ok()).flatten();
        let signed = bytes.as_deref().and_then(<[u8]>::split_last_chunk::<16>);
        let Some((payload, _)) = signed.filter(|(payload, signature)| {
            // One comparison of two numbers, so its time does not tell how much of it was right.
            let signature = u128::from_le_bytes(**signature);
            keys.iter().any(|key| u128::from_le_bytes(sign(key, payload)) == signature)
        }) else {
            return Self::default();
        };
        let words: Vec<_> = payload.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect();
        let Some((&issuer, rest)) = words.split_first() else { return Self::default() };
        let writes = rest.as_chunks().0.iter().map(|&[selector, tou, until]| {
            let here = translate(LogId(issuer), Stamp(tou)).map_or(now, |tou| tou.min(now));
            let until = here + Stamp(until).since(Stamp(tou));
            Write { selector: Fingerprint(selector), tou: here, until }
        });
        Self(writes.filter(|write| write.until > now).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds a write that matters for `lasts`.
    pub fn add(&mut self, selector: Fingerprint, lasts: Duration, now: Stamp) {
        self.0.retain(|write| write.selector != selector);
        self.0.push(Write { selector, tou: now, until: now + lasts });
        while self.0.len() > MAX_WRITES {
            let first = self.0.remove(0);
            let second = self.0[0];
            let tou = first.tou.max(second.tou);
            let until = first.until.max(second.until);
            self.0[0] = Write { selector: Fingerprint::ALL, tou, until };
        }
    }

    /// The time of the latest write that concerns `subject`.
    pub fn latest(&self, subject: &Subject<'_>) -> Stamp {
        let matches = |print| self.0.iter().filter(move |write| write.selector == print);
        subject.fingerprints().flat_map(matches).map(|write| write.tou).max().unwrap_or_default()
    }

    /// The value of a `Set-Cookie` field, from the node whose log is `issuer`.
    pub fn set_cookie(&self, issuer: LogId, key: &CookieKey, now: Stamp) -> String {
        let words = self.0.iter().flat_map(|write| [write.selector.0, write.tou.0, write.until.0]);
        let mut bytes: Vec<_> =
            std::iter::once(issuer.0).chain(words).flat_map(u64::to_le_bytes).collect();
        bytes.extend(sign(key, &bytes));
        let lasts = self.0.iter().map(|write| write.until.since(now)).max().unwrap_or_default();
        let value = BASE64.encode(bytes);
        let seconds = lasts.as_secs() + 1;
        format!("{COOKIE_NAME}={value}; Max-Age={seconds}; Path=/; HttpOnly; SameSite=Lax")
    }
}

fn sign(key: &CookieKey, payload: &[u8]) -> [u8; 16] {
    let mut signature = [0; 16];
    blake3::Hasher::new_keyed(&key.0).update(payload).finalize_xof().fill(&mut signature);
    signature
}

/// Takes Shoal's cookie out of a request, and joins the others into one field (RFC 9113 §8.2.3).
pub fn take_cookie(request: &mut HeaderMap) -> Option<Vec<u8>> {
    let lines = request.get_all(header::COOKIE).into_iter().map(HeaderValue::as_bytes);
    let pairs = lines.flat_map(|line| line.split(|&byte| byte == b';')).map(<[u8]>::trim_ascii);
    let mut ours = None;
    let mut others = Vec::new();
    for pair in pairs {
        match pair.strip_prefix(COOKIE_NAME.as_bytes()) {
            Some([b'=', value @ ..]) => ours = Some(value.to_vec()),
            _ => others.push(pair),
        }
    }
    if ours.is_some() || request.get_all(header::COOKIE).iter().nth(1).is_some() {
        match HeaderValue::from_bytes(&others.join(&b"; "[..])) {
            Ok(joined) if !joined.is_empty() => request.insert(header::COOKIE, joined),
            _ => request.remove(header::COOKIE),
        };
    }
    ours
}
