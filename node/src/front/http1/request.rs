//! Reading the head of a request (RFC 9112 §2 to §6). What could be read in two ways is refused.

use std::{fmt::Display, mem::MaybeUninit};

use bytes::{Buf, Bytes, BytesMut};
use http::{
    HeaderMap, HeaderName, HeaderValue, Method, Request, StatusCode, Uri, Version, header,
    request::Parts,
};
use shoal_api::ByteSize;

use super::{framing::Framing, response::ResponseStyle};
use crate::{
    base::config::Limits,
    message::{error::HttpError, url::escape},
};

/// What a request line may hold beside its target.
const METHOD_AND_VERSION: usize = 48;
/// So many fields are parsed without an allocation.
const USUAL_FIELDS: usize = 32;

pub(super) struct Head {
    pub(super) parts: Parts,
    /// `None` if there is no body.
    pub(super) framing: Option<Framing>,
    pub(super) style: ResponseStyle,
    pub(super) expects_continue: bool,
}

pub(super) struct HeadReader {
    url_length: usize,
    header_size: usize,
    header_count: usize,
    progress: Progress,
}

/// How far the input has been searched, so that a head which trickles in is searched only once.
#[derive(Default)]
struct Progress {
    searched: usize,
    line_start: usize,
    /// Where the request line ends, once it has.
    fields_start: Option<usize>,
    fields: usize,
}

impl HeadReader {
    pub(super) fn new(limits: &Limits) -> Self {
        let size = |ByteSize(bytes)| usize::try_from(bytes).unwrap_or(usize::MAX / 2);
        let header_count = limits.header_count.get().into();
        Self::within(size(limits.url_length), size(limits.header_size), header_count)
    }

    pub(super) fn within(url_length: usize, header_size: usize, header_count: usize) -> Self {
        Self { url_length, header_size, header_count, progress: Progress::default() }
    }

    /// Takes a head from the start of `input`, if all of it has come.
    pub(super) fn read(&mut self, input: &mut BytesMut) -> Result<Option<Head>, HttpError> {
        if self.progress.searched == 0 {
            // §2.2: empty lines before a request are ignored.
            input.advance(input.iter().take_while(|byte| b"\r\n".contains(byte)).count());
            // Whoever speaks another protocol might never send the end of a line.
            if input.first().is_some_and(|byte| !byte.is_ascii_graphic()) {
                return Err(malformed("it does not begin with a method"));
            }
        }
        let Some(end) = self.find_end(input)? else { return Ok(None) };
        let fields = std::mem::take(&mut self.progress).fields;
        let text = input.split_to(end).freeze();
        match fields {
            ..=USUAL_FIELDS => parse(&text, &mut [MaybeUninit::uninit(); USUAL_FIELDS]),
            _ => parse(&text, &mut vec![MaybeUninit::uninit(); fields]),
        }
        .map(Some)
    }

    fn find_end(&mut self, input: &[u8]) -> Result<Option<usize>, HttpError> {
        let from = self.progress.searched;
        for end in memchr::memchr_iter(b'\n', &input[from..]).map(|at| from + at + 1) {
            self.check_size(end)?;
            let progress = &mut self.progress;
            let line = &input[std::mem::replace(&mut progress.line_start, end)..end];
            if progress.fields_start.is_none() {
                progress.fields_start = Some(end);
            } else if matches!(line, b"\r\n" | b"\n") {
                return Ok(Some(end));
            } else if progress.fields == self.header_count {
                let status = StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE;
                return Err(HttpError::limit(status, "header_count", self.header_count));
            } else {
                progress.fields += 1;
            }
        }
        self.progress.searched = input.len();
        self.check_size(input.len()).map(|()| None)
    }

    fn check_size(&self, end: usize) -> Result<(), HttpError> {
        let over = |status, key, size| Err(HttpError::limit(status, key, ByteSize(size as u64)));
        match self.progress.fields_start {
            None if end.saturating_sub(METHOD_AND_VERSION) > self.url_length => {
                over(StatusCode::URI_TOO_LONG, "url_length", self.url_length)
            }
            Some(start) if end - start > self.header_size => {
                over(StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, "header_size", self.header_size)
            }
            _ => Ok(()),
        }
    }
}

fn parse<'a>(
    text: &'a Bytes,
    room: &mut [MaybeUninit<httparse::Header<'a>>],
) -> Result<Head, HttpError> {
    let mut request = httparse::Request::new(&mut []);
    let parsed = request.parse_with_uninit_headers(text, room).map_err(malformed)?;
    let (true, Some(method), Some(target)) =
        (parsed == httparse::Status::Complete(text.len()), request.method, request.path)
    else {
        return Err(malformed("its lines do not end as they should"));
    };
    let (mut parts, ()) = Request::new(()).into_parts();
    parts.method = Method::from_bytes(method.as_bytes()).map_err(malformed)?;
    parts.uri = Uri::from_maybe_shared(text.slice_ref(target.as_bytes()))
        .or_else(|_| escape(target.as_bytes()).parse())
        .map_err(malformed)?;
    let is_1_0 = request.version == Some(0);
    parts.version = if is_1_0 { Version::HTTP_10 } else { Version::HTTP_11 };
    parts.headers = HeaderMap::try_with_capacity(request.headers.len()).map_err(malformed)?;

    let mut hop = HopFields::default();
    for field in request.headers {
        let name = HeaderName::from_bytes(field.name.as_bytes()).map_err(malformed)?;
        let value = HeaderValue::from_maybe_shared(text.slice_ref(field.value));
        if hop.read(&name, field.value)? {
            parts.headers.try_append(name, value.map_err(malformed)?).map_err(malformed)?;
        }
    }
    let framing = match (hop.length, hop.is_chunked) {
        (None | Some(0), false) => None,
        (Some(length), false) => Some(Framing::Sized(length)),
        (None, true) if !is_1_0 => Some(Framing::CHUNKED),
        (_, true) => return Err(ambiguous()),
    };
    let keeps_alive = !hop.closes && (hop.keeps_alive || !is_1_0);
    let style = ResponseStyle { is_1_0, is_head: parts.method == Method::HEAD, keeps_alive };
    Ok(Head { parts, framing, style, expects_continue: hop.expects_continue && !is_1_0 })
}

/// What the fields say about this one connection.
#[derive(Default)]
struct HopFields {
    length: Option<u64>,
    is_chunked: bool,
    closes: bool,
    keeps_alive: bool,
    expects_continue: bool,
}

impl HopFields {
    /// False for a field that only repeats an earlier one.
    fn read(&mut self, name: &HeaderName, value: &[u8]) -> Result<bool, HttpError> {
        match *name {
            header::CONTENT_LENGTH => {
                let digits = Some(value).filter(|value| value.iter().all(u8::is_ascii_digit));
                let stated = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok());
                return match self.length.replace(stated.ok_or_else(ambiguous)?) {
                    earlier @ Some(_) if earlier != stated => Err(ambiguous()),
                    earlier => Ok(earlier.is_none()),
                };
            }
            header::TRANSFER_ENCODING => {
                if self.is_chunked || !value.eq_ignore_ascii_case(b"chunked") {
                    return Err(ambiguous());
                }
                self.is_chunked = true;
            }
            header::CONNECTION => {
                for option in value.split(|&byte| byte == b',').map(<[u8]>::trim_ascii) {
                    self.closes |= option.eq_ignore_ascii_case(b"close");
                    self.keeps_alive |= option.eq_ignore_ascii_case(b"keep-alive");
                }
            }
            header::EXPECT => self.expects_continue |= value.eq_ignore_ascii_case(b"100-continue"),
            _ => {}
        }
        Ok(true)
    }
}

fn malformed(why: impl Display) -> HttpError {
    HttpError::new(StatusCode::BAD_REQUEST, format!("the request is not valid HTTP/1: {why}"))
}

fn ambiguous() -> HttpError {
    HttpError::new(
        StatusCode::BAD_REQUEST,
        "the framing is ambiguous: send one Content-Length, or Transfer-Encoding: chunked alone",
    )
}
