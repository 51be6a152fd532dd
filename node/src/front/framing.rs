//! Follows the framing of HTTP/1 requests in the bytes that a client sends.
//!
//! hyper parses them. But it settles a request with both `Content-Length` and `Transfer-Encoding`
//! in silence, does not say when a head has begun, and does not name the limit that one exceeds.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fault {
    Ambiguous,
    TargetTooLong,
    HeadTooLarge,
    TooManyFields,
}

#[derive(Clone, Copy)]
pub(super) struct Bounds {
    pub(super) target: usize,
    pub(super) head: usize,
    pub(super) fields: usize,
}

pub(super) struct Framing {
    bounds: Bounds,
    state: State,
    /// The start of a line whose end has not come, and its whole length so far.
    partial: Vec<u8>,
    partial_length: usize,
}

enum State {
    Head(Head),
    /// So many bytes of a body, or of a chunk and its line end.
    Data {
        left: u64,
        chunked: bool,
    },
    ChunkSize,
    Trailers,
    /// What follows is not HTTP/1, or is something that hyper will refuse.
    Opaque,
}

#[derive(Default)]
struct Head {
    lines: usize,
    size: usize,
    length: Option<u64>,
    chunked: bool,
}

/// Enough of a line to hold any field that matters here.
const KEPT: usize = 128;
/// What a request line may hold beside its target.
const METHOD_AND_VERSION: usize = 48;

impl Framing {
    pub(super) fn new(bounds: Bounds) -> Self {
        Self { bounds, state: State::Head(Head::default()), partial: Vec::new(), partial_length: 0 }
    }

    /// Whether a request's head has begun and not ended.
    pub(super) fn is_in_head(&self) -> bool {
        matches!(&self.state, State::Head(head) if head.size + self.partial_length > 0)
    }

    pub(super) fn stop_following(&mut self) {
        self.state = State::Opaque;
    }

    pub(super) fn follow(&mut self, mut bytes: &[u8]) -> Result<(), Fault> {
        while !bytes.is_empty() {
            match &mut self.state {
                State::Opaque => break,
                State::Data { left, chunked } => {
                    let taken = (*left).min(bytes.len() as u64);
                    (*left, bytes) = (*left - taken, &bytes[taken as usize..]);
                    if *left == 0 {
                        self.state =
                            if *chunked { State::ChunkSize } else { State::Head(Head::default()) };
                    }
                }
                _ => bytes = self.take_line(bytes)?,
            }
        }
        Ok(())
    }

    fn take_line<'a>(&mut self, bytes: &'a [u8]) -> Result<&'a [u8], Fault> {
        let end = memchr::memchr(b'\n', bytes).map(|at| at + 1);
        let (part, rest) = bytes.split_at(end.unwrap_or(bytes.len()));
        let length = self.partial_length + part.len();
        if let State::Head(head) = &self.state {
            match head.lines {
                0 if length > self.bounds.target + METHOD_AND_VERSION => {
                    return Err(Fault::TargetTooLong);
                }
                1.. if head.size + length > self.bounds.head => return Err(Fault::HeadTooLarge),
                _ => {}
            }
        }
        if end.is_some() && self.partial_length == 0 {
            self.line(part.trim_ascii_end(), length)?;
            return Ok(rest);
        }
        self.partial.extend(part.iter().take(KEPT.saturating_sub(self.partial.len())));
        self.partial_length = length;
        if end.is_some() {
            let line = std::mem::take(&mut self.partial);
            self.partial_length = 0;
            self.line(line.trim_ascii_end(), length)?;
        }
        Ok(rest)
    }

    fn line(&mut self, line: &[u8], length: usize) -> Result<(), Fault> {
        let number = |digits: &[u8], radix| {
            u64::from_str_radix(str::from_utf8(digits).ok()?.trim(), radix).ok()
        };
        self.state = match &mut self.state {
            State::Head(head) if head.lines == 0 && line == b"PRI * HTTP/2.0" => State::Opaque,
            // RFC 9112 §2.2: empty lines before a request are ignored.
            State::Head(head) if head.lines == 0 && line.is_empty() => return Ok(()),
            State::Head(head) if line.is_empty() => match (head.length, head.chunked) {
                (Some(_), true) => return Err(Fault::Ambiguous),
                (None, true) => State::ChunkSize,
                (None | Some(0), false) => State::Head(Head::default()),
                (Some(left), false) => State::Data { left, chunked: false },
            },
            State::Head(head) => {
                head.size += if head.lines == 0 { 1 } else { length };
                head.lines += 1;
                if head.lines > self.bounds.fields + 1 {
                    return Err(Fault::TooManyFields);
                } else if let Some(value) = value_of(line, b"content-length:") {
                    let stated = number(value, 10).ok_or(Fault::Ambiguous)?;
                    if *head.length.get_or_insert(stated) != stated {
                        return Err(Fault::Ambiguous);
                    }
                } else if let Some(value) = value_of(line, b"transfer-encoding:") {
                    let is_plain = value.trim_ascii().eq_ignore_ascii_case(b"chunked");
                    if std::mem::replace(&mut head.chunked, true) || !is_plain {
                        return Err(Fault::Ambiguous);
                    }
                }
                return Ok(());
            }
            State::ChunkSize => match line.split(|&b| b == b';').next().and_then(|n| number(n, 16))
            {
                Some(0) => State::Trailers,
                Some(size) => State::Data { left: size.saturating_add(2), chunked: true },
                None => State::Opaque,
            },
            State::Trailers if line.is_empty() => State::Head(Head::default()),
            _ => return Ok(()),
        };
        Ok(())
    }
}

fn value_of<'a>(line: &'a [u8], name: &[u8]) -> Option<&'a [u8]> {
    let (start, value) = line.split_at_checked(name.len())?;
    (start[0] | 0x20 == name[0] && start.eq_ignore_ascii_case(name)).then_some(value)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The outcome, which must be the same however the bytes are cut.
    fn follow(text: &str) -> Result<bool, Fault> {
        let outcomes = (1..=text.len()).map(|size| {
            let mut framing = Framing::new(Bounds { target: 20, head: 100, fields: 3 });
            text.as_bytes().chunks(size).try_for_each(|piece| framing.follow(piece))?;
            Ok(framing.is_in_head())
        });
        outcomes.reduce(|a, b| if a == b { a } else { panic!("{a:?} or {b:?}") }).unwrap()
    }

    #[test]
    fn a_body_that_looks_like_a_head_is_only_a_body() {
        let inner = "GET / HTTP/1.1\r\nContent-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n";
        let sized = format!("PUT / HTTP/1.1\r\nContent-Length: {}\r\n\r\n{inner}", inner.len());
        let chunked = format!(
            "PUT / HTTP/1.1\r\ntransfer-encoding: Chunked\r\n\r\n{:x};a\r\n{inner}\r\n0\r\nA: b\r\n\r\n",
            inner.len()
        );
        assert_eq!(follow(&format!("{sized}{chunked}")), Ok(false));
        assert_eq!(follow(&format!("{chunked}{sized}GET")), Ok(true));
        assert_eq!(follow(&format!("{chunked}{sized}{inner}")), Err(Fault::Ambiguous));
    }

    #[test]
    fn each_limit_has_its_own_fault() {
        assert_eq!(follow(&format!("GET /{}", "a".repeat(80))), Err(Fault::TargetTooLong));
        assert_eq!(follow(&format!("GET /\r\nA: {}", "a".repeat(100))), Err(Fault::HeadTooLarge));
        assert_eq!(follow(&format!("GET /\r\n{}\r\n", "A: b\r\n".repeat(3))), Ok(false));
        assert_eq!(
            follow(&format!("GET /\r\n{}", "A: b\r\n".repeat(4))),
            Err(Fault::TooManyFields)
        );
    }
}
