//! Writing the head of a response (RFC 9112 §4 to §6).

use std::time::SystemTime;

use http::{StatusCode, header, response::Parts};
use hyper::ext::ReasonPhrase;

use crate::{
    cache::Verbatim,
    message::{cache_status::CacheName, content::allows_body, interim::Interim},
};

/// How a request wants its response.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct ResponseStyle {
    pub(super) is_1_0: bool,
    pub(super) is_head: bool,
    pub(super) keeps_alive: bool,
}

/// What tells the client where a body ends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Delimiter {
    NoBody,
    Length,
    Chunks,
    Close,
}

/// The framing comes from the body's `length` alone, so that the two cannot disagree.
pub(super) fn write_head(
    head: &Parts,
    length: Option<u64>,
    style: &mut ResponseStyle,
    text: &mut Vec<u8>,
) -> Delimiter {
    let Parts { status, headers, extensions, .. } = head;
    status_line(*status, extensions.get().map(ReasonPhrase::as_bytes), *style, text);
    let may_have_body = allows_body(*status);
    for (name, value) in headers {
        let is_kept = match *name {
            header::CONTENT_LENGTH => style.is_head && may_have_body,
            header::TRANSFER_ENCODING => false,
            header::CONNECTION => status.is_informational(),
            _ => true,
        };
        if is_kept {
            field(name.as_ref(), value.as_bytes(), text);
        }
    }
    if !headers.contains_key(header::DATE) {
        field(b"date", httpdate::fmt_http_date(SystemTime::now()).as_bytes(), text);
    }

    let delimiter = match length {
        _ if !may_have_body => Delimiter::NoBody,
        Some(length @ 1..) if style.is_head && !headers.contains_key(header::CONTENT_LENGTH) => {
            number(b"content-length", length, text);
            Delimiter::NoBody
        }
        _ if style.is_head => Delimiter::NoBody,
        Some(length) => {
            number(b"content-length", length, text);
            Delimiter::Length
        }
        None if style.is_1_0 => Delimiter::Close,
        None => {
            field(b"transfer-encoding", b"chunked", text);
            Delimiter::Chunks
        }
    };
    style.keeps_alive &= delimiter != Delimiter::Close;
    if status.is_informational() {
        text.extend_from_slice(b"\r\n")
    } else {
        last_lines(*style, text)
    }
    delimiter
}

pub(super) fn write_interim(interim: &Interim, text: &mut Vec<u8>) {
    let style = ResponseStyle { is_1_0: false, is_head: false, keeps_alive: true };
    let reason = (interim.status == 103).then_some(&b"Early Hints"[..]);
    status_line(interim.status, reason, style, text);
    for (name, value) in &interim.headers {
        field(name.as_ref(), value.as_bytes(), text);
    }
    last_lines(style, text);
}

pub(super) fn write_verbatim_head(
    hit: &Verbatim,
    name_of_node: &CacheName,
    style: ResponseStyle,
    text: &mut Vec<u8>,
) {
    status_line(hit.status(), None, style, text);
    text.extend_from_slice(hit.lines(|stored| {
        let mut lines = Vec::with_capacity(stored.size() + 64);
        stored.iter().for_each(|(name, value)| field(name, value, &mut lines));
        lines
    }));
    hit.with_added(name_of_node, |added| added.map(|(name, value)| field(name, value, text)));
    number(b"content-length", hit.body().len() as u64, text);
    last_lines(style, text);
}

fn status_line(
    status: StatusCode,
    reason: Option<&[u8]>,
    style: ResponseStyle,
    text: &mut Vec<u8>,
) {
    text.extend_from_slice(if style.is_1_0 { b"HTTP/1.0 " } else { b"HTTP/1.1 " });
    text.extend_from_slice(status.as_str().as_bytes());
    text.push(b' ');
    text.extend_from_slice(reason.unwrap_or(status.canonical_reason().unwrap_or("").as_bytes()));
    text.extend_from_slice(b"\r\n");
}

fn last_lines(style: ResponseStyle, text: &mut Vec<u8>) {
    match (style.keeps_alive, style.is_1_0) {
        (false, _) => field(b"connection", b"close", text),
        (true, true) => field(b"connection", b"keep-alive", text),
        (true, false) => {}
    }
    text.extend_from_slice(b"\r\n");
}

fn number(name: &[u8], value: u64, text: &mut Vec<u8>) {
    field(name, itoa::Buffer::new().format(value).as_bytes(), text);
}

#[inline]
fn field(name: &[u8], value: &[u8], text: &mut Vec<u8>) {
    text.extend_from_slice(name);
    text.extend_from_slice(b": ");
    text.extend_from_slice(value);
    text.extend_from_slice(b"\r\n");
}
