//! Changing the values of named attributes or keys, such as links, in HTML or JSON as it streams by.

use std::sync::Arc;

use bytes::Bytes;

/// A longer value is no link.
const MAX_LINK: usize = 8 << 10;
/// How far before a value its name may begin.
const CONTEXT: usize = 64;

/// Gives the new value, or `None` to leave it.
type Change = Box<dyn Fn(&str) -> Option<String> + Send>;

pub(super) struct Rewriter {
    names: Arc<[String]>,
    change: Change,
    /// Some input that was sent already, as context, and then what could not be decided yet.
    pending: Vec<u8>,
    sent: usize,
}

impl Rewriter {
    pub(super) fn new(
        names: Arc<[String]>,
        change: impl Fn(&str) -> Option<String> + Send + 'static,
    ) -> Self {
        Self { names, change: Box::new(change), pending: Vec::new(), sent: 0 }
    }

    pub(super) fn feed(&mut self, input: &[u8], is_last: bool) -> Bytes {
        self.pending.extend_from_slice(input);
        let text = &self.pending;
        let mut output = Vec::with_capacity(input.len() + 256);
        let mut copied = self.sent;
        let mut at = self.sent;
        let mut decided = text.len();
        while let Some(open) = memchr::memchr2(b'"', b'\'', &text[at..]).map(|n| at + n) {
            at = open + 1;
            if !self.names.iter().any(|name| is_named(&text[..open], name.as_bytes())) {
                continue;
            }
            let rest = &text[at..text.len().min(at + MAX_LINK)];
            let Some(length) = memchr::memchr(text[open], rest) else {
                if rest.len() < MAX_LINK && !is_last {
                    decided = open;
                    break;
                }
                continue;
            };
            // Some JSON encoders escape every slash.
            let value = str::from_utf8(&rest[..length]).map(|value| value.replace("\\/", "/"));
            if let Some(url) = value.ok().as_deref().and_then(&self.change) {
                output.extend_from_slice(&text[copied..at]);
                output.extend_from_slice(url.as_bytes());
                copied = at + length;
            }
            at += length + 1;
        }
        output.extend_from_slice(&text[copied..decided]);
        self.sent = decided.min(CONTEXT);
        self.pending.drain(..decided - self.sent);
        output.into()
    }
}

/// Whether `before` ends in ` name=` or in `"name":`.
fn is_named(before: &[u8], name: &[u8]) -> bool {
    match before[before.len().saturating_sub(CONTEXT)..].trim_ascii_end() {
        [rest @ .., b'='] => (rest.trim_ascii_end().strip_suffix(name))
            .is_some_and(|rest| rest.last().is_some_and(u8::is_ascii_whitespace)),
        [rest @ .., b':'] => (rest.trim_ascii_end().strip_suffix(b"\""))
            .and_then(|rest| rest.strip_suffix(name))
            .is_some_and(|rest| rest.ends_with(b"\"") && !rest.ends_with(b"\\\"")),
        _ => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_named_links_change_however_the_input_is_cut() {
        let input = r#"<a href="http://a/1" title="http://a/2"> <a href = 'http://b/3'>
            {"url": "http://a/4", "note": "\"url\":\"http://a/5\"", "curl":"http://a/6"}
            {"url":"http:\/\/a\/7"} href="htt"#;
        let expected = input.replace("http://a/1", "/via/1").replace("http://a/4", "/via/4");
        let expected = expected.replace(r"http:\/\/a\/7", "/via/7");
        for size in 1..input.len() {
            let link = |url: &str| url.strip_prefix("http://a").map(|path| format!("/via{path}"));
            let names = ["href".to_owned(), "url".to_owned()].into();
            let mut rewriter = Rewriter::new(names, link);
            let pieces = input.as_bytes().chunks(size);
            let mut output: Vec<u8> =
                pieces.flat_map(|piece| rewriter.feed(piece, false)).collect();
            output.extend(rewriter.feed(b"", true));
            assert_eq!(String::from_utf8(output).unwrap(), expected, "in pieces of {size}");
        }
    }
}
