//! Reading header fields: lists, dates, numbers, and what must not be forwarded.

use std::time::{Duration, SystemTime};

use http::{HeaderMap, HeaderName, header};

/// RFC 9111 §1.2.2: greater numbers of seconds count as this.
const MAX_SECONDS: u64 = 1 << 31;

/// The members of a comma-separated field, over all its lines (RFC 9110 §5.6.1).
pub fn members<'a>(
    headers: &'a HeaderMap,
    name: &HeaderName,
) -> impl Iterator<Item = &'a [u8]> + use<'a> {
    headers.get_all(name).into_iter().flat_map(|line| split_list(line.as_bytes()))
}

/// Splits at the commas outside quoted strings, and drops empty members.
pub(super) fn split_list(line: &[u8]) -> impl Iterator<Item = &[u8]> {
    split_unquoted(line, b',')
}

pub(super) fn split_unquoted(line: &[u8], separator: u8) -> impl Iterator<Item = &[u8]> {
    let mut quoted = quote_tracker();
    let parts = line.split(move |&byte| !quoted(byte) && byte == separator);
    parts.map(<[u8]>::trim_ascii).filter(|part| !part.is_empty())
}

pub(super) fn leaves_quote_open(line: &[u8]) -> bool {
    let mut quoted = quote_tracker();
    line.iter().fold(false, |_, &byte| quoted(byte))
}

/// Takes each byte of a line in turn, and says whether a quoted string is open after it.
fn quote_tracker() -> impl FnMut(u8) -> bool {
    let mut quoted = false;
    let mut escaped = false;
    move |byte| {
        let literal = std::mem::take(&mut escaped);
        match byte {
            b'\\' if quoted && !literal => escaped = true,
            b'"' if !literal => quoted = !quoted,
            _ => {}
        }
        quoted
    }
}

pub fn has_token(headers: &HeaderMap, name: &HeaderName, token: &str) -> bool {
    members(headers, name).any(|member| member.eq_ignore_ascii_case(token.as_bytes()))
}

/// Digits and nothing else. Saturates.
pub(super) fn number(text: &[u8]) -> Option<u64> {
    let digit = |total: u64, byte: &u8| {
        let value = char::from(*byte).to_digit(10)?;
        Some(total.saturating_mul(10).saturating_add(value.into()))
    };
    text.iter().try_fold(0, digit).filter(|_| !text.is_empty())
}

pub(super) fn seconds(text: &[u8]) -> Option<Duration> {
    number(text).map(|seconds| Duration::from_secs(seconds.min(MAX_SECONDS)))
}

pub fn content_length(headers: &HeaderMap) -> Option<u64> {
    number(members(headers, &header::CONTENT_LENGTH).next()?)
}

/// A field that holds one date, in any of its three forms and any letter case (RFC 9111 §4.2).
pub fn date(headers: &HeaderMap, name: &HeaderName) -> Option<SystemTime> {
    let mut lines = headers.get_all(name).into_iter();
    let first = lines.next()?;
    let text = first.to_str().ok().filter(|_| lines.all(|line| line == first))?;
    httpdate::parse_http_date(text).or_else(|_| httpdate::parse_http_date(&recase(text))).ok()
}

fn recase(date: &str) -> String {
    let mut in_word = false;
    let letters = date.chars().map(|c| {
        if std::mem::replace(&mut in_word, c.is_alphabetic()) {
            c.to_ascii_lowercase()
        } else {
            c.to_ascii_uppercase()
        }
    });
    letters.collect::<String>().replace("Gmt", "GMT")
}

/// Removes what concerns only one connection (RFC 9110 §7.6.1), or only a proxy (§11.7).
pub fn remove_hop_by_hop(headers: &mut HeaderMap) {
    let named = members(headers, &header::CONNECTION).flat_map(HeaderName::from_bytes);
    for name in named.collect::<Vec<_>>() {
        headers.remove(name);
    }
    remove_where(headers, |name| {
        matches!(
            name,
            "connection"
                | "keep-alive"
                | "proxy-authenticate"
                | "proxy-authentication-info"
                | "proxy-authorization"
                | "proxy-connection"
                | "te"
                | "transfer-encoding"
                | "upgrade"
        )
    });
}

/// Whether a client could use this field to make an origin answer for another host, path or
/// method. It is no part of the key, so that answer would be served to everybody.
pub fn is_unkeyed(name: &str) -> bool {
    if !name.starts_with(['x', 'f']) {
        return false;
    }
    // Some servers read an underscore as a hyphen.
    let name = if name.contains('_') { &name.replace('_', "-") } else { name };
    ["x-forwarded-", "x-original-", "x-http-"].iter().any(|family| name.starts_with(family))
        || matches!(
            name,
            "forwarded"
                | "front-end-https"
                | "x-host"
                | "x-method-override"
                | "x-real-ip"
                | "x-rewrite-url"
                | "x-scheme"
                | "x-url-scheme"
        )
}

pub fn remove_where(headers: &mut HeaderMap, unwanted: impl Fn(&str) -> bool) {
    let names = headers.keys().filter(|name| unwanted(name.as_str()));
    for name in names.cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }
}
