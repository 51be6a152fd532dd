//! `Cache-Control` (RFC 9111 §5.2), and `CDN-Cache-Control` (RFC 9213), which overrides it.

use std::time::Duration;

use http::{HeaderMap, HeaderName, header};
use sfv::{BareItem, Dictionary, ListEntry};

use super::fields;

const CDN_CACHE_CONTROL: HeaderName = HeaderName::from_static("cdn-cache-control");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct RequestDirectives {
    pub no_cache: bool,
    pub no_store: bool,
    pub only_if_cached: bool,
    pub max_age: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl RequestDirectives {
    pub fn parse(headers: &HeaderMap) -> Self {
        let mut parsed = Self::default();
        if !headers.contains_key(header::CACHE_CONTROL) {
            // Deprecated (§5.4), but it is what an HTTP/1.0 client has.
            parsed.no_cache = fields::has_token(headers, &header::PRAGMA, "no-cache");
            return parsed;
        }
        for (name, argument) in directives(headers) {
            let seconds = argument.and_then(fields::seconds);
            match name.as_slice() {
                b"no-cache" => parsed.no_cache = true,
                b"no-store" => parsed.no_store = true,
                b"only-if-cached" => parsed.only_if_cached = true,
                b"max-age" => parsed.max_age = seconds,
                b"max-stale" if argument.is_none() => parsed.max_stale = Some(Duration::MAX),
                b"max-stale" => parsed.max_stale = seconds,
                b"min-fresh" => parsed.min_fresh = seconds,
                b"stale-if-error" => parsed.stale_if_error = seconds,
                _ => {}
            }
        }
        parsed
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct ResponseDirectives {
    pub(super) no_store: bool,
    pub(super) no_cache: bool,
    pub(super) private: bool,
    pub(super) public: bool,
    pub(super) immutable: bool,
    pub(super) must_revalidate: bool,
    pub(super) proxy_revalidate: bool,
    pub(super) must_understand: bool,
    pub(super) max_age: Option<Duration>,
    pub(super) s_maxage: Option<Duration>,
    pub(super) stale_while_revalidate: Option<Duration>,
    pub(super) stale_if_error: Option<Duration>,
    /// The fields that `no-cache="…"` names. The rest of the response can be reused.
    pub(super) unshared_fields: Vec<HeaderName>,
    /// They came from `CDN-Cache-Control`, so `Expires` does not count either.
    pub(super) targeted: bool,
}

impl ResponseDirectives {
    pub(super) fn parse(headers: &HeaderMap) -> Self {
        Self::parse_targeted(headers).unwrap_or_else(|| {
            let mut parsed = Self::default();
            directives(headers).for_each(|(name, argument)| parsed.set(&name, argument));
            // An unbalanced quote hides whatever follows it, and that may be a `private`.
            for line in headers.get_all(header::CACHE_CONTROL).iter().map(|line| line.as_bytes()) {
                if fields::leaves_quote_open(line) {
                    let words = line.split(|byte| b",;= \t".contains(byte));
                    let words = words.map(<[u8]>::to_ascii_lowercase);
                    let forbidding = words.filter(|w| w == b"private" || w.starts_with(b"no-"));
                    forbidding.for_each(|word| parsed.set(&word, None));
                }
            }
            parsed
        })
    }

    /// RFC 9213 §2.1: a field that is empty or does not parse is ignored.
    fn parse_targeted(headers: &HeaderMap) -> Option<Self> {
        let lines: Vec<_> =
            headers.get_all(CDN_CACHE_CONTROL).iter().map(|v| v.as_bytes()).collect();
        let dictionary: Dictionary = sfv::Parser::new(&lines.join(&b","[..])).parse().ok()?;
        let mut parsed = Self { targeted: true, ..Self::default() };
        for (name, member) in &dictionary {
            let ListEntry::Item(item) = member else { continue };
            let argument = match &item.bare_item {
                BareItem::Boolean(false) => continue,
                BareItem::Integer(seconds) => Some(seconds.to_string()),
                _ => None,
            };
            parsed.set(name.as_str().as_bytes(), argument.as_deref().map(str::as_bytes));
        }
        (!dictionary.is_empty()).then_some(parsed)
    }

    fn set(&mut self, name: &[u8], argument: Option<&[u8]>) {
        // §4.2.1: an invalid lifetime makes a response stale, and the first of two counts.
        let seconds = argument.and_then(fields::seconds).unwrap_or_default();
        match name {
            b"no-store" => self.no_store = true,
            b"no-cache" => {
                let named = fields::split_list(argument.unwrap_or_default());
                match named.map(HeaderName::from_bytes).collect::<Result<Vec<_>, _>>() {
                    Ok(names) if !names.is_empty() => self.unshared_fields.extend(names),
                    _ => self.no_cache = true,
                }
            }
            // §5.2.2.7 allows a list of private fields. When in doubt, all of it is private.
            b"private" => self.private = true,
            b"public" => self.public = true,
            b"immutable" => self.immutable = true,
            b"must-revalidate" => self.must_revalidate = true,
            b"proxy-revalidate" => self.proxy_revalidate = true,
            b"must-understand" => self.must_understand = true,
            b"max-age" => _ = self.max_age.get_or_insert(seconds),
            b"s-maxage" => _ = self.s_maxage.get_or_insert(seconds),
            b"stale-while-revalidate" => _ = self.stale_while_revalidate.get_or_insert(seconds),
            b"stale-if-error" => _ = self.stale_if_error.get_or_insert(seconds),
            _ => {}
        }
    }
}

/// Whether a response says that it is for one client only.
pub fn is_private(headers: &HeaderMap) -> bool {
    ResponseDirectives::parse(headers).private
}

/// Each directive's name in lower case, with its argument unquoted.
fn directives(headers: &HeaderMap) -> impl Iterator<Item = (Vec<u8>, Option<&[u8]>)> {
    fields::members(headers, &header::CACHE_CONTROL).flat_map(|member| {
        // Some origins write `private; max-age=60`. That is invalid, but its meaning is plain.
        fields::split_unquoted(member, b';').map(|directive| {
            let mut halves = directive.splitn(2, |&byte| byte == b'=');
            let name = halves.next().unwrap_or_default().trim_ascii().to_ascii_lowercase();
            let argument = halves.next().map(|argument| match argument {
                [b'"', inner @ .., b'"'] => inner,
                token => token,
            });
            (name, argument)
        })
    })
}
